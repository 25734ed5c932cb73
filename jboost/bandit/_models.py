"""The two ways in which a contextual bandit can learn. Both see costs in [0, 1]."""

import jax
import jax.numpy as jnp
import numpy as np

from jboost.bandit import _decision
from jboost.bandit._booster import BanditBooster
from jboost.bandit._decision import Decision
from jboost.bandit._exploration import Exploration, PaperScheme
from jboost.bandit._losses import PlayedSquared
from jboost.learners import AdaptiveTrees, WeakLearner
from jboost.losses import Linear
from jboost.online import OnlineBooster, OnlineState
from jboost.sets import Box, Simplex


class CostModel:
    """Algorithm 1 estimates each arm's cost, and a rule explores around the estimates."""

    def __init__(
        self,
        rule: Exploration,
        num_arms: int,
        learner: WeakLearner | None,
        num_learners: int,
        gamma: float,
    ) -> None:
        if learner is None:
            learner = AdaptiveTrees(prior=0.0, max_step=0.25)
        costs = Box(np.zeros(num_arms), 1.0)
        self.rule = rule
        self.booster = OnlineBooster(costs, PlayedSquared(), learner, num_learners, gamma)

    def estimates(self, state: OnlineState, context: jax.Array) -> jax.Array:
        return self.booster._predict(state, context)

    def act(
        self,
        state: OnlineState,
        rounds: jax.Array,
        key: jax.Array,
        context: jax.Array,
        allowed: jax.Array,
    ) -> Decision:
        chances = self.rule.probabilities(self.estimates(state, context), allowed, rounds)
        chances = jnp.where(allowed, chances, 0)
        chances = jnp.minimum(chances / jnp.sum(chances), 1)
        arm = _decision.draw(key, chances)
        return Decision(arm, chances, jax.nn.one_hot(arm, len(allowed), dtype=float), jnp.zeros(()))

    def learn(
        self,
        state: OnlineState,
        context: jax.Array,
        decision: Decision,
        cost: jax.Array,
        weight: jax.Array,
    ) -> tuple[OnlineState, jax.Array]:
        target = _decision.played_arm(decision), cost
        state, info = self.booster._update(state, context, target, weight)
        return state, info.skipped


class PaperModel:
    """Algorithm 2 on the simplex."""

    def __init__(
        self,
        scheme: PaperScheme,
        num_arms: int,
        learner: WeakLearner | None,
        num_learners: int,
        gamma: float,
    ) -> None:
        learner = AdaptiveTrees() if learner is None else learner
        self.booster = OnlineBooster(Simplex(num_arms), Linear(), learner, num_learners, gamma)
        self.bandit = BanditBooster(self.booster, scheme.explore)

    def estimates(self, state: OnlineState, context: jax.Array) -> None:
        return None

    def act(
        self,
        state: OnlineState,
        rounds: jax.Array,
        key: jax.Array,
        context: jax.Array,
        allowed: jax.Array,
    ) -> Decision:
        return self.bandit._act(state, key, context, allowed)

    def learn(
        self,
        state: OnlineState,
        context: jax.Array,
        decision: Decision,
        cost: jax.Array,
        weight: jax.Array,
    ) -> tuple[OnlineState, jax.Array]:
        estimate, allowed = self.bandit.estimate_loss(decision, cost), decision.probabilities > 0
        # Left at 0, an arm would look cheap for being masked. It gets the others' mean instead.
        mean = jnp.sum(estimate) / jnp.maximum(jnp.sum(allowed, dtype=float), 1)
        return self.bandit._learn(state, context, jnp.where(allowed, estimate, mean), weight)
