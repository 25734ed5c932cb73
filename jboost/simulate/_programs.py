"""The compiled programs of a piece: the start of its runs, a stretch of them, or all in one."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from jboost._core.struct import Struct, static
from jboost._core.types import PyTree, Scalar
from jboost._kernels import options
from jboost._kernels.programs import Program
from jboost.simulate._cell import Cell, CellResult, Progress, Stretch
from jboost.simulate._settings import Case, Settings

AXES = ("seed", "settings", "stream")

Shape: TypeAlias = tuple[int, ...]
# (cell, case, seed, source, carry, stretch) -> (carry, result), for one cell
CellProgram: TypeAlias = Callable[..., tuple[PyTree, PyTree]]


class Tiling(NamedTuple):
    """A piece is one block on each device of the mesh."""

    block: Shape
    mesh: Mesh | None

    @property
    def piece(self) -> Shape:
        counts = (1, 1, 1) if self.mesh is None else self.mesh.devices.shape
        return tuple(size * count for size, count in zip(self.block, counts, strict=True))


class Piece(Struct):
    """A piece's cells. `inputs` holds its seeds, its swept leaves and its streams' sources."""

    cell: Cell
    settings: Settings
    inputs: tuple[PyTree, ...]
    stretch: Stretch
    tiling: Tiling = static()


def start_piece(piece: Piece) -> Progress:
    """Each leaf leads with the three axes, of length 1 in a block where the axis never affects it.

    So a round count, say, stays one number between calls, and a branch on it stays a branch.
    """

    def start(cell: Cell, case: Case, seed: Scalar, source: PyTree, *_: PyTree) -> PyTree:
        return None, cell.start(case, seed, source)

    def start_block(piece: Piece, _: None) -> PyTree:
        progress = _over_block(start, piece, None)[1]
        for axis, affected in _find_affected(piece).items():
            first = functools.partial(jax.lax.slice_in_dim, start_index=0, limit_index=1, axis=axis)
            progress = jax.tree.map(lambda x, it, f=first: x if it else f(x), progress, affected)
        return None, progress

    return _on_devices(start_block, piece, None)[1]


def advance_piece(piece: Piece, progress: Progress) -> tuple[Progress, CellResult]:
    return _on_devices(functools.partial(_over_block, Cell.advance), piece, progress)


START = Program(start_piece, as_kernel=False, tuning=options.QUICK_COMPILE)
ADVANCE = Program(advance_piece, donate_argnums=(1,))
ADVANCE_ON_MESH = Program(advance_piece, donate_argnums=(1,), as_kernel=False)


@jax.jit
def run_piece(piece: Piece) -> CellResult:
    """Whole runs, under a user's transformation. The stretches, and their results, are stacked."""

    def run(
        cell: Cell, case: Case, seed: Scalar, source: PyTree, _: None, stretches: Stretch
    ) -> PyTree:
        source = jax.tree.map(jnp.asarray, source)

        def advance(progress: Progress, stretch: Stretch) -> tuple[Progress, CellResult]:
            rows = cell.feed.part(source, stretch.first + jnp.arange(cell.capacity, dtype="int32"))
            return cell.advance(case, seed, rows, progress, stretch)

        if len(stretches.first) > 1:
            advance = jax.checkpoint(advance, prevent_cse=False)
        progress, result = jax.lax.scan(advance, cell.start(case, seed, source), stretches)
        return None, result._replace(state=progress.carry.state if cell.keep_states else None)

    return _on_devices(functools.partial(_over_block, run), piece, None)[1]


def _find_affected(piece: Piece) -> dict[int, Progress]:
    """For each axis under `vmap`, whether it comes to affect each leaf of a run's progress."""
    axes, found = [axis for axis in (2, 1, 0) if piece.tiling.block[axis] > 1], []

    @jax.custom_batching.custom_vmap
    def probe(progress: Progress, place: PyTree) -> PyTree:
        return place

    @probe.def_vmap
    def record(size: int, batched: list[PyTree], progress: Progress, place: PyTree) -> PyTree:
        found.append(batched[0])
        return probe(progress, place), batched[1]

    def run(
        cell: Cell, case: Case, seed: Scalar, source: PyTree, _: None, stretch: Stretch
    ) -> PyTree:
        progress = cell.advance(case, seed, source, cell.start(case, seed, source), stretch)[0]
        return None, probe(progress, [jax.lax.axis_index(f"block {axis}") for axis in axes])

    if axes:
        jax.eval_shape(lambda: _over_block(run, piece, None))
    return dict(zip(axes, found, strict=True))


def _on_devices(function: Callable[[Piece, PyTree], PyTree], piece: Piece, carry: PyTree) -> PyTree:
    if piece.tiling.mesh is not None:
        whole, cells = PartitionSpec(), PartitionSpec(*AXES)
        specs = Piece(whole, whole, tuple(map(PartitionSpec, AXES)), whole, piece.tiling), cells  # type: ignore[arg-type]
        function = jax.shard_map(
            function, mesh=piece.tiling.mesh, in_specs=specs, out_specs=cells, check_vma=False
        )
    return function(piece, carry)


def _over_block(program: CellProgram, piece: Piece, carry: PyTree) -> PyTree:
    """One `vmap` for each axis, so that what an axis does not affect is computed once along it."""

    def one_cell(inputs: tuple[PyTree, ...], leaves: list[jax.Array]) -> PyTree:
        seed, swept, source = inputs
        case, before = piece.settings.case(swept), jax.tree.unflatten(structure, leaves)
        after, result = program(piece.cell, case, seed, source, before, piece.stretch)
        return jax.tree.leaves(after), result

    (leaves, structure), mapped = jax.tree.flatten(carry), one_cell
    for axis in (2, 1, 0):
        mapped = functools.partial(_over_axis, mapped, axis, piece.tiling.block[axis])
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
