"""Products and a softmax over arrays whose last axis runs over the N copies.

For one row a CPU is fastest with elementwise loops along the copies. Many rows make a product.
"""

import functools

import chex
import jax
import jax.numpy as jnp

from jboost._kernels import variants, xla

_UNROLLED = 16  # terms of a sum that still compile quickly as one loop


def apply(rows: jax.Array, matrices: jax.Array) -> jax.Array:
    """B rows (B, k) times each copy's matrix (k, m, N): shape (B, m, N)."""
    chex.assert_shape(matrices, (rows.shape[1], None, None))
    # Flattening the matrices first would gather copies that are split across devices.
    return jnp.tensordot(rows, matrices, axes=1, precision="highest")


def correlate(rows: jax.Array, errors: jax.Array) -> jax.Array:
    """The slope in `apply`'s matrices: Σ of rows (B, k) × errors (B, m, N), shape (k, m, N)."""
    chex.assert_shape(errors, (len(rows), None, None))
    if len(rows) == 1:  # a plain product fuses with its neighbours
        return rows[0, :, None, None] * errors
    return apply(rows.T, errors)


def swap(array: jax.Array) -> jax.Array:
    """`array.mT`. XLA would change the layout of every neighbour, even to move an axis of 1."""
    *others, rows, columns = array.shape
    return array.reshape(*others, columns, rows) if 1 in (rows, columns) else array.mT


def softmax_mean(
    scores: jax.Array, if_no: jax.Array, if_yes: jax.Array, answers: jax.Array
) -> jax.Array:
    """The mean of what S experts say, with the softmax of their scores as weights.

    Args:
        scores: Shape (S, N).
        if_no: What each says if its answer is 0, shape (S, size, N).
        if_yes: And if it is 1.
        answers: Shape (B, S).

    Returns:
        Shape (B, size, N).
    """
    chex.assert_shape([if_no, if_yes], (answers.shape[1], None, scores.shape[1]))
    scores = xla.stored(~variants.never(answers), scores)
    odds = jnp.exp(scores - jax.lax.stop_gradient(scores.max(axis=0))[None])[:, None]
    product = functools.partial(jnp.tensordot, axes=1, precision="highest")

    def by_products(*terms: jax.Array) -> tuple[jax.Array, ...]:
        """A CPU multiplies by ones several times as fast as it sums, unless it knows them."""
        said, total = (product(jnp.minimum(answers[0] + 1, 1), part) for part in terms)
        return said, jnp.broadcast_to(total, said.shape)

    def in_one_launch(*terms: jax.Array) -> tuple[jax.Array, ...]:
        add = functools.partial(jax.tree.map, jnp.add)
        return jax.lax.reduce(tuple(jnp.broadcast_arrays(*terms)), (0.0, 0.0), add, (0,))

    is_one_row = len(answers) == 1
    first = jnp.where(answers[0, :, None, None] > 0, if_yes, if_no) if is_one_row else if_no
    said, total = jax.lax.platform_dependent(
        odds * first, odds, cpu=by_products, default=in_one_launch
    )
    jumps = 0 if is_one_row else product(answers, odds * (if_yes - if_no))
    return (said[None] + jumps) / total[None]


def once(array: jax.Array) -> jax.Array:
    """`array`. A GPU would work it out again for each reader, and copy what it was made from."""
    return jax.lax.optimization_barrier(array)


def clip(values: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """`jnp.clip` in two of a CPU's instructions, since it need not look for NaN in the bounds."""

    def by_comparing(values: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        raised = jnp.where(values < lower, lower, values)
        return jnp.where(raised > upper, upper, raised)

    return jax.lax.platform_dependent(values, lower, upper, cpu=by_comparing, default=jnp.clip)


def sum_over(terms: jax.Array, axis: int = 0) -> jax.Array:
    """`jnp.sum`. XLA fuses a few additions, where a reduction is a pass apart."""
    if terms.shape[axis] > _UNROLLED:
        # Left to form the terms too, XLA's library for sums takes a hundred times as long.
        return jnp.sum(xla.stored(~variants.never(terms), terms), axis=axis)
    return functools.reduce(jnp.add, jnp.unstack(terms, axis=axis))
