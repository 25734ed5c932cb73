"""Chooses the size of a job's pieces and stretches, and how many run at once. Compiles them."""

import math
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh

from jboost._core import memory
from jboost._core.types import PyTree
from jboost._kernels import cores
from jboost._kernels.programs import Compiled
from jboost.simulate import _programs, _tally
from jboost.simulate._jobs import Job
from jboost.simulate._programs import AXES, Shape, Tiling

# On a CPU, `vmap` pays only for small states, whose rounds are too short to vectorise alone.
# By about a hundred cells the cost of each round is spread thin, and wider batches were slower.
_LARGEST_BATCHED_STATE, _SMALLEST_CPU_BATCH, _LARGEST_CPU_BATCH = 2**13, 8, 128
_LARGEST_SHARING_PIECE = 2**26  # bytes; XLA shares the work of a larger one among the cores itself
# A stretch is long enough to hide the call from Python, and short enough for a prompt Ctrl-C.
_ROUNDS_OF_ALL_CELLS, _FEWEST_ROUNDS, _MOST_ROUNDS = 2**15, 256, 2048
_STATE_BYTES_A_STRETCH = 2**32  # over all its rounds, as a measure of their work
_ROW_BYTES_ON_CPU = 2**22
_MOST_TRACED_ROUNDS = 2**14  # a gradient through several stretches plays each once more
_measured: weakref.WeakKeyDictionary[jax.stages.Compiled, int] = weakref.WeakKeyDictionary()


class Schedule(NamedTuple):
    job: Job  # with its cell's capacity set
    tiling: Tiling
    start: Compiled | None = None  # None under a user's transformation
    advance: Compiled | None = None
    num_workers: int = 1


def prepare(
    job: Job,
    shape: Shape,
    devices: Sequence[jax.Device] | None,
    max_bytes: float | None,
    is_traced: bool,
) -> Callable[[], Schedule]:
    """Starts to compile for a grid of this shape. Returns a function that waits for the schedule.

    Pieces are the largest that fit, judged first by their arrays and then by the compiler.
    """
    local = [one for one in devices or () if one.process_index == jax.process_index()]
    device = local[0] if local else memory.device_for((job.cell, job.settings))
    on_cpu = device.platform == "cpu"
    if max_bytes is None:  # CPU devices all draw on the host's memory
        max_bytes = memory.device_bytes(device) / 2 / (max(len(local), 1) if on_cpu else 1)
    counts, mesh = _share_devices(shape, len(devices or [device])), None
    if devices is not None:
        mesh = Mesh(np.reshape(devices, counts), AXES, axis_types=(AxisType.Auto,) * 3)
    share = tuple(-(-size // count) for size, count in zip(shape, counts, strict=True))
    num_cores = cores.count() if on_cpu and mesh is None and not is_traced else 1

    shapes, batch_size = job.shapes(), job.cell.batch_size
    state_bytes = max(memory.size_in_bytes(shapes.progress), 1)
    round_bytes = memory.size_in_bytes(shapes.row) * batch_size
    round_bytes += memory.size_in_bytes((shapes.result[:4], shapes.action))
    kept_bytes = _tally.bytes_of_a_run(job) if on_cpu else 0
    _refuse_unless_fits(kept_bytes, max_bytes)
    most_cells = max_bytes // (2 * state_bytes + round_bytes + kept_bytes)
    if on_cpu:
        batch = min(_LARGEST_CPU_BATCH, -(-math.prod(share) // num_cores))
        is_batched = state_bytes <= _LARGEST_BATCHED_STATE and batch >= _SMALLEST_CPU_BATCH
        most_cells = min(most_cells, batch) if is_batched else 1
    if "rbg" in job.cell.feed.generator:  # under `vmap` it draws from the first key only
        most_cells = 1

    def attempt(most_cells: float, most_rounds: float) -> Callable[[], Schedule]:
        tiling = Tiling(_block(share, most_cells), mesh)
        cells = math.prod(tiling.block)
        row_room = min(max_bytes / 4, _ROW_BYTES_ON_CPU if on_cpu and not is_traced else math.inf)
        most_rounds = min(most_rounds, row_room / (cells * round_bytes))
        if is_traced:
            return lambda: Schedule(_with_even_stretches(job, most_rounds), tiling)
        enough = _ROUNDS_OF_ALL_CELLS / cells if on_cpu else 0
        enough = np.clip(enough, _FEWEST_ROUNDS, _MOST_ROUNDS)
        most_rounds = min(most_rounds, enough, _STATE_BYTES_A_STRETCH / state_bytes)
        rounds = 2 ** int(math.log2(max(most_rounds, 1)))
        cell = job.cell.replace(
            capacity=rounds * batch_size,
            stops_early=on_cpu,
            pauses_for_upkeep=on_cpu and cells == 1 and mesh is None,
        )
        sized = job._replace(cell=cell)
        if mesh is None:  # once, and not in each call
            cell, fixed = jax.device_put((cell, job.settings.fixed))
            sized = job._replace(cell=cell, settings=job.settings.replace(fixed=fixed))
        piece = sized.piece(tiling, (np.zeros(1, int),) * 3, sized.stretch(0, 1))
        pending = _programs.START.start(piece)
        progress = jax.eval_shape(_programs.start_piece, piece)
        advancing = _programs.ADVANCE.start(piece, progress)

        def finish() -> Schedule:
            start, advance = pending(), advancing()
            needed = _bytes_needed(advance, piece, progress)
            if (total := needed + cells * kept_bytes) > max_bytes:
                if cells == rounds == 1:
                    _refuse_unless_fits(total, max_bytes)
                share_left = min(max_bytes / total, 0.5)
                return attempt(cells * share_left, rounds * share_left)()
            programs = start.function, advance.function
            shares = num_cores > 1 and needed <= _LARGEST_SHARING_PIECE
            shares = shares and all(isinstance(one, jax.stages.Compiled) for one in programs)
            shares = shares and all(map(cores.can_share, programs))
            num_workers = int(min(num_cores, max_bytes // max(total, 1))) if shares else 1
            return Schedule(sized, tiling, start, advance, num_workers)

        return finish

    return attempt(most_cells, _MOST_TRACED_ROUNDS)


def _with_even_stretches(job: Job, most_rounds: float) -> Job:
    """A traced loop plays its padding too, so there should be little of it."""
    batch_size = job.cell.batch_size
    rounds = -(-job.num_rounds // batch_size)
    rounds = -(-rounds // math.ceil(rounds / max(most_rounds, 1)))
    return job._replace(cell=job.cell.replace(capacity=rounds * batch_size))


def _refuse_unless_fits(needed: int, max_bytes: float) -> None:
    if needed > max_bytes:
        raise MemoryError(
            f"one run needs {needed:,} bytes and max_bytes is {max_bytes:,.0f}: raise it, pass "
            "keep_trace=False, or lower num_learners"
        )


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


def _bytes_needed(program: Compiled, *arguments: PyTree) -> int:
    """What a compiled program needs on each device. JAX keeps a compilation for the call."""
    compiled = program.function
    if not isinstance(compiled, jax.stages.Compiled):
        compiled = compiled.lower(*arguments).compile()
    if compiled not in _measured:  # asking takes longer than a small grid
        sizes = compiled.memory_analysis()
        _measured[compiled] = (
            0
            if sizes is None
            else (
                sizes.argument_size_in_bytes
                + sizes.output_size_in_bytes
                - sizes.alias_size_in_bytes
                + sizes.temp_size_in_bytes
            )
        )
    return _measured[compiled]
