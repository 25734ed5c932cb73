"""An additive model of the target, with a term for each number, category and word."""

import functools
from typing import NamedTuple

import numpy as np

from jboost._core.features.spreads import Spreads
from jboost._estimators.records import Record
from jboost._estimators.settings import UsualWeight
from jboost._estimators.tables.values import MOST_CATEGORIES, PRIOR_ROWS

_MOST_PRIOR_ROWS = 30.0
_MOST_ROWS = 1000.0  # behind a term, so that it can still follow a drift
_MOST_EFFECTS = 2**19
_HALF_LIFE = 4096  # rows, of a token's count


class Terms(NamedTuple):
    """What the model says of some rows."""

    totals: np.ndarray  # (rows, outputs), the predictions
    effects: np.ndarray  # (rows, tokens, outputs)
    frequencies: np.ndarray  # (rows, tokens), each token's share of the recent rows


class AdditiveModel(Record):
    """A Kalman filter that keeps each term's variance, and no covariances.

    A token's effect is then about its mean residual, Σ/(n + 5), where the residual is what the
    other terms leave. The tables grow up to a limit: when they are full, the rarer half is dropped.
    Their first rows belong to the intercept and the numbers.
    """

    spreads: Spreads
    keys: np.ndarray  # 0 in a row that holds no token
    effects: np.ndarray  # (terms, outputs)
    precisions: np.ndarray  # in rows
    counts: np.ndarray  # the intercept's is that of all rows
    usual_weight: UsualWeight

    @classmethod
    def empty(cls, width: int, outputs: int) -> "AdditiveModel":
        size = 1 + width
        precisions = np.full(size, PRIOR_ROWS, np.float32)
        precisions[0] = 1e-3  # nothing is assumed of the intercept
        effects, counts = np.zeros((size, outputs), np.float32), np.zeros(size, np.float32)
        keys = np.zeros(size, np.int64)
        return cls(Spreads.empty(width), keys, effects, precisions, counts, UsualWeight())

    def predict(self, numbers: np.ndarray, keys: np.ndarray) -> Terms:
        rows = [self._rows.get(key, 0) for key in np.abs(keys).ravel().tolist()]
        found = np.array(rows, int).reshape(keys.shape)
        effects = self.effects[found] * (np.sign(keys) * (found > 0))[..., None]
        totals = self.effects[0] + self.spreads.scores(numbers) @ self.effects[1 : self._dense]
        frequencies = self.counts[found] * (found > 0) / max(self.counts[0], 1)
        return Terms(totals + effects.sum(axis=1), effects, frequencies)

    def learn(
        self, numbers: np.ndarray, keys: np.ndarray, targets: np.ndarray, weights: np.ndarray
    ) -> Terms:
        """Returns what `predict` would have said of each row just before it was learnt."""
        terms = Terms(
            np.zeros(targets.shape), np.zeros((*keys.shape, targets.shape[1])), np.zeros(keys.shape)
        )
        seen = self.spreads.count
        scores = self.spreads.score_then_see(numbers, weights > 0)
        inputs = np.concatenate([np.ones((len(keys), 1)), scores, np.sign(keys)], axis=1)
        dense, index = self._dense, np.arange(inputs.shape[1])
        for row, (listed, weight) in enumerate(
            zip(np.abs(keys).tolist(), weights.tolist(), strict=True)
        ):
            index[dense:] = [self._rows.get(key, 0) for key in listed]
            known = index[dense:] > 0
            effects = self.effects[index]
            effects[dense:] *= known[:, None]
            present = inputs[row].nonzero()[0]
            values, before = inputs[row, present], effects[present]
            terms.totals[row] = values @ before
            terms.effects[row] = effects[dense:]
            terms.frequencies[row] = self.counts[index[dense:]] * known / max(self.counts[0], 1)
            if not weight:
                continue
            if not known.all():
                index[dense:] = self._admit(listed)
            self._update(index[present], values, before, targets[row] - terms.totals[row], weight)
            seen += 1
            if not seen % _HALF_LIFE:
                self.counts /= 2
        return terms._replace(effects=terms.effects * np.sign(keys)[..., None])

    def number_energies(self) -> np.ndarray:
        """The mean square of each number's term, on the recent rows."""
        squares = (self.spreads.scores(self.spreads.recent) ** 2).sum(axis=0)
        rows = min(max(self.spreads.count, 1), len(self.spreads.recent))
        return squares / rows * (self.effects[1 : self._dense] ** 2).sum(axis=1)

    def _update(
        self,
        index: np.ndarray,
        values: np.ndarray,
        effects: np.ndarray,
        residual: np.ndarray,
        weight: float,
    ) -> None:
        precisions = self.precisions[index]
        gains = values / precisions
        variances = gains * values
        noise = 1 / self.usual_weight.see(weight)
        total = noise + variances.sum()
        self.effects[index] = effects + gains[:, None] * (residual / total)
        self.precisions[index] = np.minimum(
            precisions + values**2 / np.maximum(total - variances, noise), _MOST_ROWS
        )
        self.counts[index] += 1

    def _admit(self, keys: list[int]) -> list[int]:
        """Each key's row, which a new key is given here."""
        new = [key for key in keys if key and key not in self._rows]
        if (needed := len(self._rows) + len(new)) > len(self.keys) - self._dense:
            outputs = self.effects.shape[1]
            most = min(MOST_CATEGORIES, max(_MOST_EFFECTS // outputs, MOST_CATEGORIES // 8))
            self._grow(self._dense + min(2 * needed, most))
            if needed > most:
                self._drop_rare(keys)
        # The more words share a row, the less each is likely to say.
        prior = min(max(np.count_nonzero(keys), PRIOR_ROWS), _MOST_PRIOR_ROWS)
        for key in new:
            row = self._rows.setdefault(key, self._dense + len(self._rows))
            self.keys[row], self.precisions[row] = key, prior
        return [self._rows.get(key, 0) for key in keys]

    def _grow(self, size: int) -> None:
        self.keys, self.effects, self.precisions, self.counts = (
            np.concatenate([table, np.zeros((size - len(table), *table.shape[1:]), table.dtype)])
            for table in (self.keys, self.effects, self.precisions, self.counts)
        )

    def _drop_rare(self, spared: list[int]) -> None:
        tokens = slice(self._dense, None)
        counts = np.where(self.keys[tokens] == 0, -1, self.counts[tokens])
        counts[np.isin(self.keys[tokens], spared) & (counts >= 0)] = np.inf
        order = np.argsort(counts, kind="stable")[len(counts) // 2 :]
        for table in self.keys, self.effects, self.precisions, self.counts:
            kept = table[tokens][order]
            table[tokens] = 0
            table[tokens][: len(kept)] = kept
        del self._rows

    @property
    def _dense(self) -> int:
        return 1 + len(self.spreads.middles)

    @functools.cached_property
    def _rows(self) -> dict[int, int]:
        rows = np.flatnonzero(self.keys)
        return dict(zip(self.keys[rows].tolist(), rows.tolist(), strict=True))
