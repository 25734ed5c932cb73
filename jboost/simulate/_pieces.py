"""Plays the pieces of a grid, a stretch at a time, and on a CPU several side by side."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures

import jax
import numpy as np

from jboost._core import checks
from jboost._core.types import PyTree
from jboost.run import rounds
from jboost.simulate import _programs, _tally
from jboost.simulate._cell import NEVER, CellResult
from jboost.simulate._folder import Draft
from jboost.simulate._jobs import Job, Place
from jboost.simulate._schedule import Schedule
from jboost.simulate._streams import Recorded
from jboost.simulate._tally import Tally

# Is told of the runs, or the fractions of runs, that were played. It raises to stop the piece.
Report = Callable[[float], object]


class _Stopped(Exception):
    """Another piece failed, or the user pressed Ctrl-C."""


def play(
    schedule: Schedule,
    place: Place,
    tally: Tally,
    runs: np.ndarray,
    report: Report,
    draft: Draft | None = None,
    num_steps: int = 1,
) -> None:
    """Plays a piece into these runs of the tally, in `num_steps` or more stretches."""
    job, tiling, start, advance, _ = schedule
    assert start is not None and advance is not None
    length, batch_size = job.cell.capacity, job.cell.batch_size
    if job.cell.stops_early:
        length = min(length, -(-job.num_rounds // (num_steps * batch_size)) * batch_size)
    progress = start(job.piece(tiling, place, job.stretch(0, length)))
    done, progress = (0, progress) if draft is None else draft.resume(progress)
    if done:
        report(len(runs) * done / job.num_rounds)
    while done < job.num_rounds:
        stretch = job.stretch(done, length)
        progress, found = advance(job.piece(tiling, place, stretch), progress)
        found = _by_run(found, schedule, place)
        _raise_if_skipped(job, place, found)
        tally.add(runs, stretch, found)
        done += int(stretch.count)
        if done == job.num_rounds:
            states = progress.carry.state if job.cell.keep_states else None
            tally.finish(runs, _by_run(states, schedule, place))
        if draft is not None:
            draft.note(done, progress)
        report(len(runs) * int(stretch.count) / job.num_rounds)


def play_traced(schedule: Schedule, place: Place) -> CellResult:
    """Plays a piece in one call, which a user's transformation can take."""
    job, size = schedule.job, schedule.job.cell.capacity
    each = [job.stretch(first, size) for first in range(0, job.num_rounds, size)]
    stretches = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    found = _programs.run_piece(job.piece(schedule.tiling, place, stretches))
    result = _tally.from_stacked(job, stretches, _by_run(found, schedule, place))
    _raise_if_skipped(job, place, result)
    return jax.tree.map(_to_host, result._replace(soundness=None))


def side_by_side(tasks: Sequence[Callable[[Report], None]], count: int, report: Report) -> None:
    """Does the tasks on `count` threads. A compiled program lets the others run meanwhile."""
    if min(count, len(tasks)) <= 1:
        for task in tasks:
            task(report)
        return
    lock, stopping, is_x64 = threading.Lock(), threading.Event(), jax.enable_x64.value

    def report_or_stop(played: float) -> None:
        with lock:
            report(played)
        if stopping.is_set():
            raise _Stopped

    def work(task: Callable[[Report], None]) -> None:
        with jax.enable_x64(is_x64), jax.transfer_guard("allow"):  # each thread has its own
            task(report_or_stop)

    pool = futures.ThreadPoolExecutor(count, "jboost-grid")
    try:
        for future in futures.as_completed([pool.submit(work, task) for task in tasks]):
            future.result()
    finally:
        stopping.set()
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def using(devices: Sequence[jax.Device] | None) -> Iterator[Sequence[jax.Device] | None]:
    """Yields the devices of the grid's own mesh, and sets aside one that the caller has set.

    One CPU needs no mesh, and without one its rounds can be a kernel and its cores shared.
    """
    with contextlib.ExitStack() as stack:
        if devices is not None and not checks.is_staged():
            if not jax.sharding.get_abstract_mesh().empty:
                stack.enter_context(jax.set_mesh(None))
            if len(devices) == jax.process_count() == 1 and devices[0].platform == "cpu":
                stack.enter_context(jax.default_device(devices[0]))
                devices = None
        yield devices


def _by_run(tree: PyTree, schedule: Schedule, place: Place) -> PyTree:
    """Fetches a piece's arrays, and makes one axis of its runs, without the padding."""

    def flatten(leaf: jax.Array) -> PyTree:
        leaf = _to_host(leaf)
        for axis, size in enumerate(schedule.tiling.piece):
            if leaf.shape[axis] < size:  # the runs of a block share it
                leaf = leaf.repeat(size // leaf.shape[axis], axis)
        return leaf[unpadded].reshape(count, *leaf.shape[3:])

    unpadded = tuple(slice(len(positions)) for positions in place)
    count = len(place[0]) * len(place[1]) * len(place[2])
    return jax.tree.map(flatten, tree)


def _to_host(leaf: jax.Array) -> PyTree:
    """The array in NumPy, in every process, unless it is traced."""
    if isinstance(leaf, jax.core.Tracer | np.ndarray):
        return leaf
    if leaf.is_fully_addressable:
        return np.asarray(leaf)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(leaf, tiled=True)


def _raise_if_skipped(job: Job, place: Place, found: CellResult) -> None:
    """A bad set, or a bad target in an array, is an error, as in `run`."""
    rows, soundness = found.first_skipped, found.soundness
    if checks.is_traced(rows):
        return
    if soundness is not None and not np.all(holds := np.asarray(soundness.holds)):
        run = int(np.where(holds, NEVER, rows).argmin())
        stream = job.streams.item(place[2][run % len(place[2])])
        try:
            jax.tree.map(lambda flags: flags[run], soundness).require()
        except ValueError as error:
            raise ValueError(f"in row {rows[run]} of stream {stream!r}, {error}") from None
    if not isinstance(job.cell.feed.streams, Recorded):
        return
    if (row := int(rows.min())) < NEVER:
        stream = job.streams.item(place[2][int(rows.argmin()) % len(place[2])])
        try:
            skipped = np.arange(row + 1) == row
            rounds.raise_if_skipped(job.cases[0].algorithm, skipped, np.ones(len(skipped)))
        except ValueError as error:
            raise ValueError(f"in stream {stream!r}, {error}") from None
