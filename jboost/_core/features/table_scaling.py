"""Standardises the features of a whole table, unharmed by outliers and gaps."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as
from jboost._core.vectors import divide


@stored_as("optimizers.Scaling")
class Scaling(NamedTuple):
    """Standardises a flat context. Far outliers are clipped, and a missing value is the mean."""

    lower: jax.Array
    upper: jax.Array
    mean: jax.Array
    spread: jax.Array

    @classmethod
    def of(cls, ordered: jax.Array, column: jax.Array, weights: jax.Array) -> Self:
        """Measures one weighted column, given a sample of it in order with NaN last."""
        last = jnp.maximum(jnp.sum(~jnp.isnan(ordered)) - 1, 0)
        tail = jnp.minimum(last // 100 + 1, last // 4)
        ordered = jnp.clip(jnp.nan_to_num(ordered), -1e30, 1e30)
        # A column that is nearly constant, such as a rare flag, is measured by its whole range.
        tail = jnp.where(ordered[tail] < ordered[last - tail], tail, 0)
        low, high = ordered[tail], ordered[last - tail]
        width = jnp.where(high > low, high - low, 1)
        lower, upper = low - (high - low), high + (high - low)

        shares = jnp.where(jnp.isnan(column), 0, weights)
        shares = divide(shares, jnp.sum(shares))
        units = (jnp.clip(jnp.nan_to_num(column), lower, upper) - low) / width
        mean = jnp.sum(shares * units)
        variance = jnp.sum(shares * (units - mean) ** 2)
        spread = width * jnp.sqrt(jnp.where(variance > 0, variance, 1))
        return cls(lower, upper, low + width * mean, spread)

    def apply(self, context: jax.Array) -> jax.Array:
        known = jnp.where(jnp.isnan(context), self.mean, context)
        return (jnp.clip(known, self.lower, self.upper) - self.mean) / self.spread
