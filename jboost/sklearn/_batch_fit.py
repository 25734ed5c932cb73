"""Fits one `BatchBooster` for an estimator: tidies the rows, and chooses the number of stages."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jboost._streams import origins
from jboost.batch import BatchBooster, BatchState
from jboost.optimizers import Trees

_REPEATS = 4  # whole-number weights that average no more than this count as repeated rows
_FOLDS = 5
_FEWEST_ROWS = 10  # below this, nothing is held out
_HELD_ENOUGH = 1500  # no more folds are run once so many rows have been held out
_HELD_MOST = 10_000
_PREDICTED_TOGETHER = (64, 4096)


class Table(NamedTuple):
    contexts: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


class Plan(NamedTuple):
    seed: int
    hold_out: bool
    patience: int | None


def fit(
    booster: BatchBooster, table: Table, held: Table | None, resume: BatchState | None, plan: Plan
) -> tuple[BatchState, np.ndarray | None]:
    """The fitted state, and the validation loss after each stage if there is one."""
    table, counts = _merge(table)
    if isinstance(trees := booster.optimizer, Trees):
        rows = counts.mean()  # the booster takes the mean weight for one row
        trees = trees.replace(min_leaf_weight=trees.min_leaf_weight / rows, l2=trees.l2 / rows)
        booster = booster.replace(optimizer=trees)
    width = _width(booster, table) if resume is None else resume.context_shape[0]

    def run(weights: np.ndarray, held: Table, patience: Any, last: int | None = None) -> BatchState:
        rows = booster._read(_pad(table._replace(weights=weights), width), "", None)
        key, validation = jax.random.key(plan.seed), _pad(held, width)
        return jax.device_get(booster._fit(key, rows, (width,), validation, patience, resume, last))

    def curve(state: BatchState) -> np.ndarray:
        return history(state, state.stages.validation_loss)

    folds = _folds(table, counts, plan.seed) if plan.hold_out and held is None else []
    if len(table.weights) >= 10 * _HELD_MOST and folds:
        # So small a share is not worth a second fit.
        held = table._replace(weights=folds[0])
        table = table._replace(weights=table.weights - folds[0])
    if held is not None:
        state = run(table.weights, held, plan.patience)
        return state, curve(state)

    losses, best = None, None
    if folds:
        trials = [run(table.weights - w, table._replace(weights=w), plan.patience) for w in folds]
        losses = np.mean([curve(state) for state in trials], axis=0)
        best = int(np.argmin(losses)) + 1
    # The rows stand in for a validation set, so that the trials' compiled code serves here too.
    return run(table.weights, table, None, best).replace(validated=False), losses


def history(state: BatchState, losses: Any) -> np.ndarray:
    """One loss a stage, holding the last after an early stop."""
    last = max(int(state.stages_run) - 1, 0)
    return np.asarray(losses, float)[np.minimum(np.arange(len(losses)), last)]


def predict(booster: BatchBooster, state: BatchState, contexts: np.ndarray, most: Any) -> Any:
    """The actions after at most `most` stages, in pieces of a size that is compiled once."""
    small, large = _PREDICTED_TOGETHER
    rows = len(contexts)
    size = small if rows <= 8 * small else large
    padded = widen(contexts, state.context_shape[0], size * max(math.ceil(rows / size), 1))
    count = int(state.num_stages if most is None else min(most, state.num_stages))
    state = jax.device_put(state)
    pieces = np.split(padded, len(padded) // size)
    actions = [booster.predict(state, piece, num_stages=count) for piece in pieces]
    return np.concatenate(actions, dtype=float)[:rows]


def middles(rows: np.ndarray) -> np.ndarray:
    """The median of each column's distinct values, which repeating a row does not move."""
    return np.concatenate([origins.medians(np.unique(column)[:, None]) for column in rows.T])


def widen(contexts: np.ndarray, width: int, rows: int) -> np.ndarray:
    return np.pad(contexts, ((0, rows - len(contexts)), (0, width - contexts.shape[1])))


def _merge(table: Table) -> tuple[Table, np.ndarray]:
    """The distinct rows in a fixed order, and how often each occurs.

    The model then depends neither on the rows' order nor on whether a row is repeated or weighted.
    """
    contexts, targets, weights = (part[table.weights > 0] for part in table)
    repeats = np.all(weights == np.round(weights)) and weights.mean() <= _REPEATS
    rows = np.ascontiguousarray(np.column_stack([contexts, targets]) + 0.0)
    as_bytes = rows.view(np.dtype((np.void, rows[0].nbytes))).ravel()
    _, first, group = np.unique(as_bytes, return_index=True, return_inverse=True)
    summed = np.bincount(group, weights)
    merged = Table(contexts[first], targets[first], summed / summed.max())
    return merged, summed if repeats else np.bincount(group)


def _folds(table: Table, counts: np.ndarray, seed: int) -> list[np.ndarray]:
    """The weight that each trial holds out from each row. Folds are stratified by target."""
    rows = len(counts)
    if counts.mean() <= _REPEATS:
        counts = np.ones(rows)  # a few repeats stay together, or they would flatter the model
    total = counts.sum()
    if total < _FEWEST_ROWS:
        return []
    parts = max(_FOLDS, int(total // _HELD_MOST))
    shuffle = np.random.default_rng(seed).permutation(rows)
    place = np.argsort(np.lexsort((shuffle, table.targets.reshape(rows, -1)[:, 0])))
    trials = min(_FOLDS, math.ceil(_HELD_ENOUGH * parts / total))
    shares = [(counts + (place + 2 * trial) % parts) // parts / counts for trial in range(trials)]
    return [share * table.weights for share in shares if 0 < share.mean() < 1]


def _pad(table: Table, width: int) -> Table:
    """Adds rows of weight 0, so that data sets of similar size share their compiled code."""
    rows = len(table.weights)
    unit = 2 ** max((rows - 1).bit_length() - (0 if rows <= 4096 else 3), 8)
    extra = -rows % unit
    targets = np.concatenate([table.targets, np.repeat(table.targets[:1], extra, axis=0)])
    return Table(
        widen(table.contexts, width, rows + extra), targets, np.pad(table.weights, (0, extra))
    )


def _width(booster: BatchBooster, table: Table) -> int:
    """Small tables get constant columns too, which trees ignore."""
    rows, columns = table.contexts.shape
    return columns + (-columns % 32 if rows <= 4096 and isinstance(booster.optimizer, Trees) else 0)
