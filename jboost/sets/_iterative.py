"""What the sets without a closed form share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.types import Scalar
from jboost._core.vectors import divide, norm, polar
from jboost._kernels.xla import one_at_a_time


class ConvergenceError(RuntimeError):
    """An iterative projection or minimisation stopped before it had found its answer."""


def reported(method: str, point: jax.Array, converged: jax.Array) -> jax.Array:
    """Returns `point` if it converged. If not, this raises, or gives NaN where it cannot."""
    if checks.is_traced(converged):
        return jnp.where(converged, point, jnp.nan)
    if not converged:
        raise ConvergenceError(
            f"{method} did not converge. Check that its argument is not NaN; then raise "
            "max_iterations if the set has it, rescale the coordinates alike, or turn on x64"
        )
    return point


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


def within_reach(x: jax.Array, center: jax.Array, diameter: Scalar) -> jax.Array:
    """Brings in a point so far away that only its direction counts, so that nothing overflows."""
    length, direction = polar(x - center)
    limit = (diameter + norm(center)) / float(jnp.finfo(x.dtype).eps)
    return jnp.where(length > limit, center + limit * direction, x)


def inverse_gram(rows: jax.Array) -> jax.Array:
    """The pseudo-inverse of rows·rowsᵀ, held constant. It is finite even for dependent rows."""
    cut = float(jnp.finfo(rows.dtype).eps) ** 0.5
    half = one_at_a_time(lambda matrix: jnp.linalg.pinv(matrix, rtol=cut))(
        jax.lax.stop_gradient(rows)
    )
    return matmul(half.T, half)


def probe_plane(
    extreme: Callable[[jax.Array], jax.Array], units: jax.Array, flatness: Scalar
) -> tuple[jax.Array, jax.Array]:
    """Finds the plane that a set lies in, from its extreme points in 2·size directions.

    Each step looks both ways along a direction at right angles to all that is known. Either the
    set is narrower than `flatness` there, or the two points give a new direction of the plane.
    Lengths are measured in each coordinate's `units`, of which 0 marks one that is fixed.

    Returns:
        The matrix that projects a vector onto the plane's directions, and the mean of the points.
        They span the plane, so their mean is inside the set and on none of its faces.
    """

    def look(known: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, jax.Array]:
        unknown, plane = known
        direction = polar(matmul(unknown, unknown[jnp.argmax(jnp.diag(unknown))]))[1]
        ends = jax.lax.map(extreme, divide(jnp.stack([direction, -direction]), units[None]))
        width, chord = polar(matmul(unknown, matmul(unknown, divide(ends[0] - ends[1], units))))
        is_flat = jnp.abs(width * matmul(chord, direction)) <= flatness
        found, new = jnp.where(is_flat, direction, chord), jnp.where(is_flat, 0, chord * units)
        for _pass in range(2):  # once would leave the rounding error of the largest unit
            new = polar(new - matmul(plane, new))[1]
        known = unknown - jnp.outer(found, found), plane + jnp.outer(new, new)
        return known, jnp.mean(ends, axis=0)

    size = len(units)
    (_, plane), middles = jax.lax.scan(look, (jnp.eye(size), jnp.zeros((size, size))), length=size)
    is_solid = jnp.trace(plane) > size - 0.5  # then rounding should not mix the coordinates
    return jnp.where(is_solid, jnp.eye(size), plane), jnp.mean(middles, axis=0)
