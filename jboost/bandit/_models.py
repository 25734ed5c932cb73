"""The two ways in which a contextual bandit can learn. Both see costs in [0, 1]."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._stored import stored_as
from jboost._struct import Struct, static
from jboost.bandit import _decision
from jboost.bandit._baseline import Baseline
from jboost.bandit._booster import BanditBooster, act_among, pass_loss
from jboost.bandit._decision import Decision, Played
from jboost.bandit._exploration import Exploration
from jboost.online import OnlineBooster, OnlineState

_MAX_ROUNDS = 2.0**24  # float32 counts no further


@stored_as("bandit.ContextualState")
class ContextualState(Struct):
    """All that a `ContextualBandit` has learnt. Its fields are not part of the interface."""

    booster: OnlineState
    baseline: Baseline | None
    rounds: jax.Array
    context_shape: tuple[int, ...] = static()


def _after(state: ContextualState, booster: OnlineState, weight: jax.Array) -> ContextualState:
    rounds = jnp.minimum(state.rounds + (weight > 0), _MAX_ROUNDS)
    return state.replace(booster=booster, rounds=rounds)


class CostModel(NamedTuple):
    """Algorithm 1 estimates each arm's cost, and a rule explores around the estimates."""

    booster: OnlineBooster
    rule: Exploration

    def estimates(self, state: ContextualState, context: jax.Array) -> jax.Array:
        return self._estimates_and_doubts(state, context)[0]

    def act(
        self, state: ContextualState, key: jax.Array, context: jax.Array, allowed: jax.Array
    ) -> Decision:
        estimates, doubts = self._estimates_and_doubts(state, context)
        chances = self.rule.probabilities(estimates - doubts, allowed, state.rounds)
        chances = jnp.where(allowed, chances, 0)
        chances = jnp.minimum(chances / jnp.sum(chances), 1)
        arm = _decision.draw(key, chances)
        return Decision(arm, chances, jax.nn.one_hot(arm, len(allowed), dtype=float), jnp.zeros(()))

    def learn(self, state: ContextualState, played: Played) -> tuple[ContextualState, jax.Array]:
        context, decision, cost, weight = played
        is_arm = _decision.played_arm(decision)
        booster, info = self.booster.update(state.booster, context, (is_arm, cost), weight)
        weight = jnp.where(info.skipped, 0, weight)
        if state.baseline is not None:
            baseline = state.baseline.observe(
                context, info.action, jnp.argmax(is_arm), cost, weight
            )
            state = state.replace(baseline=baseline)
        return _after(state, booster, weight), info.skipped

    def _estimates_and_doubts(
        self, state: ContextualState, context: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        boosted = self.booster.predict(state.booster, context)
        if state.baseline is None:
            return boosted, jnp.zeros_like(boosted)
        return state.baseline.blend(context, boosted)


class PaperModel(NamedTuple):
    """Algorithm 2 on the simplex."""

    bandit: BanditBooster

    @property
    def booster(self) -> OnlineBooster:
        return self.bandit.booster

    def estimates(self, state: ContextualState, context: jax.Array) -> None:
        return None

    def act(
        self, state: ContextualState, key: jax.Array, context: jax.Array, allowed: jax.Array
    ) -> Decision:
        return act_among(self.bandit, state.booster, key, context, allowed)

    def learn(self, state: ContextualState, played: Played) -> tuple[ContextualState, jax.Array]:
        _, decision, cost, weight = played
        estimate, allowed = self.bandit.estimate_loss(decision, cost), decision.probabilities > 0
        # Left at 0, an arm would look cheap for being masked. It gets the others' mean instead.
        mean = jnp.sum(estimate) / jnp.maximum(jnp.sum(allowed, dtype=float), 1)
        estimate = jnp.where(allowed, estimate, mean)
        booster, skipped = pass_loss(self.bandit, state.booster, played, estimate)
        return _after(state, booster, jnp.where(skipped, 0, weight)), skipped
