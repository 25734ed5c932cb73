"""The part of a simplex that a mask leaves."""

import jax
import jax.numpy as jnp

from jboost._core.types import Scalar
from jboost.sets._base import ConvexSet

_BELOW = 2.0  # an entry so far below all the others gets no share


class Face(ConvexSet):
    """The points of a `Simplex` or a `CappedSimplex` that are 0 wherever `mask` is false."""

    simplex: ConvexSet
    mask: jax.Array

    @property
    def center(self) -> jax.Array:
        return self.mask.astype(float) / jnp.maximum(jnp.sum(self.mask, dtype=float), 1)

    @property
    def diameter(self) -> Scalar:
        return self.simplex.diameter

    def project(self, x: jax.Array) -> jax.Array:
        offsets = x - jnp.max(x, where=self.mask, initial=jnp.min(x))
        lowest = jnp.min(offsets, where=self.mask, initial=0)
        shares = self.simplex.project(jnp.where(self.mask, offsets, 2 * lowest - _BELOW))
        return jnp.where(self.mask, shares, 0)

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        finite = jnp.minimum(gradient, jnp.finfo(gradient.dtype).max)
        shares = self.simplex.minimize_linear(jnp.where(self.mask, finite, jnp.inf))
        return jnp.where(self.mask, shares, 0)

    def parallel_part(self, vector: jax.Array) -> jax.Array:
        vector = jnp.where(self.mask, vector, 0)
        return vector - self.center * jnp.sum(vector)

    def in_plane(self, x: jax.Array) -> jax.Array:
        """The nearest point of the plane that the face lies in."""
        return self.center + self.parallel_part(x)
