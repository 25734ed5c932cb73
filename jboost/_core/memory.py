"""Refuses a state that cannot fit in memory, before any of it is allocated."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path

import jax

from jboost._core.types import PyTree

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def size_in_bytes(tree: PyTree) -> int:
    """The size of a pytree of arrays, or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def device_for(inputs: PyTree = None) -> jax.Device:
    """The device on which JAX would compute with these inputs."""
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return leaf.addressable_shards[0].device
    default = jax.default_device.value  # a device, the name of a platform, or None
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def device_bytes(device: jax.Device) -> float:
    """The memory of one device: an accelerator's own, or else the host's."""
    return (device.memory_stats() or {}).get("bytes_limit") or host_bytes()


def host_bytes() -> float:
    """The memory of the host, or of its container if that is less."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_fits(
    build: Callable[[], PyTree], remedy: str, num_devices: int = 1, inputs: PyTree = None
) -> None:
    """Raises `MemoryError` if what `build` would make from `inputs` cannot fit on its devices."""
    needed = size_in_bytes(jax.eval_shape(build))
    available = device_bytes(device_for(inputs)) * num_devices
    if needed > available:
        raise MemoryError(
            f"the state would need {needed / 2**30:,.1f} GiB, and there are "
            f"{available / 2**30:,.1f} GiB of memory: {remedy}"
        )
