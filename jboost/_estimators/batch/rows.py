"""Tidies a table for a batch fit: merges its repeats, cuts it into folds and pads it."""

import math

import numpy as np

from jboost._kernels import loop
from jboost._kernels.loop import Row

REPEATS = 4  # whole-number weights that average no more than this count as repeated rows
MANY_ROWS = 10_000  # from here on, a model loses little by never seeing a tenth of the rows
FEW_ROWS = 4096  # up to here, compiling takes longer than fitting
_FOLDS = 5
_FEWEST_ROWS = 10  # below this, nothing is held out
_HELD_ENOUGH = 1500  # no more folds are run once so many rows have been held out
_HELD_MOST = 10_000


def ranks(*columns: np.ndarray) -> np.ndarray:
    """Numbers the distinct rows, in an order that depends on their values alone."""
    rows = np.ascontiguousarray(np.column_stack(columns) + 0.0)
    as_bytes = rows.view(np.dtype((np.void, rows[0].nbytes))).ravel()
    return np.unique(as_bytes, return_inverse=True)[1]


def select(table: Row, rows: np.ndarray) -> Row:
    return Row(table.context[rows], table.target[rows], table.weight[rows])


def reweigh(table: Row, weights: np.ndarray) -> Row:
    """The table with other weights, less the rows to which they give none."""
    return select(table._replace(weight=weights), weights > 0)


def merge(table: Row) -> tuple[Row, np.ndarray]:
    """The distinct rows in a fixed order, and how often each occurs.

    The model then depends neither on the rows' order nor on whether a row is repeated or weighted.
    """
    group, weights = ranks(table.context, table.target), table.weight
    repeats = np.all(weights == np.round(weights)) and weights.mean() <= REPEATS
    summed = np.bincount(group, weights)
    merged = select(table, np.unique(group, return_index=True)[1])
    return merged._replace(weight=summed / summed.max()), summed if repeats else np.bincount(group)


def split(table: Row, counts: np.ndarray, seed: int) -> list[tuple[Row, Row]]:
    """The rows that each trial fits and holds out. Folds are stratified by target."""
    rows = len(counts)
    if counts.mean() <= REPEATS and not _repeats_by_chance(counts):
        counts = np.ones(rows)  # copies stay together, or they would flatter the model
    total = counts.sum()
    if total < _FEWEST_ROWS:
        return []
    parts = max(2 * _FOLDS, int(total // _HELD_MOST)) if rows >= MANY_ROWS else _FOLDS
    shuffle = np.random.default_rng(seed).permutation(rows)
    place = np.argsort(np.lexsort((shuffle, table.target.reshape(rows, -1)[:, 0])))
    trials = np.clip(math.ceil(_HELD_ENOUGH * parts / total), 2, _FOLDS)
    shares = [(counts + (place + 2 * trial) % parts) // parts / counts for trial in range(trials)]
    held = [share * table.weight for share in shares if 0 < share.mean() < 1]
    return [(reweigh(table, table.weight - weights), reweigh(table, weights)) for weights in held]


def _repeats_by_chance(counts: np.ndarray) -> bool:
    """Whether few rows repeat, most of them once. New rows will then repeat old ones as often.

    Resampling and weighting repeat far more rows, or the same rows far more often.
    """
    repeated = counts[counts > 1]
    return 0 < 4 * len(repeated) < len(counts) and np.median(repeated) == 2


def padded_length(tables: list[Row]) -> int:
    """A round number of rows that holds each table, so that similar sizes share compiled code."""
    rows = max(len(table.weight) for table in tables)
    unit = 2 ** max((rows - 1).bit_length() - (0 if rows <= FEW_ROWS else 4), 8)
    return rows + -rows % unit


def pad(table: Row, length: int, width: int) -> tuple[np.ndarray, ...]:
    """Contexts, targets and weights, with more rows of weight 0 and more constant columns."""
    return loop.pad(table._replace(context=widen(table.context, width)), length, np)[:3]


def widen(contexts: np.ndarray, width: int) -> np.ndarray:
    return np.pad(contexts, ((0, 0), (0, width - contexts.shape[1])))
