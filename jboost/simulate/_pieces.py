"""Cuts the grid into equal pieces, spreads each over the devices, and runs them in turn."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh

from jboost._core import checks, memory
from jboost._core.struct import Struct, static
from jboost._core.types import ArrayLike, PyTree
from jboost.simulate import _programs
from jboost.simulate._cell import Cell, CellResult
from jboost.simulate._programs import AXES, Piece, Shape, Tiling
from jboost.simulate._settings import Settings

# On a CPU, batching pays only if many states fit in the cache. Otherwise a loop is faster.
# By about a hundred cells the cost of each call is spread thin, and wider batches measured slower.
_CPU_BATCH_BYTES, _SMALLEST_CPU_BATCH, _LARGEST_CPU_BATCH = 2**21, 8, 128


class Grid(NamedTuple):
    """Seeds × settings × streams that share a compilation."""

    cell: Cell
    settings: Settings
    seeds: np.ndarray
    sources: PyTree
    shape: Shape
    stretch: int | None  # the windows to play in each call, or None for whole runs


class KeyData(Struct):
    """Random keys as integers, which NumPy can hold."""

    bits: ArrayLike
    impl: str = static()

    def wrap(self) -> jax.Array:
        return jax.random.wrap_key_data(self.bits, impl=self.impl)


def plan(grid: Grid, devices: Sequence[jax.Device] | None, max_bytes: float | None) -> Tiling:
    """The largest pieces that fit, judged first by the state's size and then by the compiler."""
    local = [one for one in devices or () if one.process_index == jax.process_index()]
    device = local[0] if local else memory.device_for((grid.cell, grid.settings))
    on_cpu = device.platform == "cpu"
    if max_bytes is None:  # CPU devices all draw on the host's memory
        max_bytes = memory.device_bytes(device) / 2 / (max(len(local), 1) if on_cpu else 1)
    counts, mesh = _share_devices(grid.shape, len(devices or [device])), None
    if devices is not None:
        mesh = Mesh(np.reshape(devices, counts), AXES, axis_types=(AxisType.Auto,) * 3)
    share = tuple(-(-size // count) for size, count in zip(grid.shape, counts, strict=True))

    source = jax.tree.map(lambda leaf: leaf[0], grid.sources)
    state = jax.eval_shape(Cell.start, grid.cell, grid.settings.first(), grid.seeds[0], source)
    state_bytes = memory.size_in_bytes(state)
    most_cells = max_bytes / 2 // state_bytes
    if on_cpu:
        cached = min(_CPU_BATCH_BYTES // state_bytes, _LARGEST_CPU_BATCH)
        most_cells = min(most_cells, cached) if cached >= _SMALLEST_CPU_BATCH else 1
    if "rbg" in jax.default_prng_impl.value:  # under `vmap` it draws from the first key only
        most_cells = 1
    while True:
        chosen = Tiling(_block(share, most_cells), mesh)
        needed = _bytes_needed(grid, chosen)
        if needed <= max_bytes:
            return chosen
        if math.prod(chosen.block) == 1:
            raise MemoryError(
                f"one run needs {needed:,} bytes and max_bytes is {max_bytes:,.0f}: raise it, pass "
                "keep_trace=False, make the streams functions, or lower num_learners"
            )
        most_cells = int(math.prod(chosen.block) * min(max_bytes / needed, 0.5))


def run_pieces(
    grid: Grid, chosen: Tiling, advance: Callable[[float], object]
) -> Iterator[tuple[tuple[slice, ...], CellResult]]:
    """Yields each piece's place in the grid and its results, on the host of every process.

    `advance` is told of the runs, or the fractions of runs, that are finished.
    """
    starts = (range(0, size, step) for size, step in zip(grid.shape, chosen.piece, strict=True))
    for corner in itertools.product(*starts):
        place = tuple(
            slice(start, min(start + step, size))
            for start, step, size in zip(corner, chosen.piece, grid.shape, strict=True)
        )
        unpadded = tuple(slice(part.stop - part.start) for part in place)
        piece, count = _piece(grid, chosen, corner), math.prod(part.stop for part in unpadded)
        if grid.stretch is None:
            result = _to_host(_programs.run_piece(chosen, piece))
            advance(count)
        else:
            result = _run_in_stretches(chosen, grid.stretch, piece, advance, count)
        yield place, jax.tree.map(lambda leaf, index=unpadded: leaf[index], result)


def own_mesh(devices: Sequence[jax.Device] | None) -> contextlib.AbstractContextManager[object]:
    """Sets aside a mesh that the caller has set, if the grid is to have one of its own."""
    if devices is None or jax.sharding.get_abstract_mesh().empty or checks.is_staged():
        return contextlib.nullcontext()
    return jax.set_mesh(None)


def _run_in_stretches(
    chosen: Tiling, stretch: int, piece: Piece, advance: Callable[[float], object], count: int
) -> CellResult:
    def join(length: int, fields: slice) -> PyTree:
        parts = (result[fields] for result in results)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, 3)[:, :, :, :length], *parts)

    def fill_piece(leaf: np.ndarray) -> np.ndarray:
        for axis, size in enumerate(chosen.piece):
            leaf = leaf.repeat(size // leaf.shape[axis], axis)
        return leaf

    cell, progress, results = piece.cell, _programs.start_piece(chosen, piece), []
    if chosen.mesh is None:
        piece = jax.device_put(piece)  # once, and not in each call
    num_calls = -(-cell.num_windows // stretch)
    for _ in range(num_calls):
        progress, result = _programs.advance_piece(chosen, stretch, piece, progress)
        results.append(_to_host(result))
        advance(count / num_calls)
    state = jax.tree.map(fill_piece, _to_host(progress.state)) if cell.keep_states else None
    windows, rows = join(cell.num_windows, slice(0, 2)), join(cell.num_rounds, slice(2, 4))
    return CellResult(*windows, *rows, *results[-1][4:6], state)  # type: ignore[call-arg]


def _share_devices(shape: Shape, total: int) -> Shape:
    """Shares the devices among the three axes so that each has the fewest cells to run."""
    divisors = [count for count in range(total, 0, -1) if total % count == 0]
    layouts = [(a, total // a // c, c) for a in divisors for c in divisors if total % (a * c) == 0]
    return min(layouts, key=lambda counts: math.prod(np.ceil(np.divide(shape, counts))))


def _block(share: Shape, most_cells: float) -> Shape:
    """Fills the settings axis first: its cells have the same rows, and so the most in common."""
    block = [1, 1, 1]
    for axis in (1, 0, 2):
        longest = max(int(min(most_cells // math.prod(block), share[axis])), 1)
        block[axis] = math.ceil(share[axis] / math.ceil(share[axis] / longest))
    return tuple(block)


def _piece(grid: Grid, chosen: Tiling, corner: Shape) -> Piece:
    """A piece that overhangs the grid repeats its last cells."""

    def take(tree: PyTree, start: int, count: int) -> PyTree:
        indices = np.arange(start, start + count)
        return jax.tree.map(lambda leaf: leaf[np.minimum(indices, len(leaf) - 1)], tree)

    along = grid.seeds, grid.settings.swept, grid.sources
    inputs = tuple(map(take, along, corner, chosen.piece))
    return Piece(grid.cell, grid.settings.replace(swept=[]), inputs)


def _bytes_needed(grid: Grid, chosen: Tiling) -> int:
    """What the compiled piece needs on each device. The compilation is kept for the run."""
    piece = _piece(grid, chosen, (0, 0, 0))
    if checks.is_traced(piece):
        return 0
    if grid.stretch is None:
        lowered = _programs.run_piece.lower(chosen, piece)
    else:
        progress = jax.eval_shape(lambda: _programs.start_piece(chosen, piece))
        lowered = _programs.advance_piece.lower(chosen, grid.stretch, piece, progress)
    sizes = lowered.compile().memory_analysis()
    if sizes is None:
        return 0
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return held + sizes.temp_size_in_bytes


def _to_host(tree: PyTree) -> PyTree:
    def fetch(leaf: jax.Array) -> PyTree:
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return KeyData(fetch(jax.random.key_data(leaf)), str(jax.random.key_impl(leaf)))
        if checks.is_traced(leaf):
            return leaf
        if leaf.is_fully_addressable:
            return np.asarray(leaf)
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(fetch, tree)
