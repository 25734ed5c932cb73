"""Chooses the size of a job's pieces and stretches, and how many run at once. Compiles them."""

import math
import weakref
from collections.abc import Sequence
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

# On a CPU, `vmap` pays if it vectorises a round that is too short for that alone. Where rounds are
# not one kernel, it also spreads the cost of starting each operation, if many states stay cached.
_TINY_STATE, _CACHE = 2**11, 2**21  # bytes
_SMALLEST_CACHED_BATCH, _LARGEST_CPU_BATCH = 8, 128  # wider batches measured slower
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


class Scheduler:
    """Finds the largest pieces that fit, judged first by their arrays and then by the compiler.

    It starts to compile when it is made, for a grid of this shape, and `schedule` waits for that.
    """

    def __init__(
        self,
        job: Job,
        shape: Shape,
        devices: Sequence[jax.Device] | None,
        max_bytes: float | None,
        is_traced: bool = False,
    ) -> None:
        local = [one for one in devices or () if one.process_index == jax.process_index()]
        device = local[0] if local else memory.device_for((job.cell, job.settings))
        self._job, self._is_traced, self._on_cpu = job, is_traced, device.platform == "cpu"
        sharers = max(len(local), 1) if self._on_cpu else 1  # of the host's memory
        self._max_bytes = max_bytes or memory.device_bytes(device) / 2 / sharers
        counts, self._mesh = _share_devices(shape, len(devices or [device])), None
        if devices is not None:
            self._mesh = Mesh(np.reshape(devices, counts), AXES, axis_types=(AxisType.Auto,) * 3)
        self._share = tuple(-(-size // count) for size, count in zip(shape, counts, strict=True))
        self._is_own_cpu = self._on_cpu and devices is None and not is_traced
        self._num_cores = cores.count() if self._is_own_cpu else 1

        shapes = job.shapes()
        self._state_bytes = max(memory.size_in_bytes(shapes.progress), 1)
        self._round_bytes = memory.size_in_bytes(shapes.row) * job.cell.batch_size
        self._round_bytes += memory.size_in_bytes((shapes.result[:4], shapes.action))
        self._kept_bytes = _tally.bytes_of_a_run(job) if self._on_cpu else 0
        _refuse_unless_fits(self._kept_bytes, self._max_bytes)
        cell_bytes = 2 * self._state_bytes + self._round_bytes + self._kept_bytes
        self._begin(self._max_bytes // cell_bytes, _MOST_TRACED_ROUNDS)

    def schedule(self) -> Schedule:
        if self._is_traced:
            return Schedule(self._sized, self._tiling)
        start, advance = (wait() for wait in self._compiling)
        cells, needed = math.prod(self._tiling.block), _bytes_needed(advance, *self._example)
        if (total := needed + cells * self._kept_bytes) > self._max_bytes:
            rounds = self._sized.cell.capacity // self._job.cell.batch_size
            if cells == rounds == 1:
                _refuse_unless_fits(total, self._max_bytes)
            share = min(self._max_bytes / total, 0.5)
            self._begin(cells * share, rounds * share)
            return self.schedule()
        num_workers = int(min(self._num_cores, self._max_bytes // max(total, 1)))
        if num_workers > 1 and (
            needed > _LARGEST_SHARING_PIECE or not all(map(cores.can_share, (start, advance)))
        ):
            num_workers = 1
        return Schedule(self._sized, self._tiling, start, advance, num_workers)

    def _begin(self, most_cells: float, most_rounds: float) -> None:
        job, (block, is_one_run) = self._job, self._block(most_cells)
        self._tiling, cells = Tiling(block, self._mesh), math.prod(block)
        most_rounds = min(most_rounds, self._max_bytes / 4 / (cells * self._round_bytes))
        if self._is_traced:
            self._sized = _with_even_stretches(job, most_rounds)
            return
        enough = _FEWEST_ROUNDS
        if self._on_cpu:
            enough = min(max(_ROUNDS_OF_ALL_CELLS // cells, enough), _MOST_ROUNDS)
            enough = min(enough, _ROW_BYTES_ON_CPU // (cells * self._round_bytes))
        most_rounds = min(most_rounds, enough, _STATE_BYTES_A_STRETCH / self._state_bytes)
        cell = job.cell.replace(
            capacity=2 ** int(math.log2(max(most_rounds, 1))) * job.cell.batch_size,
            stops_early=self._on_cpu,
            pauses_for_upkeep=self._is_own_cpu and is_one_run,
        )
        fixed = job.settings.fixed
        if self._mesh is None:  # once, and not in each call
            cell, fixed = jax.device_put((cell, fixed))
        self._sized = job = job._replace(cell=cell, settings=job.settings.replace(fixed=fixed))
        piece = job.piece(self._tiling, (np.zeros(1, int),) * 3, job.stretch(0, 1))
        starting = _programs.START.start(piece)
        shapes = jax.eval_shape(_programs.start_piece, piece)  # with no devices, under a mesh
        self._example = piece, jax.tree.map(lambda x: x.update(sharding=None), shapes)
        advance = _programs.ADVANCE if self._mesh is None else _programs.ADVANCE_ON_MESH
        self._compiling = starting, advance.start(*self._example)

    def _block(self, most_cells: float) -> tuple[Shape, bool]:
        """The cells under `vmap`, and whether they amount to one run."""
        seeds, *others = self._share
        if "rbg" in self._job.cell.feed.generator:  # under `vmap` it draws from the first key only
            return (1, 1, 1), True
        repeats = 1
        if self._on_cpu and seeds > 1 and self._job.ignores_seeds():  # one run serves them all
            repeats, seeds = _fill((seeds, 1, 1), min(most_cells, _LARGEST_CPU_BATCH))[0], 1
        most_cells //= repeats
        if self._on_cpu:
            most_cells = min(most_cells, self._cpu_batch(seeds * math.prod(others)))
        block = _fill((seeds, *others), most_cells)
        return (repeats * block[0], *block[1:]), math.prod(block) == 1

    def _cpu_batch(self, num_runs: int) -> int:
        cached = min(_CACHE // self._state_bytes, _LARGEST_CPU_BATCH)
        batch = min(cached, -(-num_runs // self._num_cores))
        if self._state_bytes <= _TINY_STATE or batch == 1:
            return batch
        if cached < _SMALLEST_CACHED_BATCH:
            return 1
        return 1 if self._is_own_cpu and cores.suits_one_kernel(self._job.one_round()) else batch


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


def _fill(share: Shape, most_cells: float) -> Shape:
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
