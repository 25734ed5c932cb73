"""Finds each run's best mixture of the comparators, when it is first asked for.

Rows that did not depend on the actions are drawn again. Any others were kept with the trace, or
else the runs are played again.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.types import Algorithm, ArrayLike, PyTree, Scalar
from jboost._kernels.loop import Row
from jboost.run import rounds
from jboost.simulate import _jobs, _mixture, _pieces
from jboost.simulate._assembly import Part
from jboost.simulate._cell import Cell, CellResult
from jboost.simulate._describe import describe, digest
from jboost.simulate._jobs import Job
from jboost.simulate._schedule import Scheduler
from jboost.simulate._streams import Recorded, limits_of
from jboost.simulate._tally import Tally

_AGREEMENT = 1e-3  # of the comparators' totals, between the first time and the second
_CALL_WORK = 10**5  # what a call from Python costs, counted in numbers of an array


class Hull(NamedTuple):
    """What finding a job's mixtures needs."""

    job: Job
    result: CellResult  # without the trace and the states
    finished: np.ndarray
    scheduler: Callable[[], Scheduler]

    def work(self) -> float:
        """A rough measure of the time that `solve` takes. Playing again has no bound."""
        job, size = self.job, len(self.job.cell.comparators.policies)
        if not self._needs_rows():
            return 0
        if self.result.met is None and self._needs_met():
            return np.inf
        seeds, settings, count = job.in_grid.shape
        count *= 1 if isinstance(job.cell.feed.streams, Recorded) else seeds
        count *= settings if self._needs_met() else 1
        return count * size * (_CALL_WORK + job.num_rounds * size * job.shapes().action.size)

    def trace(self) -> None:
        """Traces the user's functions now, before a variable that they close over can change."""
        if self._needs_rows():
            job, met = self.job, self.job.shapes().result.met[1]
            met = jax.tree.map(lambda x: _lengthened(x, job.num_rounds), met)
            actions, targets = _rows.eval_shape(*self._arguments(0, met))
            base = jax.ShapeDtypeStruct(actions.shape[:1] + actions.shape[2:], actions.dtype)
            count, size = actions.shape[:2]
            offsets = jax.ShapeDtypeStruct((size, count, base.size // count), actions.dtype)
            weights = jax.ShapeDtypeStruct((size,), actions.dtype)
            is_counted = jax.ShapeDtypeStruct((count,), bool)
            arguments = self._scorer(0), weights, base, offsets, targets, is_counted
            with contextlib.suppress(Exception):  # a loss need not have a gradient until `solve`
                _mixture.window_sums.eval_shape(*arguments, int(job.ends[0]))

    def solve(self) -> Part:
        totals = self.result.totals[1]  # (runs, points, K)
        weights = np.eye(totals.shape[2])[totals.argmin(axis=2)]
        losses, solved = totals.min(axis=2), {}  # type: ignore[var-annotated]
        for run, (skipped, met) in self._met() if self._needs_rows() else ():
            scorer = self._scorer(run)
            actions, targets = jax.device_get(_rows(*self._arguments(run, met)))
            problem = digest(describe(jax.tree.leaves((scorer, actions, targets, skipped))))
            if problem not in solved:
                self._check(
                    totals[run, -1], np.asarray(_losses(scorer, actions, targets))[~skipped]
                )
                solved[problem] = _mixture.mixtures(
                    scorer, actions, targets, ~skipped, self.job.ends
                )
            is_better = solved[problem][1] < losses[run]
            weights[run, is_better], losses[run, is_better] = (
                x[is_better] for x in solved[problem]
            )
        weights[np.isnan(losses)] = np.nan
        fields = {"weights": weights.swapaxes(1, 2), "loss": losses}
        return Part(self.job.in_grid.ravel(), fields).only(self.finished)

    def _needs_rows(self) -> bool:
        """A bandit's costs are linear, so its best mixture is one of the comparators."""
        is_bandit = rounds.is_bandit(self.job.cases[0].algorithm)
        return len(self.job.cell.comparators.policies) > 1 and not is_bandit

    def _needs_met(self) -> bool:
        return self.job.cell.feed.reacts or bool(self.result.num_skipped.any())

    def _met(self) -> Iterator[tuple[int, PyTree]]:
        """Each finished run, with its skipped rows and those rows that cannot be drawn again."""
        job, finished = self.job, self.finished
        if self.result.met is not None or not self._needs_met():
            nothing = np.zeros(job.num_rounds, bool), None
            for run in np.flatnonzero(finished).tolist():
                yield run, jax.tree.map(lambda x, at=run: x[at], self.result.met) or nothing
            return
        schedule = self.scheduler().schedule()
        for place in _jobs.places(tuple(map(np.arange, job.in_grid.shape)), schedule.tiling.piece):
            if finished[runs := job.runs_at(place)].any():
                tally = Tally(job, len(runs), keeps_met=True)
                _pieces.play(schedule, place, tally, np.arange(len(runs)), lambda played: None)
                for index in np.flatnonzero(finished[runs]):
                    yield runs[index], jax.tree.map(lambda x, at=index: x[at], tally.result.met)

    def _arguments(self, run: int, met: PyTree) -> tuple[PyTree, ...]:
        job = self.job
        case, seed, source = job.one_run(run, job.num_rounds)
        shape = job.shapes().action.shape
        return job.cell, case.algorithm, seed, source, met, job.num_rounds, shape

    def _scorer(self, run: int) -> _mixture.Scorer:
        return self.job.cell.comparators.scorer(self.job.one_run(run, 1)[0].algorithm)

    def _check(self, totals: np.ndarray, losses: np.ndarray) -> None:
        with np.errstate(invalid="ignore"):
            gaps = np.abs(losses.sum(axis=0, dtype=float) - totals)
        if (gaps > _AGREEMENT * np.abs(losses).sum(axis=0) + np.finfo(losses.dtype).eps).any():
            raise RuntimeError(
                "the best mixture needs the rows again, and they came out differently: keep the "
                "streams, comparators and loss unchanged, and keep the trace of a closed loop"
            )


@functools.partial(jax.jit, static_argnums=(5, 6))
def _rows(
    cell: Cell,
    algorithm: Algorithm,
    seed: Scalar,
    source: PyTree,
    met: PyTree,
    count: int,
    shape: tuple[int, ...],
) -> tuple[jax.Array, PyTree]:
    """The comparators' actions, (T, K, *shape), and the targets."""
    if met is None:
        *row, limit = cell.feed.oblivious_rows(seed, source, jnp.arange(count, dtype=jnp.int32))
        met = Row(*row, None, **limits_of(limit))  # type: ignore[call-arg, misc]
    before = cell.comparators.first_actions(algorithm, cell.feed.center)
    return cell.comparators.played(algorithm, met, shape, before)


@jax.jit
def _losses(scorer: _mixture.Scorer, actions: jax.Array, targets: PyTree) -> jax.Array:
    return jax.vmap(jax.vmap(scorer, (0, None)))(actions, targets)


def _lengthened(leaf: ArrayLike, count: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((count, *leaf.shape[1:]), leaf.dtype)
