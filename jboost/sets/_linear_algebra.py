"""The linear algebra of the sets' solvers, which run under `vmap`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jboost._types import PyTree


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


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """A product in full precision, which is not a GPU's default."""
    return jnp.matmul(left, right, precision="highest")


@one_at_a_time
def split_by_span(rows: jax.Array, count: jax.Array, vector: jax.Array) -> tuple[jax.Array, ...]:
    """Fits `vector` by the first `count` rows of a square matrix, which must be independent.

    Returns:
        The rows' coefficients, and a matrix whose columns are 0 or form an orthonormal basis of
        all that is at right angles to those rows.
    """
    unused = jnp.arange(len(rows)) >= count
    basis, triangle = jnp.linalg.qr(jnp.where(unused[None], 0, rows.T))
    triangle += jnp.diag(unused.astype(rows.dtype))
    inside = jnp.where(unused, 0, matmul(vector, basis))
    return jax.scipy.linalg.solve_triangular(triangle, inside), jnp.where(unused[None], basis, 0)


@jax.custom_jvp
def inverse(matrix: jax.Array) -> jax.Array:
    return one_at_a_time(jnp.linalg.inv)(matrix)


@inverse.defjvp
def _inverse_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    result = inverse(*primals)
    return result, -matmul(matmul(result, tangents[0]), result)
