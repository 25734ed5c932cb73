"""Fits one `BatchBooster` for an estimator: tidies the rows, and chooses its size."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from jboost import _chunks, _loop
from jboost._loop import Row
from jboost._types import PyTree
from jboost.batch import BatchBooster, BatchState
from jboost.optimizers import Trees

_REPEATS = 4  # whole-number weights that average no more than this count as repeated rows
_FOLDS = 5
_FEWEST_ROWS = 10  # below this, nothing is held out
_HELD_ENOUGH = 1500  # no more folds are run once so many rows have been held out
_HELD_MOST = 10_000
_PREDICTED_TOGETHER = (64, 4096)


class Selection(NamedTuple):
    seed: int
    hold_out: bool
    patience: int | None
    levels: tuple[int, ...]  # the trees' depths to choose from; empty to keep the optimiser


def fit(
    booster: BatchBooster, table: Row, held: Row | None, resume: BatchState | None, plan: Selection
) -> tuple[BatchBooster, BatchState, np.ndarray | None]:
    """Chooses the depth and the number of stages on held-out rows, and then fits all the rows."""
    table, counts = _merge(table)
    width = _width(booster, table) if resume is None else resume.context_shape[0]

    def run(
        booster: BatchBooster, weights: np.ndarray, held: Row, **stopping: PyTree
    ) -> BatchState:
        booster = _for_merged(booster, counts.mean())
        rows, key = _pad(table._replace(weight=weights), width), jax.random.key(plan.seed)
        state = booster.fit(key, *rows, validation=_pad(held, width), resume=resume, **stopping)
        return jax.device_get(state)

    def validate(booster: BatchBooster) -> tuple[BatchBooster, BatchState, np.ndarray]:
        states = [run(booster, *trial, patience=plan.patience) for trial in trials]
        return booster, states[0], np.mean([s.validation_losses for s in states], 0, float)

    def refit(booster: BatchBooster, last: int | None) -> BatchState:
        # The rows stand in for a validation set, so that the trials' compiled code serves here too.
        state = run(booster, table.weight, table, patience=None, last_stage=last)
        return state.replace(validated=False)

    candidates = [
        booster.replace(optimizer=booster.optimizer.replace(levels=n)) for n in plan.levels
    ] or [booster]
    if held is not None:
        trials = [(table.weight, held)]
    else:
        folds = _folds(table, counts, plan.seed) if plan.hold_out else []
        trials = [(table.weight - fold, table._replace(weight=fold)) for fold in folds]
    if not trials:
        return candidates[0], refit(candidates[0], None), None

    booster, state, curve = min(map(validate, candidates), key=lambda trial: trial[2].min())
    # Where at most a tenth of the rows was held out, they are not worth another fit.
    if held is None and len(table.weight) < 10 * _HELD_MOST:
        state = refit(booster, int(curve.argmin()) + 1)
    return booster, state, curve


def predict(
    booster: BatchBooster, state: BatchState, contexts: np.ndarray, most: int | None
) -> np.ndarray:
    """The actions after at most `most` stages, in chunks of a size that is compiled once."""
    count = int(state.num_stages) if most is None else min(most, int(state.num_stages))
    act = functools.partial(booster.predict, jax.device_put(state), num_stages=count)
    small, large = _PREDICTED_TOGETHER
    size = small if len(contexts) <= 8 * small else large
    wide = widen(contexts, state.context_shape[0])
    return _chunks.map_chunks(lambda _, chunk: act(chunk), wide, size).astype(float)


def widen(contexts: np.ndarray, width: int) -> np.ndarray:
    return np.pad(contexts, ((0, 0), (0, width - contexts.shape[1])))


def _merge(table: Row) -> tuple[Row, np.ndarray]:
    """The distinct rows in a fixed order, and how often each occurs.

    The model then depends neither on the rows' order nor on whether a row is repeated or weighted.
    """
    contexts, targets, weights = (part[table.weight > 0] for part in table[:3])
    repeats = np.all(weights == np.round(weights)) and weights.mean() <= _REPEATS
    rows = np.ascontiguousarray(np.column_stack([contexts, targets]) + 0.0)
    as_bytes = rows.view(np.dtype((np.void, rows[0].nbytes))).ravel()
    _, first, group = np.unique(as_bytes, return_index=True, return_inverse=True)
    summed = np.bincount(group, weights)
    merged = Row(contexts[first], targets[first], summed / summed.max())
    return merged, summed if repeats else np.bincount(group)


def _for_merged(booster: BatchBooster, repeats: float) -> BatchBooster:
    """The booster takes the mean weight for one row, and after merging it stands for several."""
    if not isinstance(trees := booster.optimizer, Trees):
        return booster
    trees = trees.replace(min_leaf_weight=trees.min_leaf_weight / repeats, l2=trees.l2 / repeats)
    return booster.replace(optimizer=trees)


def _folds(table: Row, counts: np.ndarray, seed: int) -> list[np.ndarray]:
    """The weight that each trial holds out from each row. Folds are stratified by target."""
    rows = len(counts)
    if counts.mean() <= _REPEATS:
        counts = np.ones(rows)  # a few repeats stay together, or they would flatter the model
    total = counts.sum()
    if total < _FEWEST_ROWS:
        return []
    parts = max(_FOLDS, int(total // _HELD_MOST))
    shuffle = np.random.default_rng(seed).permutation(rows)
    place = np.argsort(np.lexsort((shuffle, table.target.reshape(rows, -1)[:, 0])))
    trials = min(_FOLDS, math.ceil(_HELD_ENOUGH * parts / total))
    shares = [(counts + (place + 2 * trial) % parts) // parts / counts for trial in range(trials)]
    return [share * table.weight for share in shares if 0 < share.mean() < 1]


def _pad(table: Row, width: int) -> tuple[np.ndarray, ...]:
    """Adds rows of weight 0, so that data sets of similar size share their compiled code."""
    rows = len(table.weight)
    unit = 2 ** max((rows - 1).bit_length() - (0 if rows <= 4096 else 3), 8)
    return _loop.pad(table._replace(context=widen(table.context, width)), rows + -rows % unit, np)[
        :3
    ]


def _width(booster: BatchBooster, table: Row) -> int:
    """Small tables get constant columns too, which trees ignore."""
    rows, columns = table.context.shape
    return columns + (-columns % 32 if rows <= 4096 and isinstance(booster.optimizer, Trees) else 0)
