"""Keeps a model that learns in place whole, under threads, forks and JAX's debugging flags."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jboost._core import checks
from jboost._estimators.jobs import with_flags

_Method = TypeVar("_Method", bound=Callable[..., Any])
_FORBIDDING: tuple[Any, ...] = (
    jax.debug_nans,
    jax.debug_infs,
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_host,
)


def exclusive(method: _Method) -> _Method:
    """Lets one thread at a time run the methods of a `Checkpointable` that it decorates.

    Estimators copy rows from the host and use NaN for a missing value, so the flags that forbid
    either are off inside.
    """

    @functools.wraps(method)
    def guarded(self: Any, *arguments: object, **options: object) -> object:
        checks.refuse_forked()
        with self._lock:
            if self._job:  # a signal handler may call while its thread waits for one
                self._job.finish()
            for flag in _FORBIDDING:
                if flag.value and flag.value != "allow":
                    call = functools.partial(method, self, *arguments, **options)
                    return with_flags(_FORBIDDING, [False, False, "allow", "allow"], call)
            return method(self, *arguments, **options)

    return cast(_Method, guarded)
