"""The compiled programs of a piece: its whole runs, or their start and a stretch of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from jboost._core.types import PyTree, Scalar
from jboost.simulate._cell import Cell, CellResult, CellState
from jboost.simulate._settings import Case, Settings

AXES = ("seed", "settings", "stream")

Shape: TypeAlias = tuple[int, ...]
# (cell, case, seed, source, carry) -> (carry, result), for one cell
Program: TypeAlias = Callable[[Cell, Case, Scalar, PyTree, PyTree], tuple[PyTree, PyTree]]


class Piece(NamedTuple):
    """A piece's cells. `inputs` holds its seeds, its swept leaves and its streams' sources."""

    cell: Cell
    settings: Settings
    inputs: tuple[PyTree, ...]


class Tiling(NamedTuple):
    """A piece is one block on each device of the mesh."""

    block: Shape
    mesh: Mesh | None

    @property
    def piece(self) -> Shape:
        counts = (1, 1, 1) if self.mesh is None else self.mesh.devices.shape
        return tuple(size * count for size, count in zip(self.block, counts, strict=True))


@functools.partial(jax.jit, static_argnums=0)
def run_piece(tiling: Tiling, piece: Piece) -> CellResult:
    def run(cell: Cell, case: Case, seed: Scalar, source: PyTree, _: None) -> PyTree:
        progress = cell.start(case, seed, source)
        progress, result = cell.advance(case, seed, source, progress, cell.num_windows)
        return None, result._replace(state=progress.state if cell.keep_states else None)

    return _on_devices(tiling, functools.partial(_over_block, tiling.block, run), piece, None)[1]


@functools.partial(jax.jit, static_argnums=0)
def start_piece(tiling: Tiling, piece: Piece) -> CellState:
    """Each leaf leads with the three axes, of length 1 in a block where the axis never affects it.

    So a round count, say, stays one number between calls, and a branch on it stays a branch.
    """

    def start(cell: Cell, case: Case, seed: Scalar, source: PyTree, _: None) -> PyTree:
        return None, cell.start(case, seed, source)

    def start_block(piece: Piece, _: None) -> PyTree:
        progress = _over_block(tiling.block, start, piece, None)[1]
        for axis, affected in _find_affected(tiling.block, piece).items():
            first = functools.partial(jax.lax.slice_in_dim, start_index=0, limit_index=1, axis=axis)
            progress = jax.tree.map(lambda x, it, f=first: x if it else f(x), progress, affected)
        return None, progress

    return _on_devices(tiling, start_block, piece, None)[1]


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=3)
def advance_piece(
    tiling: Tiling, num_windows: int, piece: Piece, progress: CellState
) -> tuple[CellState, CellResult]:
    advance = functools.partial(Cell.advance, num_windows=num_windows)
    block = functools.partial(_over_block, tiling.block, advance)
    return _on_devices(tiling, block, piece, progress)


def _find_affected(block: Shape, piece: Piece) -> dict[int, CellState]:
    """For each axis under `vmap`, whether it comes to affect each leaf of a run's progress."""
    axes, found = [axis for axis in (2, 1, 0) if block[axis] > 1], []

    @jax.custom_batching.custom_vmap
    def probe(progress: CellState, place: PyTree) -> PyTree:
        return place

    @probe.def_vmap
    def record(size: int, batched: list[PyTree], progress: CellState, place: PyTree) -> PyTree:
        found.append(batched[0])
        return probe(progress, place), batched[1]

    def run(cell: Cell, case: Case, seed: Scalar, source: PyTree, _: None) -> PyTree:
        progress = cell.advance(case, seed, source, cell.start(case, seed, source), 2)[0]
        return None, probe(progress, [jax.lax.axis_index(f"block {axis}") for axis in axes])

    if axes:
        jax.eval_shape(lambda: _over_block(block, run, piece, None))
    return dict(zip(axes, found, strict=True))


def _on_devices(
    tiling: Tiling, function: Callable[[Piece, PyTree], PyTree], piece: Piece, carry: PyTree
) -> PyTree:
    if tiling.mesh is not None:
        whole, cells = PartitionSpec(), PartitionSpec(*AXES)
        specs = Piece(whole, whole, tuple(map(PartitionSpec, AXES))), cells  # type: ignore[arg-type]
        function = jax.shard_map(
            function, mesh=tiling.mesh, in_specs=specs, out_specs=cells, check_vma=False
        )
    return function(piece, carry)


def _over_block(block: Shape, program: Program, piece: Piece, carry: PyTree) -> PyTree:
    """One `vmap` for each axis, so that what an axis does not affect is computed once along it."""

    def one_cell(inputs: tuple[PyTree, ...], leaves: list[jax.Array]) -> PyTree:
        seed, swept, source = inputs
        case, before = piece.settings.case(swept), jax.tree.unflatten(structure, leaves)
        after, result = program(piece.cell, case, seed, source, before)
        return jax.tree.leaves(after), result

    (leaves, structure), mapped = jax.tree.flatten(carry), one_cell
    for axis in (2, 1, 0):
        mapped = functools.partial(_over_axis, mapped, axis, block[axis])
    leaves, result = mapped(piece.inputs, leaves)
    return jax.tree.unflatten(structure, leaves), result


def _over_axis(
    function: Callable[..., PyTree], axis: int, size: int, inputs: PyTree, leaves: list[jax.Array]
) -> PyTree:
    """A size of 1 avoids `vmap`, since that makes a `cond` run both arms."""
    carried = [0 if len(leaf) > 1 else None for leaf in leaves]
    leaves = [leaf if len(leaf) > 1 else leaf[0] for leaf in leaves]
    if size > 1:
        in_axes = tuple(0 if index == axis else None for index in range(3)), carried
        mapped = jax.vmap(function, in_axes, (carried, 0), f"block {axis}", axis_size=size)
        leaves, result = mapped(inputs, leaves)
    else:
        only = jax.tree.map(lambda leaf: leaf[0], inputs[axis])
        leaves, result = function((*inputs[:axis], only, *inputs[axis + 1 :]), leaves)
        result = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)
    return [x if at == 0 else x[None] for x, at in zip(leaves, carried, strict=True)], result
