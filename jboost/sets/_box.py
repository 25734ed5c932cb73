"""Intervals and their products."""

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import ArrayLike
from jboost._core.vectors import norm
from jboost.sets._base import ConvexSet


@stored_as("sets.Box")
class Box(ConvexSet):
    """{x : lower ≤ x ≤ upper}.

    Attributes:
        lower: Finite lower bounds.
        upper: Finite upper bounds. The two broadcast to the shape of an action, so two numbers
            give scalar actions.

    Example:
        >>> from jboost import sets
        >>> sets.Box(0.0, [1.0, 5.0]).project([3.0, 3.0]).tolist()
        [1.0, 3.0]
    """

    lower: ArrayLike
    upper: ArrayLike

    def __post_init__(self) -> None:
        lower = checks.real("lower", self.lower, scalar=False)
        upper = checks.real("upper", self.upper, scalar=False)
        try:
            shape = np.broadcast_shapes(np.shape(lower), np.shape(upper))
        except ValueError:
            raise ValueError(
                "lower and upper must broadcast to one shape, "
                f"got {np.shape(lower)} and {np.shape(upper)}"
            ) from None
        if 0 in shape:
            raise ValueError(f"lower and upper must not be empty, got shape {shape}")
        if checks.is_traced(lower, upper):
            lower, upper = jnp.broadcast_to(lower, shape), jnp.broadcast_to(upper, shape)
        elif np.any(lower > upper):
            raise ValueError(f"lower must be at most upper, got {self.lower} and {self.upper}")
        elif shape:
            lower, upper = np.full(shape, lower), np.full(shape, upper)
        self._set(lower=lower, upper=upper)

    @property
    def center(self) -> jax.Array:
        """The midpoint."""
        lower, upper = self.box_bounds()
        return lower / 2 + upper / 2

    @property
    def diameter(self) -> jax.Array:
        """‖upper − lower‖."""
        return norm(self.coordinate_widths())

    def project(self, x: jax.Array) -> jax.Array:
        return jnp.clip(self._point("x", x), *self.box_bounds())

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        gradient, (lower, upper) = self._point("gradient", gradient), self.box_bounds()
        return jnp.where(gradient > 0, lower, jnp.where(gradient < 0, upper, self.center))

    def parallel_part(self, vector: jax.Array) -> jax.Array:
        lower, upper = self.box_bounds()
        return jnp.where(lower < upper, vector, 0)

    def farthest_distance(self, point: jax.Array) -> jax.Array:
        lower, upper = self.box_bounds()
        return norm(jnp.maximum(point - lower, upper - point))

    def coordinate_widths(self) -> jax.Array:
        lower, upper = self.box_bounds()
        return upper - lower

    def box_bounds(self) -> tuple[jax.Array, jax.Array]:
        return checks.floats("lower", self.lower), checks.floats("upper", self.upper)
