"""Every trick that exists only to suit XLA's compilers. Each says what it stands in for."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jboost._core.types import ArrayLike, PyTree

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(array: jax.Array, indices: ArrayLike) -> jax.Array:
    """`array[indices]`, for indices known to be in range."""
    return array.at[indices].get(**IN_BOUNDS)


def pack(bits: jax.Array) -> jax.Array:
    """Integers whose bit i is `bits[i]`. XLA vectorises this, and not a sum over the first axis."""
    return functools.reduce(
        jnp.bitwise_or, [bit.astype(jnp.int32) << place for place, bit in enumerate(bits)]
    )


def stored_or_zero(condition: jax.Array, tree: PyTree) -> PyTree:
    """`tree`, or zeros unless `condition`.

    On a CPU a branch makes XLA store its operands. After a `where` it may instead compute them
    again inside one large loop, which it cannot vectorise. On a GPU a branch makes the host wait.
    """

    def branch(tree: PyTree) -> PyTree:
        return jax.lax.cond(condition, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), tree)

    def mask(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.where(condition, leaf, jnp.zeros_like(leaf)), tree)

    return jax.lax.platform_dependent(tree, cpu=branch, default=mask)


def stored(condition: jax.Array, tree: PyTree) -> PyTree:
    """`stored_or_zero` for a result that does not matter unless `condition`. A GPU does nothing."""
    return jax.lax.platform_dependent(
        tree, cpu=functools.partial(stored_or_zero, condition), default=lambda same: same
    )


def after(earlier: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, made to wait for `earlier`. XLA copies a table if a write might precede a read."""
    return jnp.where(jnp.isnan(earlier.ravel()[0]), jnp.zeros_like(value), value)


def branch_on_cpu(
    condition: jax.Array, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]
) -> PyTree:
    """`lax.cond`, except that a GPU computes both sides, since a branch makes the host wait."""

    def both() -> PyTree:
        return jax.tree.map(functools.partial(jnp.where, condition), if_true(), if_false())

    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.cond(condition, if_true, if_false), default=both
    )


@jax.custom_batching.custom_vmap
def in_any_run(flag: jax.Array) -> jax.Array:
    """`flag`, but under `vmap` one flag for all runs, so that a `cond` on it stays a branch."""
    return jnp.any(flag)


@in_any_run.def_vmap
def _in_any_batched_run(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_run(flags), False


def sort_nan_last(rows: jax.Array) -> jax.Array:
    """Sorts each row. A CPU sorts integers five times as fast, and this map keeps the order."""
    integer = jnp.dtype(f"int{8 * rows.dtype.itemsize}")
    last = jnp.iinfo(integer).max

    def flip(bits: jax.Array) -> jax.Array:
        return jnp.where(bits < 0, bits ^ last, bits)

    keys = jnp.where(jnp.isnan(rows), last, flip(rows.view(integer)))
    return flip(jax.lax.sort(keys, is_stable=False)).view(rows.dtype)


def descending(x: jax.Array) -> list[jax.Array]:
    """Sorts a short vector with a fixed network of comparisons, which fuses into one loop."""
    entries = [x[index] for index in range(x.size)]
    for i, j in _merge_exchange(x.size):
        pair = entries[i], entries[j]
        entries[i], entries[j] = jax.lax.max(*pair), jax.lax.min(*pair)
    return entries


def _merge_exchange(size: int) -> Iterator[tuple[int, int]]:
    """The comparisons of Batcher's odd-even merge sort."""
    for level in range((size - 1).bit_length()):
        run = 1 << level
        for gap in (run >> shift for shift in range(level + 1)):
            for start in range(gap % run, size - gap, 2 * gap):
                for i in range(start, min(start + gap, size - gap)):
                    if i // (2 * run) == (i + gap) // (2 * run):
                        yield i, i + gap


def one_at_a_time(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Keeps LAPACK from being handed a batch on a CPU. The result cannot be differentiated.

    It would share the batch among XLA's threads and wait for them. When as many such calls run
    side by side as there are threads, they all wait for ever.
    """
    in_turn = jax.custom_batching.sequential_vmap(function)

    @functools.wraps(function)
    def call(*arrays: jax.Array) -> PyTree:
        return jax.lax.platform_dependent(*arrays, cpu=in_turn, default=function)

    return call


@jax.custom_jvp
def inverse(matrix: jax.Array) -> jax.Array:
    """`jnp.linalg.inv`, safe under `vmap` by `one_at_a_time`."""
    return one_at_a_time(jnp.linalg.inv)(matrix)


@inverse.defjvp
def _inverse_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    result = inverse(*primals)
    return result, -jnp.linalg.multi_dot([result, tangents[0], result], precision="highest")


def write_if(
    condition: jax.Array,
    compute: Callable[[PyTree], PyTree],
    write: Callable[[PyTree, PyTree], PyTree],
    tables: PyTree,
) -> PyTree:
    """`write(tables, compute(tables))` if `condition` holds, and else `tables`.

    `write` must itself change nothing unless `condition` holds. A GPU copies a table that a branch
    returns, so there the write stands outside the branch. On a CPU it would cost time there.
    """
    condition = in_any_run(condition)

    def inside(tables: PyTree) -> PyTree:
        return jax.lax.cond(
            condition, lambda old: write(old, compute(old)), lambda old: old, tables
        )

    def outside(tables: PyTree) -> PyTree:
        # One buffer, since the branch that does nothing launches a kernel to fill each.
        size = jax.eval_shape(lambda: ravel_pytree(compute(tables))[0])
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, tables))
        rows = jax.lax.cond(
            condition,
            lambda old: ravel_pytree(compute(old))[0],
            lambda _: jnp.zeros_like(size),
            tables,
        )
        return write(tables, ravel_pytree(zeros)[1](rows))

    return jax.lax.platform_dependent(tables, cpu=inside, default=outside)


def scan_packing_scalars(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    carry: PyTree,
    rows: PyTree,
    length: int,
) -> tuple[PyTree, PyTree]:
    """`lax.scan`. Scalar results share one array, since each array costs a kernel a round."""
    layout: list[PyTree] = []

    def packing(carry: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        carry, results = step(carry, row)
        leaves, structure = jax.tree.flatten(results)
        kinds = bool, jnp.result_type(float)
        packed = {
            place: jnp.result_type(leaf)
            for place, leaf in enumerate(leaves)
            if jnp.ndim(leaf) == 0 and jnp.result_type(leaf) in kinds
        }
        layout[:] = structure, packed
        others = [None if place in packed else leaf for place, leaf in enumerate(leaves)]
        return carry, (jnp.array([leaves[place] for place in packed], float), others)

    carry, (columns, leaves) = jax.lax.scan(packing, carry, rows, length=length)
    structure, packed = layout
    for column, (place, dtype) in enumerate(packed.items()):
        leaves[place] = columns[:, column].astype(dtype)
    return carry, structure.unflatten(leaves)


def apart_on_gpu(tree: PyTree) -> PyTree:
    """`tree`, with no fusion across it on a GPU, whose compiler fails on some row scalings."""
    return jax.lax.platform_dependent(
        tree, cpu=lambda same: same, default=jax.lax.optimization_barrier
    )
