"""The units in which a contextual bandit's models see the costs, which make them lie in [0, 1].

Optimism, greed and the models' priors are all stated in these units. They start as those of the
stated `cost_range`. If that proves roomy, they follow the costs that were seen.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as
from jboost._core.types import Scalar
from jboost._kernels import xla
from jboost.bandit._seen_costs import SeenCosts

_FEWEST_COSTS = 5  # by which to judge the stated range
_ROOMY = 3.0  # times the usual costs' width. A range that is less wide does little harm


class Change(NamedTuple):
    """New units, in which an old cost c is factor·c + shift."""

    factor: jax.Array
    shift: jax.Array
    is_narrower: jax.Array  # then the old units were too coarse for much to have been learnt


@stored_as("bandit.CostUnits")
class CostUnits(NamedTuple):
    """The costs that count as 0 and as 1. One beyond them counts as the nearer."""

    low: Scalar
    high: Scalar
    seen: SeenCosts | None = None  # without it the units never change

    @classmethod
    def first(cls, low: Scalar, high: Scalar) -> Self:
        return cls(jnp.asarray(low, float), jnp.asarray(high, float), SeenCosts.empty())

    def of(self, costs: jax.Array) -> jax.Array:
        return jnp.clip((costs - self.low) / (self.high - self.low), 0, 1)

    def as_given(self, costs: jax.Array) -> jax.Array:
        return self.low + (self.high - self.low) * costs

    def will_last(self, unit_costs: jax.Array) -> jax.Array:
        """Whether the stated range has been judged, or these costs lie at its ends in any case."""
        assert self.seen is not None
        return (self.seen.count >= _FEWEST_COSTS) | (unit_costs == 0) | (unit_costs == 1)

    def observe(
        self, costs: jax.Array, live: jax.Array, stated: tuple[Scalar, Scalar]
    ) -> "CostUnits":
        """The units change seldom, since a booster must learn each change as it would a drift."""
        assert self.seen is not None
        seen = xla.stored(self.high > self.low, self.seen.observe(costs, live))
        (least, most), (low, high) = seen.span, jnp.clip(seen.usual, *stated)
        is_roomy = (high > low) & (_ROOMY * (high - low) < self.high - self.low)
        is_narrower = is_roomy & (seen.count >= _FEWEST_COSTS)
        moves = is_narrower | jnp.stack([least < self.low, most > self.high])
        ends = jnp.where(moves, jnp.stack([low, high]), jnp.stack([self.low, self.high]))
        low, high = xla.stored(self.high > self.low, ends)
        return CostUnits(low, high, seen)

    def change_to(self, new: "CostUnits") -> Change:
        width, new_width = self.high - self.low, new.high - new.low
        # x/x need not be exactly 1 on a CPU, and a row of weight 0 must change nothing.
        factor = 1 + (width - new_width) / new_width
        return Change(factor, (self.low - new.low) / new_width, _ROOMY * new_width < width)
