"""Keeps one huge cost, or one huge row of them, from setting the scale for all the others."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as
from jboost._core.vectors import divide

_GAP = 100.0  # a cost that is this many times all the ordinary ones of its row is outsize
_RUNGS = 3  # gaps that the search for the ordinary costs can climb, from the smallest
# A cost that is usually over the first figure times the ordinary ones is scaled down to the second.
_LOUD, _QUIETED = 30.0, 3.0
_RECENT = 32.0  # rows, after which a change of units is forgotten
_MEMORY = 2000.0  # rows, for the largest sizes
_HEADROOM = 2.0  # times the third largest recent size, at which a row is cut short
_LEAP = 4.0  # times that limit, which is the most that a row can count as


@stored_as("extension.Coordinates")
class Coordinates(NamedTuple):
    """Tells the outsize costs of a row from the ordinary ones. Costs have shape (B, d).

    One that is far above the rest closes its coordinate for that row, as users forbid a choice.
    One that is often far below them is scaled down, and still outweighs them.
    """

    log_top: jax.Array  # of a row's largest ordinary cost, lately
    log_excess: jax.Array  # (d,): of each cost over that, lately, when it was not closed

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(jnp.zeros(()), jnp.zeros(size))

    def observe(self, costs: jax.Array, live: jax.Array, rows: jax.Array) -> "Coordinates":
        """`rows` counts these too."""
        tops = _ordinary_tops(costs)
        live &= tops > 0
        log_top = recent_mean(self.log_top, jnp.log(jnp.where(live, tops, 1)), live, rows)
        ratios = divide(jax.lax.stop_gradient(costs), tops[:, None])
        excesses = jnp.log(jnp.clip(jnp.abs(ratios), 1, 1e30))
        is_open = live[:, None] & (ratios <= _GAP)
        return Coordinates(log_top, recent_mean(self.log_excess, excesses, is_open, rows))

    def split(self, costs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the costs, scaled down where need be, and which of them are closed."""
        # Now and then a row's smallest costs are far below its others by chance.
        tops = jnp.maximum(_ordinary_tops(costs), jnp.exp(self.log_top) / 10)
        excess = jnp.exp(self.log_excess)[None]
        closed = costs > _GAP * tops[:, None] * excess
        return costs * jnp.where(excess > _LOUD, _QUIETED / excess, 1), closed


def _ordinary_tops(costs: jax.Array) -> jax.Array:
    """Each row's largest magnitude below its first wide gap, found with no sort."""
    sizes = jnp.abs(jax.lax.stop_gradient(costs))
    known = jnp.where(sizes > 0, sizes, jnp.inf)
    is_least = jnp.arange(sizes.shape[1])[None] == jnp.argmin(known, axis=1)[:, None]
    # One cost near 0 is no sign of a gap, unless the gap is vast.
    reach = jnp.minimum(jnp.where(is_least, jnp.inf, known).min(axis=1), 1e3 * known.min(axis=1))
    for _ in range(_RUNGS):
        reach = jnp.where(sizes <= _GAP * reach[:, None], sizes, 0).max(axis=1)
    return reach


def recent_mean(
    mean: jax.Array, values: jax.Array, counted: jax.Array, rows: jax.Array
) -> jax.Array:
    """Takes in those of B values that are `counted`. `rows` includes them."""
    span = jnp.maximum(jnp.clip(rows, 1, _RECENT), jnp.sum(counted, axis=0, dtype=float))
    return mean + jnp.sum(jnp.where(counted, values - mean[None], 0), axis=0) / span


def row_limit(peaks: jax.Array) -> jax.Array:
    """The size, in predicted sizes, at which a row is cut short, from the three largest lately.

    So a lone wild row counts for little, and a large cost that keeps coming is believed.
    """
    return _HEADROOM * jnp.maximum(peaks[2], _HEADROOM)


def with_peaks(peaks: jax.Array, sizes: jax.Array, live: jax.Array) -> jax.Array:
    """The three largest recent sizes, after B more."""
    most = jnp.where(peaks[0] > 0, _LEAP * row_limit(peaks), jnp.inf)
    sizes = jnp.where(live, jnp.minimum(sizes, most), 0)
    left = jnp.concatenate([peaks / (1 + jnp.sum(live, dtype=float) / _MEMORY), sizes])
    found = []
    for _ in peaks:
        found.append(left.max())
        left = jnp.where(jnp.arange(len(left)) == jnp.argmax(left), 0, left)
    return jnp.stack(found)
