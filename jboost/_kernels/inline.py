"""A CPU device whose programs run on the thread that calls them.

JAX's own hands each program to another thread, which takes several times as long as a light round.
Its flag against that holds for the whole process, and so is the user's to set. A second client is
not documented, so it is tried first.
"""

import functools
from typing import Any

import jax
import numpy as np

from jboost._core import memory


def device() -> Any:
    """That device, or `None` for the default one if that is no CPU, or was chosen by the user."""
    is_plain = jax.default_device.value is None and jax.process_count() == 1
    return _device() if is_plain and memory.device_for().platform == "cpu" else None


@functools.cache
def _device() -> Any:
    try:
        from jaxlib import xla_client

        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        (found,) = client.devices()
        own, other = jax.device_put(np.float32(1), found), jax.device_put(np.float32(2))
        total = jax.jit(jax.lax.add).lower(own, other).compile()(own, other)
        return found if total.devices() == {found} and float(total) == 3 else None
    except Exception:
        return None
