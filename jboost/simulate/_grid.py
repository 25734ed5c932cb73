"""Plays what is missing of a grid's jobs, and holds what is finished."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jboost._core import checks, memory
from jboost._kernels.chunks import progress_bar
from jboost.simulate import _assembly, _identity, _jobs, _pieces, _tally
from jboost.simulate._assembly import Part
from jboost.simulate._cell import CellResult
from jboost.simulate._folder import Draft, Folder, Shelf
from jboost.simulate._hull import Hull
from jboost.simulate._jobs import Job, Place
from jboost.simulate._result import Unsolved
from jboost.simulate._schedule import Schedule, Scheduler
from jboost.simulate._tally import Tally

_PROGRESS_STEPS = 100


class Grid:
    """The jobs of one call. Under a user's transformation, each piece is one traced call."""

    def __init__(
        self, jobs: list[Job], devices: Sequence[jax.Device] | None, max_bytes: float | None
    ) -> None:
        is_staged = checks.is_staged() or jax.config.jax_disable_jit  # type: ignore[attr-defined]
        self._is_traced = is_staged or any(job.is_traced() for job in jobs)
        self._jobs, self._devices, self._max_bytes = jobs, devices, max_bytes
        needed = sum(_tally.bytes_of_a_run(job) * job.in_grid.size for job in jobs)
        if needed > memory.host_bytes():
            raise MemoryError(
                f"the results would need {needed / 2**30:,.1f} GiB: pass keep_trace=False and "
                "keep_states=False to keep summaries only"
            )
        self._tallies = [Tally(job, job.in_grid.size) for job in jobs if not self._is_traced]
        self._traced: list[tuple[np.ndarray, CellResult]] = []
        self._shelves: list[Shelf | None] = [None] * len(jobs)
        self._wanted = [np.ones(job.in_grid.shape, bool) for job in jobs]

    def keep_in(self, path: Any, settings: dict[str, Any], axes: dict[str, np.ndarray]) -> None:
        """Reads the runs that a folder has, and from now on writes the others to it."""
        if self._is_traced:
            raise TypeError("a grid can be kept in a folder only outside jit, vmap and grad")
        if len({device.process_index for device in self._devices or ()}) > 1:
            raise ValueError(
                "a folder needs the devices of one process: give each process its own seeds and "
                "jax.local_devices(), and they can share the folder"
            )
        facts, names = _identity.in_folder(settings, self._jobs, axes)
        folder = Folder(path, facts)
        for index, (tally, name) in enumerate(zip(self._tallies, names, strict=True)):
            self._shelves[index] = shelf = Shelf(folder, *name, tally)
            self._wanted[index] = ~shelf.restore().reshape(self._wanted[index].shape)

    def play(self, shows_progress: bool) -> None:
        boxes = dict(enumerate(map(_jobs.boxes, self._wanted)))
        if not self._is_traced:
            boxes = {at: one for at, one in boxes.items() if not self._tallies[at].finished.all()}
        # All jobs compile side by side, and one that cannot run fails before any is played.
        schedulers = {
            at: _scheduler(self._jobs[at], one, self._devices, self._max_bytes, self._is_traced)
            for at, one in boxes.items()
        }
        schedules = {at: scheduler.schedule() for at, scheduler in schedulers.items()}
        pieces = [
            (at, schedule, place)
            for at, schedule in schedules.items()
            for box in boxes[at]
            for place in _jobs.places(box, schedule.tiling.piece)
        ]
        total = sum(job.in_grid.size for job in self._jobs)
        with progress_bar(shows_progress, total, "run") as report:
            if self._is_traced:
                for _, schedule, place in pieces:
                    runs = schedule.job.in_grid[np.ix_(*place)].ravel()
                    self._traced.append((runs, _pieces.play_traced(schedule, place)))
                    report(len(runs))
                return
            if restored := sum(int(tally.finished.sum()) for tally in self._tallies):
                report(restored)
            num_steps = -(-_PROGRESS_STEPS // max(len(pieces), 1)) if shows_progress else 1
            tasks: dict[int, list] = {}
            for at, schedule, place in pieces:
                if task := self._task(at, schedule, place, num_steps):
                    tasks.setdefault(schedule.num_workers, []).append(task)
            for num_workers, alike in tasks.items():
                _pieces.side_by_side(alike, num_workers, report)

    def parts(self) -> list[Part]:
        """The runs that are finished."""
        num_rounds = self._jobs[0].num_rounds
        return [Part(runs, _assembly.fields_of(one, num_rounds)) for runs, one in self._finished()]

    def first_skipped(self) -> int:
        return min(int(result.first_skipped.min()) for _, result in self._finished())

    def unsolved(self) -> list[Unsolved] | None:
        """How to find the best mixtures of the comparators later."""
        if self._is_traced:
            return None
        found = []
        for job, tally in zip(self._jobs, self._tallies, strict=True):
            result = tally.result._replace(rows=None, samples=None, state=None)
            whole = [tuple(map(np.arange, job.in_grid.shape))]
            scheduler = functools.partial(_scheduler, job, whole, self._devices, self._max_bytes)
            hull = Hull(job, result, tally.finished, scheduler)
            hull.trace()
            found.append(Unsolved(_as_now(hull.solve), _as_now(hull.work)))
        return found

    def _task(self, at: int, schedule: Schedule, place: Place, num_steps: int) -> Callable | None:
        job, tally, shelf = schedule.job, self._tallies[at], self._shelves[at]
        runs = job.runs_at(place)
        if tally.finished[runs].all():
            return None
        tally.clear(runs)  # some may be finished, if an earlier call had larger or smaller pieces
        draft = None if shelf is None else Draft(shelf, runs, job.num_rounds)
        return lambda report: _pieces.play(schedule, place, tally, runs, report, draft, num_steps)

    def _finished(self) -> list[tuple[np.ndarray, CellResult]]:
        finished = list(self._traced)
        for job, tally in zip(self._jobs, self._tallies, strict=False):
            runs = job.in_grid.ravel(), tally.result
            if tally.finished.all():
                finished.append(runs)
            elif tally.finished.any():
                finished.append(jax.tree.map(lambda leaf, kept=tally.finished: leaf[kept], runs))
        return finished


def _scheduler(job: Job, boxes: list[Place], *limits: Any) -> Scheduler:
    return Scheduler(job, max((tuple(map(len, box)) for box in boxes), key=math.prod), *limits)


def _as_now(function: Callable[[], Any]) -> Callable[[], Any]:
    """The function, to be called later with the precision and the generator that are set now."""
    is_x64, generator = jax.enable_x64.value, jax.default_prng_impl.value

    def call() -> Any:
        with (
            jax.core.eval_context(),
            jax.enable_x64(is_x64),
            jax.default_prng_impl(generator),
            jax.transfer_guard("allow"),
        ):
            return function()

    return call
