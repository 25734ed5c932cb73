"""Sums and running sums, in the forms that XLA compiles well."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jboost._kernels import variants

_BLOCK = 64  # the longest side of a triangular product
_SHIFTS = 8  # that one pass adds


def sums_before(rows: jax.Array) -> jax.Array:
    """For rows of shape (..., count, width), the sum of those before each."""
    is_one_block = rows.size == rows.shape[-2] <= _BLOCK  # then a kernel rounds as `update` does
    return _sums_before_p.bind(rows, form=_by_products if is_one_block else _by_shifts)


def _by_products(rows: jax.Array) -> jax.Array:
    """By triangular products, since `cumsum` is slow on a CPU."""
    *runs, count, width = rows.shape
    # A block size that divides the count saves a pad, which is slow too.
    sizes = range(_BLOCK // 4, _BLOCK + 1)
    size = count if count <= _BLOCK else min(sizes, key=lambda n: (-count % n > 0, abs(n - 36)))
    blocks = jnp.pad(rows.mT.reshape(-1, count), ((0, 0), (0, -count % size)))
    blocks = blocks.reshape(len(blocks), -1, size)
    sums = jnp.matmul(blocks, np.triu(np.ones((size, size), rows.dtype), 1), precision="highest")
    if count > size:
        sums += _by_products((sums[..., -1] + blocks[..., -1]).T).T[..., None]
    return sums.reshape(*runs, width, -1)[..., :count].mT


def _by_shifts(rows: jax.Array) -> jax.Array:
    """For one kernel. Each pass adds shifted copies, so that a sum reaches further back."""
    count, width = rows.shape[-2:]
    sums = rows.reshape(-1, count * width)
    zero = variants.never(rows).astype(jnp.uint32)  # or XLA would pad, with a branch at each number

    def shifted(sums: jax.Array, shifts: range) -> list[jax.Array]:
        room = jnp.zeros((len(sums), (shifts[-1] + count) * width), sums.dtype)
        room = jax.lax.dynamic_update_slice(room, sums, [zero, zero + shifts[-1] * width])
        return [room[:, (shifts[-1] - shift) * width :][:, : count * width] for shift in shifts]

    first, reach = 1, 1
    while first or reach < count - 1:
        shifts = range(first, min(first + _SHIFTS * reach, max(count, 2)), reach)
        sums, first, reach = functools.reduce(jnp.add, shifted(sums, shifts)), 0, _SHIFTS * reach
    return variants.computed_once(sums).reshape(rows.shape)


# It has rules of its own, so that a kernel keeps its second form under `vmap` and `grad`.
_sums_before_p = core.Primitive("jboost_sums_before")
_sums_before_p.def_impl(lambda rows, form: _by_products(rows))
_sums_before_p.def_abstract_eval(lambda rows, form: rows)
mlir.register_lowering(_sums_before_p, mlir.lower_fun(_sums_before_p.impl, multiple_results=False))
ad.deflinear(_sums_before_p, lambda sums, form: [jnp.flip(sums_before(jnp.flip(sums, -2)), -2)])
batching.primitive_batchers[_sums_before_p] = lambda rows, axes, form: (
    sums_before(jnp.moveaxis(rows[0], axes[0], 0)),
    0,
)


def running_sums(rows: jax.Array) -> jax.Array:
    """`cumsum` over axis 0. For a few wide rows, one triangular product is faster on a CPU."""
    if len(rows) > 300:
        return jnp.cumsum(rows, axis=0)
    ones = np.tri(len(rows), dtype=rows.dtype)
    return jnp.matmul(ones, rows.reshape(len(rows), -1), precision="highest").reshape(rows.shape)


def sum_first(parts: jax.Array) -> jax.Array:
    """The sum over axis 0. XLA fuses a few additions, where a reduction is a pass apart."""
    return jnp.sum(parts, axis=0) if len(parts) > 16 else functools.reduce(jnp.add, list(parts))
