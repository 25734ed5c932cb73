"""Where a bandit's costs have mostly been, whatever range was stated for them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as

_MARGIN = 0.75  # of the costs' span, on each side: room for those that have not yet come
_YOUNG_MARGIN = 16.0  # over the number of costs, since the first few span little
# After n costs, two wild ones widen the span by at most _GROWTH/√n of itself. So rare large costs
# count in full about when there are enough of them to tell the arms apart.
_GROWTH = 16.0
_MOST_COUNTED = 2.0**14  # so that a lasting change is followed within a few hundred rounds


@stored_as("bandit.SeenCosts")
class SeenCosts(NamedTuple):
    """The two highest and the two lowest costs. A lone wild one is never the second."""

    extremes: jax.Array  # (2, 2): the first and second highest, of the negated costs and the costs
    count: jax.Array  # type: ignore[assignment]

    @classmethod
    def empty(cls) -> Self:
        return cls(jnp.full((2, 2), _lowest(), float), jnp.zeros(()))

    @property
    def span(self) -> jax.Array:
        """(low, high), without the furthest cost on each side unless the rest are all equal."""
        first, second = self.extremes
        return _signs() * jnp.where(self._width > 0, second, first)

    @property
    def usual(self) -> jax.Array:
        """The span and its margins. An extreme that came twice is taken to be a bound."""
        is_bound = self.extremes[0] == self.extremes[1]
        margin = jnp.maximum(_MARGIN, _YOUNG_MARGIN / (self.count + 1))
        return self.span + _signs() * jnp.where(is_bound, 0, margin * self._width)

    def inner(self, costs: jax.Array) -> jax.Array:
        """Brings costs between the second lowest and the second highest, once there are such."""
        return jnp.where(self.count > 2, jnp.clip(costs, *(_signs() * self.extremes[1])), costs)

    def observe(self, costs: jax.Array, live: jax.Array) -> "SeenCosts":
        """Takes in those of B costs that are `live`."""
        reach = self._width * _GROWTH * jax.lax.rsqrt(self.count + 1)
        fences = jnp.where(self._width > 0, self.extremes[1] + reach, -_lowest())
        signed = jnp.minimum(costs[:, None] * _signs()[None], fences[None])
        values = jnp.concatenate([self.extremes, jnp.where(live[:, None], signed, _lowest())])
        first = values.max(axis=0)
        is_first = values == first[None]
        others = jnp.where(is_first, _lowest(), values).max(axis=0)
        second = jnp.where(is_first.sum(axis=0) > 1, first, others)
        count = jnp.minimum(self.count + jnp.sum(live, dtype=float), _MOST_COUNTED)
        return SeenCosts(jnp.stack([first, second]), count)

    @property
    def _width(self) -> jax.Array:
        """From the second lowest to the second highest cost, or 0 if there are too few."""
        return 2 * jnp.maximum(jnp.sum(self.extremes[1] / 2), 0)


def _signs() -> jax.Array:
    return jnp.array([-1, 1], float)


def _lowest() -> float:
    return float(jnp.finfo(jnp.result_type(float)).min)
