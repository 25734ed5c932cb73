"""The runs of a grid that share a compilation, and how they are cut into pieces."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.types import ArrayLike, Jaxpr, PyTree, Scalar
from jboost._kernels.loop import Row
from jboost.run import rounds
from jboost.simulate._cell import Cell, CellResult, Progress, Stretch
from jboost.simulate._keys import without_keys
from jboost.simulate._programs import Piece, Shape, Tiling
from jboost.simulate._settings import Case, Settings
from jboost.simulate._streams import Recorded

Place: TypeAlias = tuple[np.ndarray, ...]  # positions among a job's seeds, settings and streams


class Shapes(NamedTuple):
    """Those of one run."""

    progress: Progress
    row: Row
    action: ArrayLike
    result: CellResult  # of a stretch of one round, with one mark


class Job(NamedTuple):
    """Seeds × settings × streams that share a compilation. Its runs count in row-major order."""

    cell: Cell
    cases: list[Case]
    settings: Settings
    seeds: np.ndarray
    sources: PyTree  # stacked, one for each stream
    streams: np.ndarray  # their labels
    in_grid: np.ndarray  # each run's number in the whole grid, (seeds, settings, streams)
    ends: np.ndarray  # the rows played at each recorded total
    num_points: int

    @property
    def num_rounds(self) -> int:
        return int(self.ends[-1])

    def runs_at(self, place: Place) -> np.ndarray:
        return np.ravel_multi_index(np.ix_(*place), self.in_grid.shape).ravel()

    def points_in(self, first: int, count: int) -> slice:
        """The recorded totals that fall in these rows."""
        return slice(*np.searchsorted(self.ends, [first, first + count], "right"))

    def stretch(self, first: int, count: int) -> Stretch:
        count, ends = min(count, self.num_rounds - first), self.ends[self.points_in(first, count)]
        marks = np.full(min(self.num_points, self.cell.capacity) + 1, count - 1, np.int32)
        marks[: len(ends)] = ends - first - 1
        return Stretch(np.int32(first), np.int32(count), marks)

    def piece(self, tiling: Tiling, place: Place, stretch: Stretch) -> Piece:
        """A piece with too few cells repeats its last ones. Stacked stretches get all the rows."""
        seeds, settings, streams = (
            positions.take(np.arange(size), mode="clip")
            for positions, size in zip(place, tiling.piece, strict=True)
        )
        swept = jax.tree.map(lambda leaf: leaf[settings], self.settings.swept)
        first = None if stretch.first.ndim else stretch.first
        inputs = self.seeds[seeds], swept, self._sources(streams, first, self.cell.capacity)
        return Piece(self.cell, self.settings.replace(swept=[]), inputs, stretch, tiling)

    def one_run(self, run: int, num_rows: int) -> tuple[Case, Scalar, PyTree]:
        """A run's case, its seed, and the source of its first rows."""
        seed, setting, stream = np.unravel_index(run, self.in_grid.shape)
        case = self.settings.case(jax.tree.map(lambda leaf: leaf[setting], self.settings.swept))
        return case, self.seeds[seed], self._sources(np.asarray(stream), 0, num_rows)

    def shapes(self) -> Shapes:
        return _one_round.eval_shape(*self._arguments())

    def one_round(self) -> Jaxpr:
        """The program that starts a run and plays its first round."""
        return _one_round.trace(*self._arguments()).jaxpr

    def is_traced(self) -> bool:
        """Whether an input is traced, or a part such as a stream closes over a traced value."""
        arguments = self._arguments()
        inputs = self.one_round().in_avals
        return checks.is_traced(arguments) or len(inputs) > len(jax.tree.leaves(arguments))

    def ignores_seeds(self) -> bool:
        """Whether nothing in a run is random."""
        is_recorded = isinstance(self.cell.feed.streams, Recorded)
        if not is_recorded or rounds.is_bandit(self.cases[0].algorithm):
            return False
        cell, case, _, source = self._arguments()
        return _starts_alike.eval_shape(cell, case, source) is not None

    def _arguments(self) -> tuple[PyTree, ...]:
        size = self.cell.batch_size
        cell = self.cell.replace(capacity=size, stops_early=False, pauses_for_upkeep=False)
        return cell, *self.one_run(0, size)

    def _sources(self, streams: np.ndarray, first: int | None, count: int) -> PyTree:
        index: tuple[np.ndarray, ...] = (streams,)
        if isinstance(self.cell.feed.streams, Recorded) and first is not None:
            index = streams[..., None], np.minimum(first + np.arange(count), self.num_rounds - 1)
        return jax.tree.map(lambda leaf: leaf[index], self.sources)


@jax.jit
def _one_round(cell: Cell, case: Case, seed: Scalar, source: PyTree) -> Shapes:
    source = jax.tree.map(jnp.asarray, source)  # NumPy's, if `jit` is turned off
    progress, row = cell.example(case, seed, source)
    row = jax.tree.map(jnp.zeros_like, row)
    action = rounds.choose(case.algorithm, progress.carry.state, row)[1]
    stretch = Stretch(jnp.int32(0), jnp.int32(1), jnp.zeros(1, jnp.int32))
    progress, result = cell.advance(case, seed, source, without_keys(progress), stretch)
    state = progress.carry.state if cell.keep_states else None
    return Shapes(progress, row, action, result._replace(state=state))


@jax.jit
def _starts_alike(cell: Cell, case: Case, source: PyTree) -> Progress | None:
    """The start of all runs, or `None` if `vmap` finds that the seed affects it."""
    start = jax.vmap(lambda seed: cell.start(case, seed, source), out_axes=None)
    try:
        return start(jnp.zeros(2, jnp.uint32))
    except ValueError:
        return None


def boxes(wanted: np.ndarray) -> list[Place]:
    """Products of positions that together hold each wanted run once, and no other."""
    if wanted.ndim == 1:
        return [(np.flatnonzero(wanted),)] if wanted.any() else []
    alike: dict[bytes, list[int]] = {}
    for position, pattern in enumerate(wanted):
        alike.setdefault(pattern.tobytes(), []).append(position)
    return [
        (np.array(group), *rest) for group in alike.values() for rest in boxes(wanted[group[0]])
    ]


def places(box: Place, piece: Shape) -> Iterator[Place]:
    """Cuts a box into pieces of at most this shape."""
    cuts = (np.split(row, range(n, len(row), n)) for row, n in zip(box, piece, strict=True))
    return itertools.product(*cuts)
