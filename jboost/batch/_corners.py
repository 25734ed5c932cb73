"""Spares a fit the solver of a costly set, where it would run only to record a stage's loss."""

import jax
import jax.numpy as jnp

from jboost._core.types import ArrayLike, Scalar
from jboost.extension import Surrogate
from jboost.sets import ConvexSet

_CORNERS = 128


class Corners(ConvexSet):
    """Some corners of a set, with the whole set's measurements."""

    whole: ConvexSet
    points: jax.Array

    @classmethod
    def played(cls, surrogate: Surrogate, start: jax.Array, contexts: jax.Array) -> "Corners":
        """The actions that a mix stands for, in up to 128 evenly spaced contexts."""
        contexts = contexts[:: -(-len(contexts) // _CORNERS)]
        return cls(surrogate.decision_set, jax.vmap(surrogate.action, (None, 0))(start, contexts))

    @property
    def center(self) -> ArrayLike:
        return self.whole.center

    @property
    def diameter(self) -> Scalar:
        return self.whole.diameter

    def coordinate_widths(self) -> jax.Array:
        return self.whole.coordinate_widths()

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        flat = self.points.reshape(len(self.points), -1)
        return self.points[jnp.argmin(jnp.matmul(flat, gradient.ravel(), precision="highest"))]
