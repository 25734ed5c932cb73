"""Refuses a state that cannot fit in memory, before any of it is allocated."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def size_in_bytes(tree: Any) -> int:
    """The size of a pytree of arrays, or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def device_bytes() -> float:
    """The memory of one device: the accelerator's, or else the host's or its container's."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"]
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_fits(build: Callable[[], Any], remedy: str, num_devices: int = 1) -> None:
    """Raises `MemoryError` if what `build` would return is larger than the devices' memory."""
    needed, available = size_in_bytes(jax.eval_shape(build)), device_bytes() * num_devices
    if needed > available:
        raise MemoryError(
            f"the state would need {needed / 2**30:,.1f} GiB, and there are "
            f"{available / 2**30:,.1f} GiB of memory: {remedy}"
        )
