"""Fits one problem of a batch estimator, and chooses the depth and the number of stages."""

import contextlib
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jboost._estimators.batch.rows import (
    FEW_ROWS,
    MANY_ROWS,
    merge,
    pad,
    padded_length,
    select,
    split,
    widen,
)
from jboost._kernels import chunks
from jboost._kernels.loop import Row
from jboost.batch import BatchBooster, BatchState
from jboost.optimizers import Trees

# Fits that draw differently err differently: the mean of two has about 3% less error than one.
# Fits that stop before half their stages cost little, so there are twice as many of those.
_MEMBERS = 2
_CLOSE = 0.03  # held-out rows cannot rank depths whose losses differ by less, so both are used
_PREDICTED_TOGETHER = (64, 4096)
# JAX keeps these for each thread, so a worker must be given the caller's.
_THREAD_SETTINGS = (
    *(jax.enable_x64, jax.default_device, jax.debug_nans, jax.debug_infs),
    *(jax.transfer_guard_host_to_device, jax.transfer_guard_device_to_host),
)


class Selection(NamedTuple):
    seed: int
    hold_out: bool
    patience: int | None
    levels: tuple[int, ...]  # the trees' depths to choose from; empty to keep the optimiser


class Ensemble(NamedTuple):
    booster: BatchBooster
    states: list[BatchState]  # whose actions are averaged
    validation_losses: np.ndarray | None = None


class _FitJob(NamedTuple):
    rows: Row
    held: Row | None = None
    resume: BatchState | None = None
    last_stage: int | None = None


def fit(
    booster: BatchBooster, table: Row, held: Row | None, resumed: list[BatchState], plan: Selection
) -> Ensemble:
    """Runs a trial on each fold, and then fits all the rows unless there are many."""
    table, counts = merge(table)
    folds = split(table, counts, plan.seed) if plan.hold_out and held is None else []
    trials = [_FitJob(*fold) for fold in folds]
    trials = trials or [_FitJob(table, held, state) for state in resumed] or [_FitJob(table, held)]
    is_large = len(counts) >= MANY_ROWS
    refits = bool(folds) and not is_large

    shapes = _Shapes(
        padded_length([table] if refits else [job.rows for job in trials]),
        padded_length([job.held or _one_row(table) for job in trials]),
        resumed[0].context_shape[0] if resumed else _width(booster, table),
    )
    run = functools.partial(_run, shapes=shapes, repeats=counts.mean(), plan=plan)
    candidates = [
        booster.replace(optimizer=booster.optimizer.replace(levels=n)) for n in plan.levels
    ] or [booster]
    if trials[0].held is None:
        return Ensemble(candidates[0], run(candidates[0], trials))

    tried = []
    for candidate in candidates:
        states = run(candidate, trials)
        curve = np.mean([np.asarray(state.validation_losses, float) for state in states], axis=0)
        tried.append((curve, candidate, states))
        if is_large and not _is_short(curve):
            break  # these trees are slow to overfit, so shallower ones would fit too little
    tried.sort(key=lambda trial: trial[0].min())
    best_curve, booster, states = tried[0]
    if not folds:
        return Ensemble(booster, states, best_curve)

    least, members = best_curve.min(), []
    close = [trial for trial in tried if trial[0].min() - least <= _CLOSE * abs(least)]
    count = _MEMBERS * (1 + _is_short(best_curve)) // len(close)
    for curve, candidate, states in close:
        last = int(curve.argmin()) + 1
        if refits:
            members += run(candidate, [_FitJob(table, last_stage=last)] * count)
        else:
            members += [one.replace(num_stages=one.stages_run.clip(max=last)) for one in states]
    return Ensemble(booster, members, best_curve)


def predict(
    booster: BatchBooster, state: BatchState, contexts: np.ndarray, most: int | None
) -> np.ndarray:
    """The actions after at most `most` stages, in chunks of a size that is compiled once."""
    count = int(state.num_stages) if most is None else min(most, int(state.num_stages))
    act = functools.partial(booster.predict, jax.device_put(state), num_stages=count)
    small, large = _PREDICTED_TOGETHER
    size = small if len(contexts) <= 8 * small else large
    wide = widen(contexts, state.context_shape[0])
    return chunks.map_chunks(lambda _, chunk: act(chunk), wide, size).astype(float)


def staged_predict(
    booster: BatchBooster, state: BatchState, contexts: np.ndarray, count: int
) -> np.ndarray:
    """Each row's actions after each of `count` stages. Stages that are not kept add nothing."""
    kept = state.replace(stages_run=state.num_stages)
    wide = widen(contexts, state.context_shape[0])
    return np.asarray(booster.staged_predict(kept, wide))[:count].swapaxes(0, 1)


class _Shapes(NamedTuple):
    """The sizes to which all of a problem's tables are padded, so that one program fits them."""

    rows: int
    held_rows: int
    width: int


def _run(
    booster: BatchBooster, jobs: list[_FitJob], shapes: _Shapes, repeats: float, plan: Selection
) -> list[BatchState]:
    """Fits the jobs side by side, as one fit keeps only one core busy."""
    if isinstance(trees := booster.optimizer, Trees):
        # The booster takes the mean weight for one row, and a merged row stands for several.
        limits = {"min_leaf_weight": trees.min_leaf_weight / repeats, "l2": trees.l2 / repeats}
        booster = booster.replace(optimizer=trees.replace(**limits))
    inherited = [(setting, setting.value) for setting in _THREAD_SETTINGS]

    def fit_one(index: int, job: _FitJob) -> BatchState:
        with contextlib.ExitStack() as stack:
            for setting, value in inherited:
                stack.enter_context(setting(value))
            state = booster.fit(
                jax.random.key((plan.seed + index * 2**31 // len(jobs)) % 2**32),
                *pad(job.rows, shapes.rows, shapes.width),
                # With a stand-in, the trials' compiled code serves where nothing is held out.
                validation=pad(job.held or _one_row(job.rows), shapes.held_rows, shapes.width),
                patience=plan.patience if job.held else None,
                resume=job.resume,
                last_stage=job.last_stage,
            )
            return jax.device_get(state).replace(validated=job.held is not None)

    if len(jobs) == 1:
        return [fit_one(0, jobs[0])]
    fit_one(0, jobs[0]._replace(last_stage=0))  # compiles, which each thread would do again
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return list(threads.map(fit_one, range(len(jobs)), jobs))


def _is_short(curve: np.ndarray) -> bool:
    return 2 * int(curve.argmin()) < len(curve)


def _one_row(table: Row) -> Row:
    return select(table, np.arange(1))


def _width(booster: BatchBooster, table: Row) -> int:
    """Small tables get constant columns too, which trees ignore."""
    rows, columns = table.context.shape
    is_padded = rows <= FEW_ROWS and isinstance(booster.optimizer, Trees)
    return columns + (-columns % 32 if is_padded else 0)
