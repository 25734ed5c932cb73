"""Encodes the categories of a whole table by what they predict.

Each value gets an effect in an additive model of the targets. A training row reads its effects
from a model of the other folds, so that they never give its own target away.
"""

import numpy as np

from jboost._estimators.batch import scales
from jboost._estimators.batch.rows import REPEATS, ranks, select
from jboost._estimators.records import Record
from jboost._estimators.tables import values
from jboost._kernels.loop import Row

_FOLDS = 8
_SWEEPS = 3  # over the columns, each fitting what the others leave unexplained
_MOST_OUTPUTS = 16  # the outputs or classes that vary most get effects
# A value with this share of the rows keeps two hashed numbers too, by which trees can tell it from
# others of the same effect, as they must if it matters only together with another column.
_COMMON, _HASHES = 0.01, 2
_FEWEST_COMMON = 5  # rows; in a small table, an id would otherwise count as common


class CategoryTable(Record):
    """What is known of each value of one column."""

    keys: np.ndarray  # ascending digests
    features: np.ndarray  # (keys, hashes + 1 + outputs): the hashes, the share of rows, the effects

    def read(self, keys: np.ndarray) -> np.ndarray:
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        unseen = np.where(np.arange(self.features.shape[1]) < _HASHES, np.nan, 0)
        return np.where((self.keys[places] == keys)[:, None], self.features[places], unseen)


class CategoryEncoder(Record):
    """Replaces blocks of hashed features. With no blocks, it changes nothing."""

    blocks: list[tuple[int, int]]
    outputs: list[int]
    tables: list[CategoryTable]

    def encode(self, features: np.ndarray) -> np.ndarray:
        """The features of rows whose targets were not learnt from."""
        pairs = zip(self.tables, self._keys(features), strict=True)
        return self._joined(features, [table.read(keys) for table, keys in pairs])

    def learn(self, rows: Row, seed: int) -> tuple["CategoryEncoder", np.ndarray]:
        """An encoder that knows these rows too, and their features. Targets are (rows, outputs).

        What the rows say of a value replaces what was known of it.
        """
        if not self.blocks:
            return self, rows.context
        order = ranks(rows.context, rows.target, rows.weight).argsort()
        features, targets, weights = select(rows, order)[:3]
        units = _units(features, targets)
        weights = weights * (units.max() + 1) / weights.sum()
        fold = np.random.default_rng(seed).permutation(units.max() + 1)[units] % _FOLDS
        outputs = self.outputs or np.argsort(-targets.var(axis=0))[:_MOST_OUTPUTS].tolist()
        targets = targets[:, sorted(outputs)].astype(float)

        keys, firsts, codes = zip(
            *(np.unique(k, return_index=True, return_inverse=True) for k in self._keys(features)),
            strict=True,
        )
        by_fold = [_effects(codes, targets, weights * (fold != held)) for held in range(_FOLDS)]
        tables, encoded = [], []
        for column, effects in enumerate(_effects(codes, targets, weights)):
            start, code = self.blocks[column][0], codes[column]
            counts = np.bincount(code, weights)
            shares = np.round(counts / counts.sum(), 12)  # equal ones must not differ by rounding
            is_common = (shares >= _COMMON) & (counts >= _FEWEST_COMMON)
            hashes = features[firsts[column], start : start + _HASHES]
            facts = np.column_stack([np.where(is_common[:, None], hashes, np.nan), shares])
            others = np.array([of_fold[column] for of_fold in by_fold])[fold, code]
            encoded.append(np.hstack([facts[code], others])[order.argsort()])
            table = CategoryTable(keys[column], np.hstack([facts, effects]))
            tables.append(_combined([table, *self.tables[column : column + 1]]))
        return CategoryEncoder(self.blocks, outputs, tables), self._joined(rows.context, encoded)

    def sources(self, width: int) -> np.ndarray:
        """For each encoded feature, which of the `width` given features it was made from."""
        pairs = zip(self.blocks, self.tables, strict=True)
        added = [np.full((1, table.features.shape[1]), start) for (start, _), table in pairs]
        return self._joined(np.arange(width)[None], added)[0]

    def _keys(self, features: np.ndarray) -> list[np.ndarray]:
        return [values.keys(features[:, start:stop]) for start, stop in self.blocks]

    def _joined(self, features: np.ndarray, encoded: list[np.ndarray]) -> np.ndarray:
        hashed = [index for block in self.blocks for index in range(*block)]
        return np.hstack([np.delete(features, hashed, axis=1), *encoded]) if hashed else features


def _units(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Numbers the rows, giving copies one number so that they share a fold.

    Equal rows are copies if the features all but identify a row. In a table of a few kinds of row,
    they are separate observations.
    """
    alike, equal = ranks(features).max() + 1, ranks(features, targets)
    are_copies = equal.max() < 1.05 * alike and len(equal) <= REPEATS * alike
    return equal if are_copies else np.arange(len(equal))


def _effects(
    codes: tuple[np.ndarray, ...], targets: np.ndarray, weights: np.ndarray
) -> list[np.ndarray]:
    """Each column's effects, shape (values, outputs), by backfitting on the rows with weight."""
    effects = [np.zeros((code.max() + 1, targets.shape[1])) for code in codes]
    live = weights > 0
    codes, weights = tuple(code[live] for code in codes), weights[live]
    counts = [np.bincount(c, weights, len(e)) for c, e in zip(codes, effects, strict=True)]
    for output in range(targets.shape[1] if live.any() else 0):
        residuals = scales.fenced(targets[live, output])
        residuals -= np.average(residuals, weights=weights)
        for column in _SWEEPS * sorted(range(len(codes)), key=lambda c: len(effects[c])):
            code, effect = codes[column], effects[column][:, output]
            residuals += effect[code]
            sums = np.bincount(code, weights * residuals, len(effect))
            effect[:] = sums / (counts[column] + values.PRIOR_ROWS)
            residuals -= effect[code]
    return effects


def _combined(tables: list[CategoryTable]) -> CategoryTable:
    """The most frequent values of some tables, each as the first table that has it gives it."""
    keys, firsts = np.unique(np.concatenate([table.keys for table in tables]), return_index=True)
    features = np.concatenate([table.features for table in tables])[firsts]
    kept = np.sort(np.argsort(-features[:, _HASHES], kind="stable")[: values.MOST_CATEGORIES])
    return CategoryTable(keys[kept], features[kept])
