"""The axes of a positive definite matrix whose coordinates may have very different units.

LAPACK's error is relative to the largest eigenvalue. That of Jacobi's method is relative to each
(Demmel and Veselić, "Jacobi's method is more accurate than QR", 1992).
"""

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.vectors import divide

_SMALL = 12  # up to this size Jacobi's method is also the quicker
_ALIKE = 100.0  # the ratio of diagonal entries up to which LAPACK loses little
_MOST_SWEEPS = 16  # convergence is quadratic, and takes about six


@jax.jit
def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues, in any order, and the eigenvectors as columns. It has no derivative."""
    matrix = jax.lax.stop_gradient(matrix)
    if len(matrix) <= _SMALL:
        return _by_jacobi(matrix)
    is_alike = jnp.max(jnp.diag(matrix)) <= _ALIKE * jnp.min(jnp.diag(matrix))
    return jax.lax.cond(is_alike, lambda same: tuple(jnp.linalg.eigh(same)), _by_jacobi, matrix)


def _by_jacobi(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each step pairs coordinate i with (step − i) mod size, and rotates all the pairs at once."""
    size, eps = len(matrix), float(jnp.finfo(matrix.dtype).eps)
    own, is_diagonal = jnp.arange(size, dtype=jnp.int32), np.eye(size, dtype=bool)

    def rotate(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        matrix, axes, step = state
        other = (step - own) % size
        is_pair = (own[None] == other[:, None]) & ~is_diagonal
        values, links = jnp.diag(matrix), jnp.sum(jnp.where(is_pair, matrix, 0), axis=1)
        links = jnp.where(own < other, links, links[other])
        gaps = (values - values[other]) / 2
        signs = jnp.where((gaps > 0) | ((gaps == 0) & (own < other)), 1, -jnp.ones_like(gaps))
        tangents = signs * divide(links, jnp.abs(gaps) + jnp.hypot(gaps, links))
        cosines = jax.lax.rsqrt(1 + tangents**2)

        def turn(columns: jax.Array) -> jax.Array:
            return cosines[None] * (columns + tangents[None] * columns[:, other])

        return jnp.where(is_pair, 0, turn(turn(matrix).T)), turn(axes), step + 1

    def unfinished(state: tuple[jax.Array, ...]) -> jax.Array:
        matrix, _, step = state
        roots = jnp.sqrt(jnp.diag(matrix))
        is_linked = ~is_diagonal & (jnp.abs(matrix) > eps * jnp.outer(roots, roots))
        return is_linked.any() & (step < _MOST_SWEEPS * size)

    start: tuple[jax.Array, ...] = matrix, jnp.eye(size), jnp.int32(0)
    matrix, axes, _ = jax.lax.while_loop(unfinished, rotate, start)
    return jnp.diag(matrix), axes
