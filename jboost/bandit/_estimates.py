"""The two unbiased estimates of a round's cost vector that Algorithm 2 can pass to its booster."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as
from jboost._core.types import Scalar, Target
from jboost._core.vectors import divide
from jboost.bandit._decision import Decision, Played, played_arm
from jboost.bandit._seen_costs import SeenCosts
from jboost.losses import Linear
from jboost.online import OnlineBooster, OnlineState
from jboost.sets import ConvexSet

ESTIMATES = "centred", "printed"
_MEMORY = 1000.0  # rounds that explore, for the mean cost
_WILD = 10.0  # times another cost


def estimated_loss(decision: Decision, cost: jax.Array, mean_cost: Scalar) -> jax.Array:
    """(d·(fₜ(i) − m)·eᵢ + m)/η in a round that explored, and the zero vector in any other."""
    played = played_arm(decision)
    estimate = jnp.where(played, cost - mean_cost, 0) + mean_cost / played.size
    return (decision.importance * estimate).reshape(decision.action.shape)


class Printed(NamedTuple):
    """The paper's estimate: m is 0, and the booster learns from every round."""

    bound: Scalar  # dG/η

    def first_state(self, state: OnlineState) -> OnlineState:
        return state.replace(gauge=None)  # so that the booster uses the extension, as printed

    def mean_costs(self, state: OnlineState, rows: Played) -> jax.Array:
        return jnp.zeros_like(rows.cost)

    def suited(self, booster: OnlineBooster) -> OnlineBooster:
        return booster.replace(loss=_BoundedLinear(self.bound))

    def weights(self, rows: Played) -> jax.Array:
        return rows.weight

    def observe(self, state: OnlineState, rows: Played) -> OnlineState:
        return state


@stored_as("bandit.CentredState")
class CentredState(OnlineState):
    """The booster's state, and the running mean that is taken off each cost."""

    mean_cost: jax.Array = dataclasses.field(kw_only=True)
    num_costs: jax.Array = dataclasses.field(kw_only=True)
    seen: SeenCosts | None = dataclasses.field(kw_only=True, default=None)


class Centred(NamedTuple):
    """An estimate with less variance: m is the mean cost, and only exploring rounds teach."""

    explore_rate: jax.Array

    def first_state(self, state: OnlineState) -> CentredState:
        # A linear base and its guard against wild rows would take the estimates for outliers.
        state = state.replace(gauge=state.gauge and state.gauge._replace(costs=None))
        mean, count, seen = jnp.zeros(()), jnp.zeros(()), SeenCosts.empty()
        return CentredState(**vars(state), mean_cost=mean, num_costs=count, seen=seen)

    def mean_costs(self, state: OnlineState, rows: Played) -> jax.Array:
        if not isinstance(state, CentredState):  # it began with the printed estimate
            return jnp.zeros_like(rows.cost)
        if state.seen is None:
            return jnp.full_like(rows.cost, state.mean_cost)
        # Either of the first two costs may be wild, and nothing but this one can show it yet.
        limits = jnp.where(state.seen.count > 2, jnp.inf, _WILD * jnp.abs(rows.cost))
        return jnp.clip(state.mean_cost, -limits, limits)

    def suited(self, booster: OnlineBooster) -> OnlineBooster:
        return booster.replace(learner=booster.learner.for_rare_gradients())

    def weights(self, rows: Played) -> jax.Array:
        return jnp.where(rows.decision.importance > 0, rows.weight, 0)

    def observe(self, state: OnlineState, rows: Played) -> OnlineState:
        if not isinstance(state, CentredState):
            return state
        # Rounds that explore make up about half of the mean. Their mean alone gives the least
        # variance, but a poor arm that costs little more than it is then hardly learnt from.
        shares = jnp.where(rows.decision.importance > 0, 1, self.explore_rate)
        shares = jnp.where(rows.weight > 0, shares, 0)
        mean, costs, seen = state.mean_cost, rows.cost, state.seen
        if seen is not None:  # any m is unbiased, and one that followed a wild cost would be noisy
            seen = seen.observe(costs, shares > 0)
            mean, costs = jnp.where(shares.any(), seen.inner(mean), mean), seen.inner(costs)
        count = state.num_costs + jnp.sum(shares)
        mean += divide(jnp.sum(shares * (costs - mean)), count)
        return state.replace(mean_cost=mean, num_costs=jnp.minimum(count, _MEMORY), seen=seen)


class _BoundedLinear(Linear):
    """A linear loss whose G, from which δ and κ are derived, holds for every round.

    Most of the printed losses are 0. A κ derived from one of those alone would be 0 too, and
    nothing would then pull the mix back to the set.
    """

    bound: Scalar

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        return jnp.maximum(self.bound, super().gradient_bound(target, decision_set))

    def continued_outside(self, target: Target, decision_set: ConvexSet) -> "_BoundedLinear":
        return self  # a continuation would derive its own κ from the round's loss
