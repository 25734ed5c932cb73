"""Cuts the grid into equal pieces, spreads each over the devices, and runs them in turn."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from jboost import _checks, _memory
from jboost._types import PyTree
from jboost.simulate._cell import Cell, CellResult
from jboost.simulate._settings import Settings

_AXES = ("seed", "settings", "stream")
# On a CPU, batching pays only if many states fit in the cache. Otherwise a loop is faster.
# By about a hundred cells the cost of each call is spread thin, and wider batches measured slower.
_CPU_BATCH_BYTES, _SMALLEST_CPU_BATCH, _LARGEST_CPU_BATCH = 2**21, 8, 128

Shape = tuple[int, ...]


class Grid(NamedTuple):
    """Seeds × settings × streams."""

    cell: Cell
    settings: Settings
    seeds: np.ndarray
    sources: PyTree
    shape: Shape


class Tiling(NamedTuple):
    """A piece is one block on each device of the mesh."""

    block: Shape
    mesh: Mesh | None

    @property
    def piece(self) -> Shape:
        counts = (1, 1, 1) if self.mesh is None else self.mesh.devices.shape
        return tuple(size * count for size, count in zip(self.block, counts, strict=True))


def plan(grid: Grid, devices: Sequence[jax.Device] | None, max_bytes: float | None) -> Tiling:
    """The largest pieces that fit, judged first by the state's size and then by the compiler."""
    device = jax.local_devices()[0] if devices is None else devices[0]
    on_cpu = device.platform == "cpu"
    if max_bytes is None:  # CPU devices all draw on the host's memory
        max_bytes = _memory.device_bytes() / 2 / (jax.local_device_count() if on_cpu else 1)
    counts, mesh = _share_devices(grid.shape, len(devices or [device])), None
    if devices is not None:
        mesh = Mesh(np.reshape(devices, counts), _AXES, axis_types=(AxisType.Auto,) * 3)
    share = tuple(-(-size // count) for size, count in zip(grid.shape, counts, strict=True))

    source = jax.tree.map(lambda leaf: leaf[0], grid.sources)
    state = jax.eval_shape(grid.cell.start, grid.settings.first(), grid.seeds[0], source)
    state_bytes = max(_memory.size_in_bytes(state), 1)
    most_cells = max_bytes / 2 // state_bytes
    if on_cpu:
        cached = min(_CPU_BATCH_BYTES // state_bytes, _LARGEST_CPU_BATCH)
        most_cells = min(most_cells, cached) if cached >= _SMALLEST_CPU_BATCH else 1
    while True:
        chosen = Tiling(_block(share, most_cells), mesh)
        needed = _bytes_needed(_arguments(grid, chosen, (0, 0, 0)))
        if needed <= max_bytes:
            return chosen
        if math.prod(chosen.block) == 1:
            raise MemoryError(
                f"one run needs {needed:,} bytes and max_bytes is {max_bytes:,.0f}: raise it, pass "
                "keep_trace=False, make the streams functions, or lower num_learners"
            )
        most_cells = int(math.prod(chosen.block) * min(max_bytes / needed, 0.5))


def run_pieces(grid: Grid, chosen: Tiling) -> Iterator[tuple[tuple[slice, ...], CellResult]]:
    """Yields each piece's place in the grid and its outcome, on the host of every process."""
    starts = (range(0, size, step) for size, step in zip(grid.shape, chosen.piece, strict=True))
    for corner in itertools.product(*starts):
        place = tuple(
            slice(start, min(start + step, size))
            for start, step, size in zip(corner, chosen.piece, grid.shape, strict=True)
        )
        outcome = jax.tree.map(_to_host, _run_piece(*_arguments(grid, chosen, corner)))
        unpadded = tuple(slice(part.stop - part.start) for part in place)
        yield place, jax.tree.map(lambda leaf, index=unpadded: leaf[index], outcome)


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


def _arguments(grid: Grid, chosen: Tiling, corner: Shape) -> tuple[Any, ...]:
    """`_run_piece`'s arguments. A piece that overhangs the grid repeats its last cells."""

    def take(tree: PyTree, start: int, count: int) -> PyTree:
        indices = np.arange(start, start + count)
        return jax.tree.map(lambda leaf: leaf[np.minimum(indices, len(leaf) - 1)], tree)

    along = grid.seeds, grid.settings.swept, grid.sources
    inputs = tuple(map(take, along, corner, chosen.piece))
    return grid.cell, grid.settings.replace(swept=[]), inputs, chosen


def _bytes_needed(arguments: tuple[Any, ...]) -> int:
    """What the compiled piece needs on each device. The compilation is kept for the run."""
    if _checks.is_traced(arguments):
        return 0
    sizes = _run_piece.lower(*arguments).compile().memory_analysis()
    if sizes is None:
        return 0
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


@functools.partial(jax.jit, static_argnums=3)
def _run_piece(cell: Cell, settings: Settings, inputs: PyTree, chosen: Tiling) -> CellResult:
    def run_block(cell: Cell, settings: Settings, inputs: PyTree) -> CellResult:
        def run(seed: jax.Array, swept: PyTree, source: PyTree) -> CellResult:
            return cell.run(settings.algorithm(swept), seed, source)

        # One vmap for each axis, so that what an axis does not affect is computed once along it.
        mapped: Any = run
        for axis in (2, 1, 0):
            mapped = _map_over(mapped, axis, chosen.block[axis])
        return mapped(*inputs)

    if chosen.mesh is None:
        return run_block(cell, settings, inputs)
    return jax.shard_map(
        run_block,
        mesh=chosen.mesh,
        in_specs=(PartitionSpec(), PartitionSpec(), tuple(map(PartitionSpec, _AXES))),
        out_specs=PartitionSpec(*_AXES),
        check_vma=False,
    )(cell, settings, inputs)


def _map_over(function: Any, position: int, size: int) -> PyTree:
    """`vmap` over one argument. A size of 1 avoids it, since it makes a `cond` run both arms."""
    if size > 1:
        in_axes = tuple(0 if index == position else None for index in range(3))
        return jax.vmap(function, in_axes, axis_size=size)

    def once(*arguments: Any) -> PyTree:
        only = jax.tree.map(lambda leaf: leaf[0], arguments[position])
        result = function(*arguments[:position], only, *arguments[position + 1 :])
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)

    return once


def _to_host(leaf: jax.Array) -> PyTree:
    if _checks.is_traced(leaf):
        return leaf
    if leaf.is_fully_addressable:
        return np.asarray(leaf)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(leaf, tiled=True)
