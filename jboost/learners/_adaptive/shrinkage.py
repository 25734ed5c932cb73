"""Keeps the trees from doing worse than a constant where the features explain little."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.vectors import divide

_MEMORY = 8000.0  # rows; before that, evidence lasts for half of the stream's age
_SHORTEST_MEMORY = 20.0
_DOUBT = 3.0  # a slope that is √_DOUBT standard errors above 0 is believed by half
_BENEFIT = 1.1  # so that a good model is not shrunk for its first mistakes
_OUTLIER = 30.0  # usual sizes, at which a residual is clipped; one could drown all the evidence


class Shrinkage(NamedTuple):
    """The copies play mean + share·(what the trees say − mean).

    The share is the slope of a regression of the outcomes on what the trees said before them.
    """

    mean: jax.Array  # (action size,), the best constant so far
    sums: jax.Array  # the share; the regression's Σxy and Σx², and the variance of Σxy; the weight

    @classmethod
    def at(cls, action: jax.Array) -> Self:
        return cls(jnp.zeros(action.size) + action.ravel(), jnp.array([1.0, 0, 0, 0, 0]))

    @property
    def share(self) -> jax.Array:
        return self.sums[0]

    def observe(
        self,
        claims: jax.Array,
        residuals: jax.Array,
        weights: jax.Array,
        rescale: jax.Array,
        usual_size: jax.Array,
        unit: jax.Array,
    ) -> "Shrinkage":
        """Learns from B rows, in which the trees claimed to differ from the mean by so much.

        `rescale` converts earlier weights to the unit of these. `unit` is any length on the scale
        of the actions, which keeps their fourth powers finite.
        """
        share, cross, square, variance, seen = self.share, *(rescale * self.sums[1:])
        added = jnp.sum(weights)
        seen = jnp.minimum(seen + added, 2.0**20)
        outcomes = residuals + share * claims
        mean = self.mean + divide(jnp.sum(weights[:, None] * outcomes, axis=0), seen)

        limit = jnp.where(usual_size > 0, _OUTLIER * usual_size, jnp.inf)
        claims, residuals = (divide(x, unit) for x in (claims, jnp.clip(residuals, -limit, limit)))
        surprises = weights * jnp.sum(claims * residuals, axis=1)
        squares = jnp.sum(weights * jnp.sum(claims**2, axis=1))
        kept = 1 / (1 + added / jnp.minimum(seen / 2 + _SHORTEST_MEMORY, _MEMORY))
        cross = kept * cross + jnp.sum(surprises) + share * squares
        square = kept * square + squares
        variance = kept**2 * rescale * variance + jnp.sum(surprises**2)
        belief = divide(cross**2, cross**2 + _DOUBT * variance)
        share = jnp.clip(_BENEFIT * belief * divide(cross, square), 0, 1)
        return Shrinkage(
            mean, jnp.stack([jnp.where(square > 0, share, 1), cross, square, variance, seen])
        )
