"""Balls of the Euclidean and L1 norms."""

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import ArrayLike, Scalar
from jboost._core.vectors import norm, polar
from jboost.sets._base import SolidSet
from jboost.sets._thresholds import share_out


class _Ball(SolidSet):
    center: ArrayLike
    radius: Scalar

    def __post_init__(self) -> None:
        center = checks.real("center", self.center, scalar=False)
        if not np.size(center):
            raise ValueError(f"center must not be empty, got shape {np.shape(center)}")
        self._set(
            center=center if checks.is_traced(center) else np.asarray(center),
            radius=checks.non_negative("radius", self.radius),
        )

    @property
    def diameter(self) -> jax.Array:
        """Twice the radius."""
        return 2 * jnp.asarray(self.radius, float)

    @property
    def _center(self) -> jax.Array:
        return checks.floats("center", self.center)

    def farthest_distance(self, point: jax.Array) -> jax.Array:
        return norm(point - self._center) + self.radius


@stored_as("sets.L2Ball")
class L2Ball(_Ball):
    """{x : ‖x − center‖₂ ≤ radius}.

    Attributes:
        center: An array with the shape of an action.
        radius: A number, at least 0.

    Example:
        >>> from jboost import sets
        >>> sets.L2Ball([0.0, 1.0], 2.0).project([0.0, 9.0]).tolist()
        [0.0, 3.0]
    """

    def project(self, x: jax.Array) -> jax.Array:
        x = self._point("x", x)
        length, direction = polar(x - self._center)
        return jnp.where(length < self.radius, x, self.radius * direction + self._center)

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        return -self.radius * polar(self._point("gradient", gradient))[1] + self._center


@stored_as("sets.L1Ball")
class L1Ball(_Ball):
    """{x : ‖x − center‖₁ ≤ radius}.

    Attributes:
        center: An array with the shape of an action.
        radius: A number, at least 0.

    Example:
        >>> from jboost import sets
        >>> sets.L1Ball([0.0, 0.0], 1.0).project([1.5, -1.0]).tolist()
        [0.75, -0.25]
    """

    def project(self, x: jax.Array) -> jax.Array:
        x = self._point("x", x)
        offset = x - self._center
        sizes = share_out(jnp.abs(offset).ravel(), self.radius).reshape(x.shape)
        inside = jnp.sum(jnp.abs(offset)) < self.radius
        return jnp.where(inside, x, jnp.sign(offset) * sizes + self._center)

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        gradient = self._point("gradient", gradient)
        steepest = jnp.abs(gradient) == jnp.max(jnp.abs(gradient))
        share = self.radius / jnp.sum(steepest, dtype=gradient.dtype)
        return jnp.where(steepest, -share * jnp.sign(gradient), 0) + self._center
