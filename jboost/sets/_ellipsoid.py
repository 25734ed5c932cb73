"""Ellipsoids."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import ArrayLike, PyTree
from jboost._core.vectors import divide, dot, norm, polar
from jboost._kernels.xla import inverse
from jboost.sets._base import SolidSet
from jboost.sets._eigen import eigh
from jboost.sets._iterative import matmul, within_reach

# From its lower bound, Newton's method reaches float64's precision in fewer steps than this even
# when the axes differ a millionfold.
_NEWTON_STEPS = 16


@stored_as("sets.Ellipsoid")
class Ellipsoid(SolidSet):
    """{x : (x − center)ᵀ·matrix·(x − center) ≤ 1}.

    Attributes:
        center: Shape (size,), which is the shape of an action.
        matrix: Symmetric and positive definite, with shape (size, size). The half axes are its
            eigenvalues to the power −1/2, so for a covariance Σ pass its inverse.

    Example:
        >>> from jboost import sets
        >>> oval = sets.Ellipsoid([0.0, 0.0], [[0.25, 0.0], [0.0, 1.0]])
        >>> oval.minimize_linear([1.0, 0.0]).tolist()
        [-2.0, 0.0]
    """

    center: ArrayLike
    matrix: ArrayLike

    def __post_init__(self) -> None:
        center = checks.real("center", self.center, scalar=False)
        matrix = checks.real("matrix", self.matrix, scalar=False)
        if np.ndim(center) != 1 or not np.size(center):
            raise ValueError(f"center must have shape (size,), got {np.shape(center)}")
        if np.shape(matrix) != 2 * center.shape:
            raise ValueError(f"matrix must have shape {2 * center.shape}, got {np.shape(matrix)}")
        if not checks.is_traced(matrix):
            _check_positive_definite(matrix)
        self._set(center=center, matrix=matrix)

    @property
    def diameter(self) -> jax.Array:
        """The longest axis."""
        return _extents(self._matrix)[0]

    def project(self, x: jax.Array) -> jax.Array:
        x, center = self._point("x", x), checks.floats("center", self.center)
        reach = jax.lax.stop_gradient(self.diameter)
        nearest, multiplier = _project(self._matrix, within_reach(x - center, 0 * center, reach))
        return jnp.where(multiplier == 0, x, center + nearest)

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        root, direction = (
            jnp.linalg.cholesky(self._matrix),
            polar(self._point("gradient", gradient)),
        )
        on_sphere = polar(solve_triangular(root, direction[1], lower=True))[1]
        return checks.floats("center", self.center) - solve_triangular(root.T, on_sphere)

    def coordinate_widths(self) -> jax.Array:
        return _extents(self._matrix)[1]

    @property
    def _matrix(self) -> jax.Array:
        matrix = checks.floats("matrix", self.matrix)
        return (matrix + matrix.T) / 2


@jax.custom_jvp
def _extents(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The longest axis, and the width along each coordinate."""
    values, axes = eigh(matrix)
    return 2 * jax.lax.rsqrt(jnp.min(values)), 2 * jnp.sqrt(matmul(axes**2, 1 / values))


@_extents.defjvp
def _extents_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    def by_lapack(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        squares = 4 * inverse(matrix)
        return jnp.sqrt(jnp.linalg.eigvalsh(squares)[-1]), jnp.sqrt(jnp.diag(squares))

    return _extents(*primals), jax.jvp(by_lapack, primals, tangents)[1]


@jax.custom_jvp
@jax.jit
def _project(matrix: jax.Array, offset: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The projection z = (I + λ·matrix)⁻¹·offset, and the λ ≥ 0 that puts it on the boundary."""
    values, axes = eigh(matrix)
    stretched = jnp.sqrt(values) * matmul(offset, axes)

    def newton(_: jax.Array, multiplier: jax.Array) -> jax.Array:
        # One over the length is concave in λ, so the steps rise to the root and never pass it.
        length, direction = polar(stretched / (1 + multiplier * values))
        slope = dot(direction**2, values / (1 + multiplier * values))
        return multiplier + divide(jnp.maximum(length - 1, 0), slope)

    least = jnp.max(jnp.maximum(jnp.abs(stretched) - 1, 0) / values)
    multiplier = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, least)
    shrunk = stretched / (1 + multiplier * values)
    return matmul(axes, shrunk / jnp.maximum(norm(shrunk), 1) / jnp.sqrt(values)), multiplier


@_project.defjvp
def _project_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """From the optimality conditions: eigenvectors have no derivative where axes are equal."""
    (matrix, _), (d_matrix, d_offset) = primals, tangents
    nearest, multiplier = _project(*primals)
    shrink = inverse(jnp.eye(len(matrix)) + multiplier * matrix)
    normal, d_normal = matmul(matrix, nearest), matmul(d_matrix, nearest)
    free, pushed = matmul(shrink, d_offset - multiplier * d_normal), matmul(shrink, normal)
    share = jnp.where(multiplier > 0, divide(jnp.ones(()), dot(normal, pushed)), 0)
    d_multiplier = share * (dot(normal, free) + dot(nearest, d_normal) / 2)
    return (nearest, multiplier), (free - d_multiplier * pushed, d_multiplier)


def _check_positive_definite(matrix: np.ndarray) -> None:
    """Judges the matrix in the units that make its diagonal 1."""
    if np.diag(matrix).min() <= 0:
        raise ValueError(f"matrix is not positive definite: its diagonal is {np.diag(matrix)}")
    roots = np.sqrt(np.diag(matrix))
    matrix = matrix / np.outer(roots, roots)
    if np.abs(matrix - matrix.T).max() > 1e-5:
        raise ValueError("matrix must be symmetric and positive definite, but is not symmetric")
    least, most = np.linalg.eigvalsh(matrix)[[0, -1]]
    found = f"with its diagonal scaled to 1, its eigenvalues run from {least:.3g} to {most:.3g}"
    if least <= len(matrix) * np.finfo(float).eps * most:
        raise ValueError(f"matrix is not positive definite: {found}")
    if least <= 2 * jnp.finfo(jnp.result_type(float)).eps * most:
        raise ValueError(f"matrix is not positive definite in float32: {found}; turn on x64")
