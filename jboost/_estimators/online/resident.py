"""Keeps an algorithm's state on the device, and updates it in place."""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.types import Algorithm, ArrayLike, PyTree, State
from jboost._estimators.online.packing import Packing, host_copy, packing_of
from jboost._estimators.records import Record
from jboost._kernels import inline, loop, options, programs
from jboost._kernels.programs import Compiled, Program
from jboost.learners import rows_late
from jboost.run import upkeep

# A step takes a row, and returns the next state and a result. A question takes rows and integers.
Step: TypeAlias = Callable[[Algorithm, State, jax.Array], tuple[State, jax.Array]]
Question: TypeAlias = Callable[[Algorithm, State, jax.Array, jax.Array], jax.Array]
_Packings: TypeAlias = tuple[Packing, Packing]  # of the algorithm and of its state

_SPAN = 2**16  # two row numbers share one argument, since each argument takes microseconds


class Resident(Record):
    """An algorithm and the only reference to its state, whose buffers each `play` reuses.

    Both are kept packed, because flattening them takes longer than a round does.
    """

    algorithm: Algorithm
    packings: _Packings
    arrays: list[ArrayLike]  # the state
    settings: list[jax.Array] | None  # `None` until the first call moves all to the device
    dtype: type  # the precision in which it began, and goes on

    @classmethod
    def start(cls, algorithm: Algorithm, seed: int, *context_shape: int) -> Self:
        return cls.of(algorithm, _init(algorithm, np.uint32(seed), np.zeros(context_shape)))

    @classmethod
    def of(cls, algorithm: Algorithm, state: State) -> Self:
        algorithm = jax.tree.map(host_copy, algorithm)
        packings = packing_of(algorithm), packing_of(state)
        is_wide = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(state))
        arrays = packings[1].pack(jax.tree.map(host_copy, state), np)
        return cls(algorithm, packings, arrays, None, np.float64 if is_wide else np.float32)

    def change(self, **settings: object) -> None:
        """Changes numbers of the algorithm, and keeps its state."""
        self.algorithm = jax.tree.map(host_copy, self.algorithm.replace(**settings))
        self.settings = None

    def state(self) -> State:
        """A copy: the state is overwritten in place, so it may share memory with nothing."""
        return self.packings[1].unpack([host_copy(array) for array in self.arrays])

    def play(self, step: Step, table: np.ndarray, count: int) -> np.ndarray:
        """Takes a step on each of the first `count` rows, and returns the results.

        Tables of one shape share a program. Call it inside a job.
        """
        if jax.enable_x64.value != (is_wide := self.dtype is np.float64):
            return jax.enable_x64(is_wide)(self.play)(step, table, count)
        rounds = self._compiled(step, table) or self._prepare(step, table)
        start, parts = 0, []
        while start < count:
            span = np.uint32(start * _SPAN + count)
            self.arrays, output = rounds(self._on_device(), self.arrays, table, span)
            results, stop, is_due = self.read(output)
            parts.append(results[start:stop])
            if is_due:
                self._tend()
            start = stop
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @staticmethod
    def read(output: jax.Array) -> tuple[np.ndarray, int, bool]:
        """The rows' results, the first row that was not played, and whether upkeep is due."""
        array = np.asarray(output)
        return array, int(array[-2:].item(0)), array.item(-1) > 0

    def ask(
        self, question: Question, rows: np.ndarray, *integers: int, as_kernel: bool = True
    ) -> np.ndarray:
        """Computes something from the state, which it leaves as it is."""
        if jax.enable_x64.value != (is_wide := self.dtype is np.float64):
            return jax.enable_x64(is_wide)(self.ask)(question, rows, *integers, as_kernel=as_kernel)
        arguments = self._on_device(), self.arrays, rows, np.array(integers, np.uint32)
        if (key := (question, rows.shape)) not in self._programs:
            program = _asking(self.packings, question, as_kernel)
            with jax.set_mesh(None):  # the caller's has other devices
                self._programs[key] = program.compile(*arguments)
        return np.asarray(self._programs[key](*arguments))

    def _tend(self) -> None:
        """Does all the upkeep that is due, with the program that `run` has for it."""
        state, is_due = self._moved(self.packings[1].opened(self.arrays)), True
        while is_due:
            state = self._programs["upkeep"](state)
            is_due = bool(upkeep.is_due(self.algorithm, state))
        self.arrays = self._moved(self.packings[1].pack(state, np))

    def _compiled(self, step: Step, table: np.ndarray) -> Compiled | None:
        return self._programs.get((step, table.shape, rows_late()))

    def _prepare(self, step: Step, table: np.ndarray) -> Compiled:
        """On a CPU, upkeep is a program apart, which another thread compiles meanwhile."""
        arguments = self._on_device(), self.arrays
        state = self._moved(self.packings[1].opened(self.arrays))
        if is_apart := programs.is_on_one_cpu(arguments) and upkeep.applies(self.algorithm, state):
            self._programs["upkeep"] = upkeep.prepare(self.algorithm, state)
        rounds = _playing(self.packings, step, is_apart).compile(*arguments, table, np.uint32(0))
        return self._programs.setdefault((step, table.shape, rows_late()), rounds)

    def _on_device(self) -> list[jax.Array]:
        """Loading touches no device, so that a forked worker gets as far as its clear error."""
        if self.settings is None:
            settings = self.packings[0].pack(self.algorithm, np)
            self.arrays, self.settings = self._moved((self.arrays, settings))
        return self.settings  # type: ignore[return-value]

    def _moved(self, tree: PyTree) -> PyTree:
        return jax.device_put(tree, self._device)

    @functools.cached_property
    def _device(self) -> Any:
        return inline.device()

    @functools.cached_property
    def _programs(self) -> dict[object, Any]:
        return {}

    def __sizeof__(self) -> int:
        """Counts the memory on the device, which Python cannot see."""
        on_device = (array.nbytes for array in self.arrays if isinstance(array, jax.Array))
        return super().__sizeof__() + sum(on_device)

    def saved(self) -> dict[str, PyTree]:
        return {"algorithm": self.algorithm, "state": self.state()}

    @classmethod
    def restore(cls, algorithm: Algorithm, state: State) -> Self:
        return cls.of(algorithm, state)


@functools.partial(Program, as_kernel=False, tuning=options.QUICK_COMPILE)
def _init(algorithm: Algorithm, seed: jax.Array, context: jax.Array) -> State:
    return algorithm.init(jax.random.key(seed), context)


def _unpacked(packings: _Packings, settings: list, arrays: list) -> tuple[Algorithm, State]:
    return packings[0].unpack(settings), packings[1].unpack(arrays)


@functools.cache
def _playing(packings: _Packings, step: Step, has_upkeep: bool) -> Program:
    def play_rounds(settings: list, arrays: list, table: jax.Array, span: jax.Array) -> PyTree:
        """Plays from one row to another, but stops if upkeep falls due."""
        algorithm, state = _unpacked(packings, settings, arrays)
        start, stop = divmod(span, np.uint32(_SPAN))

        def is_due(state: State) -> ArrayLike:
            return has_upkeep and upkeep.is_due(algorithm, state)

        with upkeep.postponed(has_upkeep):
            play = functools.partial(step, algorithm)
            state, results, stop = loop.play_rounds(play, state, table, start, stop, is_due)
        status = [jnp.full_like(results[:1], value, float) for value in (stop, is_due(state))]
        return packings[1].pack(state, jnp), jnp.concatenate([results.astype(float), *status])

    return Program(play_rounds, donate_argnums=(1,))


@functools.cache
def _asking(packings: _Packings, question: Question, as_kernel: bool) -> Program:
    def ask(settings: list, arrays: list, rows: jax.Array, integers: jax.Array) -> jax.Array:
        return question(*_unpacked(packings, settings, arrays), rows, integers)

    return Program(ask, as_kernel=as_kernel)
