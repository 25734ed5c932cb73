"""Raw features as bins of rank, from past rounds alone."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.stored import stored_as

_MARKS = 32
_SEARCHED_ROWS = 256  # of a round, since every pair of them is compared
BINS = 32  # and bin 0, for a missing value


@stored_as("learners.Ranks")
class Ranks(NamedTuple):
    """Ranks a value among the first 32 distinct values of its feature, whatever its scale."""

    marks: jax.Array  # (features, _MARKS), infinite until seen
    counts: jax.Array  # (features,)

    @classmethod
    def empty(cls, features: int) -> Self:
        """Returns one that has observed nothing."""
        return cls(jnp.full((features, _MARKS), jnp.inf, float), jnp.zeros(features, jnp.int32))

    def bins(self, rows: jax.Array) -> jax.Array:
        """For (B, features) rows, each value's bin from 1 to 32, or 0 if it is missing."""
        below = jnp.sum(self.marks[None] < rows[..., None], axis=2, dtype=jnp.int32)
        bins = jax.lax.div(BINS * below + BINS // 2, jnp.maximum(self.counts, 1)[None])
        return jnp.where(jnp.isfinite(rows), 1 + jnp.minimum(bins, BINS - 1), 0)

    def observe(self, rows: jax.Array, live: jax.Array) -> "Ranks":
        """Learns from those of the (B, features) rows that are `live`."""
        rows, live = jax.lax.stop_gradient(rows[:_SEARCHED_ROWS]), live[:_SEARCHED_ROWS]
        new = live[:, None] & jnp.isfinite(rows) & ~jnp.any(self.marks[None] == rows[..., None], 2)
        earlier = np.tri(len(rows), k=-1, dtype=bool)[..., None]
        new &= ~jnp.any(earlier & new[None] & (rows[None] == rows[:, None]), axis=1)
        places = self.counts[None] + jnp.sum(earlier & new[None], axis=1, dtype=jnp.int32)
        written = new[..., None] & (
            places[..., None] == np.arange(_MARKS, dtype=np.int32)[None, None]
        )
        marks = jnp.minimum(
            self.marks, jnp.min(jnp.where(written, rows[..., None], jnp.inf), axis=0)
        )
        return Ranks(marks, jnp.minimum(self.counts + jnp.sum(new, 0, dtype=jnp.int32), _MARKS))
