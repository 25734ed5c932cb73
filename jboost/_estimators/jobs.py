"""Changes a model on another thread, where no exception can break in from outside.

Python runs signal handlers on the main thread, between any two instructions. A model that learns
in place is in pieces for a moment, so the caller only waits, and a handler may raise as it likes.
"""

import contextlib
import contextvars
import functools
import os
import queue
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jboost.learners import late_by, rows_late

# Those of JAX's settings that a caller may have changed for its own thread only.
_FLAGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.log_compiles,
    jax.no_tracing,
    jax.debug_nans,
    jax.debug_infs,
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_host,
)
_own = threading.local()  # each caller has one worker, so that separate models learn side by side


class Call:
    """A call that is made once, and whole."""

    def __init__(self, function: Callable[[], Any]) -> None:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            function = jax.disable_jit()(function)
        if rows := rows_late():
            function = functools.partial(_late, rows, function)
        self._unclaimed = [(function, [flag.value for flag in _FLAGS], contextvars.copy_context())]
        self._outcome: tuple[Any, BaseException | None] | None = None
        self._running = threading.Lock()
        self._running.acquire()

    def result(self, announce: Callable[["Call"], None]) -> Any:
        """What the call returns or raises. An interruption is raised too, once the call is over.

        Whoever is told of the job by `announce` must `finish` it before looking at the model.
        """
        interruption = None
        while self._outcome is None:
            try:
                announce(self)
                self.finish()
            except BaseException as error:
                interruption = interruption or error
        (value, fault), self._outcome = self._outcome, (None, None)
        if interruption or fault:
            raise interruption or fault  # type: ignore[misc]
        return value

    def finish(self) -> None:
        """Sees that the call is made, and waits for it. It may be interrupted, and called again."""
        if self._unclaimed:
            _hand_over(self._run)
        if self._outcome is None:
            with self._running:
                pass

    def _run(self) -> None:
        try:
            function, flags, context = self._unclaimed.pop()
        except IndexError:  # it was handed over twice
            return
        try:
            self._outcome = context.run(with_flags, _FLAGS, flags, function), None
        except BaseException as error:
            self._outcome = None, error
        self._running.release()


def with_flags(flags: Sequence[Any], values: list[object], function: Callable[[], Any]) -> Any:
    """Calls a function with these of JAX's settings. Setting one is slow, and is seldom needed."""
    if [flag.value for flag in flags] == values:
        return function()
    with contextlib.ExitStack() as stack:
        for flag, value in zip(flags, values, strict=True):
            if flag.value != value:
                stack.enter_context(flag(value))
        return function()


def _late(rows: int, function: Callable[[], Any]) -> Any:
    with late_by(rows - rows_late()):
        return function()


class _Worker:
    """A thread that ends when its caller's does."""

    def __init__(self) -> None:
        self.process = os.getpid()
        self.tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        weakref.finalize(self, self.tasks.put, None).atexit = False
        threading.Thread(target=_work, args=(self.tasks,), name="jboost-learn", daemon=True).start()


def _work(tasks: queue.SimpleQueue) -> None:
    for task in iter(tasks.get, None):
        task()


def _hand_over(task: Callable[[], None]) -> None:
    """Where Python has no thread to give, as when it shuts down, the caller does the work."""
    worker = getattr(_own, "worker", None)
    if worker is None or worker.process != os.getpid():
        worker = None
        with contextlib.suppress(RuntimeError):
            worker = _own.worker = None if sys.is_finalizing() else _Worker()
    if worker is None or sys.is_finalizing():
        task()
    else:
        worker.tasks.put(task)
