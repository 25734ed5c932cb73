"""Compiles the programs that jboost calls itself, each as one kernel where that works."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax

from jboost._core import checks, memory
from jboost._core.types import Jaxpr, PyTree
from jboost._kernels import native, options


class Compiled(NamedTuple):
    """A program for arguments of one layout."""

    function: Any  # a `jax.stages.Compiled`, except for traced arguments or several devices
    is_kernel: bool

    @property
    def is_compiled(self) -> bool:
        """If so, its results are never traced."""
        return isinstance(self.function, jax.stages.Compiled)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)


_Attempt: TypeAlias = Callable[[], Compiled]


class Program:
    """`jax.jit` with compiler options, which only an outermost call can have.

    What is static goes in the static fields of a `Struct`. A caller in a hurry keeps the result
    of `compile`, since finding it again takes longer than a light round.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        donate_argnums: tuple[int, ...] = (),
        as_kernel: bool = True,
        tuning: options.Options = (),
    ) -> None:
        self._function, self._donated = function, donate_argnums
        self._as_kernel, self._tuning = as_kernel, tuning
        self._plain = jax.jit(function, donate_argnums=donate_argnums)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.compile(*arguments)(*arguments)

    def compile(self, *arguments: PyTree) -> Compiled:
        """The arguments may be shapes."""
        return self.start(*arguments, in_background=False)()

    def start(self, *arguments: PyTree, in_background: bool = True) -> Callable[[], Compiled]:
        """Lets another thread compile. Returns a function that waits for the result."""
        is_traced = checks.is_traced(arguments) or checks.is_staged()
        if not is_traced and not jax.config.jax_disable_jit and is_on_one_cpu(arguments):  # type: ignore[attr-defined]
            traced = self._plain.trace(*arguments)
            # What the function closes over may be traced, and is then a further input.
            if len(traced.jaxpr.in_avals) == len(jax.tree.leaves(arguments)):
                as_kernel = self._as_kernel and native.is_enabled()
                jobs = _jobs.setdefault(traced.jaxpr, {})
                job = jobs.setdefault((self, as_kernel, _placement(arguments)), _Job())
                job.begin(lambda: self._attempts(traced, arguments, as_kernel), in_background)
                return job.result
        return lambda: Compiled(self._plain, False)

    def _attempts(self, traced: Any, arguments: PyTree, as_kernel: bool) -> list[_Attempt]:
        """Ways to compile, the best first. Only compiling may be left to another thread."""

        def lower(function: Callable[..., PyTree], tuning: options.Options) -> jax.stages.Lowered:
            known = options.known(tuning)
            program = jax.jit(function, donate_argnums=self._donated, compiler_options=known)
            return program.lower(*jax.tree.map(_shape_of, arguments))

        @functools.wraps(self._function)
        def kernel(*arguments: PyTree) -> PyTree:
            results = native.as_kernel(traced.jaxpr, has_options=True)(*jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

        is_light = self._as_kernel and native.is_light(traced.jaxpr)
        if as_kernel and is_light:
            # A fault of the function's own is raised again by the ordinary program.
            with contextlib.suppress(Exception):
                lowered = native.checked(lower(kernel, options.ONE_KERNEL))
                return [
                    lambda: Compiled(lowered.compile(), True),
                    lambda: Compiled(traced.lower().compile(), False),
                ]
        ordinary = lower(self._function, self._tuning + is_light * options.FEW_THREADS)
        return [lambda: Compiled(ordinary.compile(), False)]


def is_on_one_cpu(arguments: PyTree) -> bool:
    shardings = filter(None, map(_sharding_of, jax.tree.leaves(arguments)))
    devices = {device for sharding in shardings for device in sharding.device_set}
    if len(devices) > 1 or not jax.sharding.get_abstract_mesh().empty:
        return False
    return (devices.pop() if devices else memory.device_for()).platform == "cpu"


class _Job:
    """One compilation, which any number of threads may ask for."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._attempts: list[_Attempt] = []
        self._compiled: Compiled | None = None

    def begin(self, lower: Callable[[], list[_Attempt]], in_background: bool) -> None:
        if self._compiled is not None or self._attempts:
            return
        with self._lock:
            if self._compiled is None and not self._attempts:
                self._attempts = lower()
        if in_background:
            threading.Thread(target=self._try_the_best, name="jboost-compile").start()

    def result(self) -> Compiled:
        self._try_the_best()
        with self._lock:
            if self._compiled is None:
                self._compiled, self._attempts = self._attempts[-1](), []
            return self._compiled

    def _try_the_best(self) -> None:
        with self._lock:
            if self._compiled is None:
                try:
                    self._compiled, self._attempts = self._attempts[0](), []
                except Exception:  # whoever waits makes the last attempt, and gets its error
                    self._attempts = self._attempts[-1:]


# They last as long as JAX keeps the trace, so `jax.clear_caches` frees them.
_jobs: weakref.WeakKeyDictionary[Jaxpr, dict[tuple, _Job]] = weakref.WeakKeyDictionary()


def _placement(arguments: PyTree) -> tuple:
    return jax.default_device.value, *map(_sharding_of, jax.tree.leaves(arguments))


def _sharding_of(leaf: Any) -> Any:
    is_placed = isinstance(leaf, jax.ShapeDtypeStruct) or getattr(leaf, "committed", False)
    return leaf.sharding if is_placed else None


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(
        aval.shape, aval.dtype, sharding=_sharding_of(leaf), weak_type=aval.weak_type
    )
