"""Sums and running sums, in the forms that XLA compiles well."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jboost._kernels import variants

_SHIFTS = 8  # that one pass adds


def _sums_before_in_kernel(rows: jax.Array) -> jax.Array:
    """Each pass adds shifted copies, so that a sum reaches `_SHIFTS` times as far back."""
    (count, width), sums = rows.shape, rows.ravel()
    zero = variants.never(rows).astype(jnp.uint32)  # or XLA would pad, with a branch at each number

    def shifted(sums: jax.Array, shifts: range) -> list[jax.Array]:
        room = jnp.zeros(shifts[-1] * width + sums.size, sums.dtype)
        room = jax.lax.dynamic_update_slice(room, sums, [zero + shifts[-1] * width])
        return [room[(shifts[-1] - shift) * width :][: sums.size] for shift in shifts]

    first, reach = 1, 1
    while first or reach < count - 1:
        shifts = range(first, min(first + _SHIFTS * reach, max(count, 2)), reach)
        sums, first, reach = functools.reduce(jnp.add, shifted(sums, shifts)), 0, _SHIFTS * reach
    return sums.reshape(rows.shape)


@variants.in_kernel(_sums_before_in_kernel)
def sums_before(rows: jax.Array) -> jax.Array:
    """For rows of shape (count, width), the sum of those before each."""
    return _sums_by_products(rows)


def _sums_by_products(rows: jax.Array) -> jax.Array:
    """By triangular products, since `cumsum` is slow on a CPU."""
    count, width = rows.shape
    # A block size that divides the count saves a pad, which is slow too.
    size = count if count <= 64 else min(range(16, 65), key=lambda n: (-count % n > 0, abs(n - 36)))
    blocks = jnp.pad(rows.T, ((0, 0), (0, -count % size))).reshape(width, -1, size)
    sums = jnp.matmul(blocks, np.triu(np.ones((size, size), rows.dtype), 1), precision="highest")
    if count > size:
        sums += _sums_by_products((sums[..., -1] + blocks[..., -1]).T).T[..., None]
    return sums.reshape(width, -1)[:, :count].T


def running_sums(rows: jax.Array) -> jax.Array:
    """`cumsum` over axis 0. For a few wide rows, one triangular product is faster on a CPU."""
    if len(rows) > 300:
        return jnp.cumsum(rows, axis=0)
    ones = np.tri(len(rows), dtype=rows.dtype)
    return jnp.matmul(ones, rows.reshape(len(rows), -1), precision="highest").reshape(rows.shape)


def sum_first(parts: jax.Array) -> jax.Array:
    """The sum over axis 0. XLA fuses a few additions, where a reduction is a pass apart."""
    return jnp.sum(parts, axis=0) if len(parts) > 16 else functools.reduce(jnp.add, list(parts))
