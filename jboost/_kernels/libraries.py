"""Forms of products and long sums that XLA compiles itself, and does not hand to a library."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost._kernels.variants import at, computed_once, count_up

_LONG = 4096  # numbers, from which the library takes a reduction
_SHORT_SUM = 16  # terms, which are written out
# XLA knows a reduction by its step, so these are disguised.
_STEPS: dict[str, tuple[Callable[..., jax.Array], float]] = {
    "reduce_sum": (lambda a, b: a - (-b), 0.0),
    "reduce_max": (lambda a, b: -jax.lax.min(-a, -b), -math.inf),
    "reduce_min": (lambda a, b: -jax.lax.max(-a, -b), math.inf),
}


def without_library(equation: Any) -> Callable[..., jax.Array] | None:
    """Another form of an operation, if the library would take it."""
    name, params = equation.primitive.name, equation.params
    if name not in (*_STEPS, "dot_general"):
        return None
    operands, result = [variable.aval for variable in equation.invars], equation.outvars[0].aval
    if not jnp.issubdtype(result.dtype, jnp.floating) or not all(x.size for x in operands):
        return None
    is_long = max(operand.size for operand in operands) >= _LONG
    if name in _STEPS:
        return functools.partial(_reduce, name, axes=params["axes"]) if is_long else None
    contracted, batched = params["dimension_numbers"]
    inner = math.prod(operands[0].shape[axis] for axis in (*contracted[0], *batched[0]))
    is_vector = [operand.size == inner for operand in operands]
    becomes_a_sum = all(is_vector) or (any(is_vector) and batched[0])
    if (is_long and becomes_a_sum) or not (any(is_vector) or batched[0]):
        return functools.partial(_product, axes=params["dimension_numbers"], result=result)
    return None


def _reduce(name: str, array: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    step, start = _STEPS[name]
    return jax.lax.reduce(array, np.array(start, array.dtype), step, axes)


def _product(left: jax.Array, right: jax.Array, *, axes: tuple, result: Any) -> jax.Array:
    """`lax.dot_general`: a sum of outer products, or a product with each row in turn."""
    contracted, batched = axes

    def laid_out(array: jax.Array, side: int) -> jax.Array:
        """Shape (batch, contracted, free)."""
        groups = batched[side], contracted[side]
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        leading = [axis for group in groups for axis in group]
        array = jnp.moveaxis(array, leading, range(len(leading)))
        return computed_once(array.reshape(*sizes, -1).astype(result.dtype))

    left, right = laid_out(left, 0), laid_out(right, 1)
    if left.shape[1] <= _SHORT_SUM:
        terms = (left[:, k, :, None] * right[:, k, None] for k in range(left.shape[1]))
        product = computed_once(functools.reduce(operator.add, terms))
    elif len(left) > 1 or left.shape[2] * right.shape[2] == 1:
        product = _reduce("reduce_sum", left[..., None] * right[:, :, None], (1,))
    else:
        rows = left[0].T

        def write(row: jax.Array, product: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_index_in_dim(product, at(rows, row) @ right[0], row, 0)

        product = count_up(len(rows), write, jnp.zeros((len(rows), right.shape[2]), result.dtype))
    return product.reshape(result.shape)
