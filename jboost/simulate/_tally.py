"""Gathers the stretches of runs into whole results, with one leading axis for the runs."""

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import memory
from jboost._core.types import ArrayLike, PyTree
from jboost.simulate._cell import NEVER, CellResult, Stretch
from jboost.simulate._jobs import Job


class Tally:
    """The results of some of a job's runs, on the host. Threads may fill in different runs."""

    def __init__(self, job: Job, num_runs: int, keeps_met: bool = False) -> None:
        self._job, self.finished = job, np.zeros(num_runs, bool)
        self.result: CellResult = jax.tree.map(
            lambda leaf: np.zeros((num_runs, *leaf.shape), np.dtype(leaf.dtype)),
            _shapes_of_a_run(job, keeps_met),
        )
        self.result.first_skipped[:] = NEVER

    def add(self, runs: np.ndarray, stretch: Stretch, found: CellResult) -> None:
        """Until a run ends, its last total is that of the rows so far."""
        first, count, result = int(stretch.first), int(stretch.count), self.result
        points = self._job.points_in(first, count)
        marked = slice(points.stop - points.start)
        met = None if result.met is None else found.met
        for whole, part in _pairs((result.rows, result.met), (found.rows, met)):
            whole[runs, first : first + count] = part[:, :count]
        for whole, part in _pairs(result.samples, found.samples):
            whole[runs, points] = part[:, marked]
        for whole, part in _pairs(result.totals, found.totals):
            before = whole[runs, -1:]
            whole[runs, points] = before + part[:, marked]
            whole[runs, -1:] = before + part[:, -1:]
        result.num_skipped[runs] += found.num_skipped
        result.first_skipped[runs] = np.minimum(result.first_skipped[runs], found.first_skipped)

    def clear(self, runs: np.ndarray) -> None:
        for whole in jax.tree.leaves((self.result.totals, self.result.num_skipped, self.finished)):
            whole[runs] = 0

    def finish(self, runs: np.ndarray, states: PyTree) -> None:
        for whole, part in _pairs(self.result.state, states):
            whole[runs] = part
        self.finished[runs] = True

    def by_row(self) -> list[np.ndarray]:
        """The arrays that have an entry for each row."""
        return jax.tree.leaves(self.result[:2])

    def summaries(self) -> list[np.ndarray]:
        """All the other arrays."""
        return jax.tree.leaves(self.result[2:])


def bytes_of_a_run(job: Job) -> int:
    return memory.size_in_bytes(_shapes_of_a_run(job, False))


def from_stacked(job: Job, stretches: Stretch, found: CellResult) -> CellResult:
    """What a `Tally` would hold, from all the stretches at once, which may be traced."""
    stretch = np.searchsorted(stretches.first, job.ends) - 1
    mark = np.arange(len(job.ends)) - np.searchsorted(job.ends, stretches.first[stretch], "right")

    def total(leaf: ArrayLike) -> jax.Array:
        sums = jnp.cumsum(leaf[:, :-1, -1], axis=1)
        before = jnp.concatenate([jnp.zeros_like(leaf[:, :1, -1]), sums], axis=1)
        return before[:, stretch] + leaf[:, stretch, mark]

    return CellResult(
        jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 1, 3)[:, : job.num_rounds], found.rows),
        None,
        jax.tree.map(total, found.totals),
        jax.tree.map(lambda leaf: leaf[:, stretch, mark], found.samples),
        found.num_skipped.sum(axis=1, dtype=np.int32),
        found.first_skipped.min(axis=1),
        found.state,
        jax.tree.map(lambda flags: flags.all(axis=1), found.soundness),
    )


def _shapes_of_a_run(job: Job, keeps_met: bool) -> CellResult:
    def lengthened(tree: PyTree, length: int, dtype: type | None = None) -> PyTree:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((length, *leaf.shape[1:]), dtype or leaf.dtype), tree
        )

    shapes = job.shapes().result
    keeps_met |= job.cell.keep_trace
    return shapes._replace(
        rows=lengthened(shapes.rows, job.num_rounds),
        met=lengthened(shapes.met, job.num_rounds) if keeps_met else None,
        totals=lengthened(shapes.totals, len(job.ends), np.float64),
        samples=lengthened(shapes.samples, len(job.ends)),
        soundness=None,
    )


def _pairs(wholes: PyTree, parts: PyTree) -> "zip[tuple[np.ndarray, np.ndarray]]":
    return zip(jax.tree.leaves(wholes), jax.tree.leaves(parts), strict=True)
