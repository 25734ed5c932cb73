"""Raw features as bins of rank, from past rounds alone."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._stored import stored_as

_MARKS = 32
BINS = 32  # and bin 0, for a missing value


@stored_as("learners.Ranks")
class Ranks(NamedTuple):
    """Ranks a value among the first distinct values of its feature."""

    marks: jax.Array  # (features, _MARKS), infinite until seen
    counts: jax.Array  # (features,)

    @classmethod
    def empty(cls, features: int) -> Self:
        return cls(jnp.full((features, _MARKS), jnp.inf, float), jnp.zeros(features, jnp.int32))

    def bins(self, values: jax.Array) -> jax.Array:
        below = jnp.sum(self.marks < values[:, None], axis=1, dtype=jnp.int32)
        bins = jax.lax.div(BINS * below + BINS // 2, jnp.maximum(self.counts, 1))
        return jnp.where(jnp.isfinite(values), 1 + jnp.minimum(bins, BINS - 1), 0)

    def observe(self, values: jax.Array, live: jax.Array) -> "Ranks":
        column = jax.lax.stop_gradient(values)[:, None]
        new = live & jnp.isfinite(values) & (self.counts < _MARKS)
        new &= ~jnp.any(self.marks == column, axis=1)
        place = new[:, None] & (jnp.arange(_MARKS)[None] == self.counts[:, None])
        return Ranks(jnp.where(place, column, self.marks), self.counts + new)
