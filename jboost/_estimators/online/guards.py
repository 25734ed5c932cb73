"""Keeps a model that learns in place whole, under threads, signals and JAX's debugging flags."""

import _signal  # type: ignore[import-not-found]  # `signal` adds enums, which take 40 µs a row
import contextlib
import functools
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar, cast

import jax

from jboost._core import checks

_Method = TypeVar("_Method", bound=Callable[..., Any])
_SIGNALS = tuple(_signal.valid_signals())
_FORBIDDING_FLAGS: tuple[tuple[Any, object], ...] = (
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.transfer_guard_host_to_device, "allow"),
    (jax.transfer_guard_device_to_host, "allow"),
)


def exclusive(method: _Method) -> _Method:
    """Lets one thread at a time run the methods of a `Checkpointable` that it decorates.

    Estimators copy rows from the host and use NaN for a missing value, so the flags that forbid
    either are off inside.
    """

    @functools.wraps(method)
    def guarded(self: Any, *arguments: object, **options: object) -> object:
        checks.refuse_forked()
        with self._lock, contextlib.ExitStack() as stack:
            for flag, off in _FORBIDDING_FLAGS:
                if flag.value and flag.value != off:  # setting all four would take 10 µs a call
                    stack.enter_context(flag(off))
            return method(self, *arguments, **options)

    return cast(_Method, guarded)


class uninterrupted:
    """Holds signal handlers back until the block ends: halfway, the old state is already gone."""

    def __init__(self) -> None:
        self._handlers: dict[int, Callable[..., object]] = {}
        self._held: dict[int, FrameType | None] = {}
        self._is_holding = False

    def __enter__(self) -> None:
        if threading.current_thread() is threading.main_thread():  # the only one that handles any
            for number, handler in zip(_SIGNALS, map(_signal.getsignal, _SIGNALS), strict=True):
                if callable(handler):
                    self._handlers[number] = handler
                    _signal.signal(number, self._receive)
        self._is_holding = True

    def __exit__(self, *exception: object) -> None:
        self._is_holding = False
        for number, handler in self._handlers.items():
            _signal.signal(number, handler)
        self._deliver()

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self._is_holding:
            self._held[number] = frame
        else:  # also if another handler raised while they were being swapped
            self._handlers[number](number, frame)

    def _deliver(self) -> None:
        if self._held:
            try:
                self._receive(*self._held.popitem())
            finally:
                self._deliver()
