"""The two ways in which a contextual bandit can learn. Both see costs in [0, 1]."""

import math
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.precision import AlgorithmState
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import ArrayLike, PyTree, Scalar
from jboost._kernels import xla
from jboost.bandit import _decision
from jboost.bandit._booster import BanditBooster, act_among, learn_among
from jboost.bandit._decision import Decision, Played
from jboost.bandit._estimates import CentredState
from jboost.bandit.contextual._baseline import Baseline
from jboost.bandit.contextual._exploration import Exploration
from jboost.bandit.contextual._loss import PlayedSquared
from jboost.bandit.contextual._terms import Terms
from jboost.bandit.contextual._units import Change, CostUnits
from jboost.learners import AdaptiveTrees, WeakLearner
from jboost.online import OnlineBooster, OnlineState
from jboost.sets import Box

_MAX_ROUNDS = 2.0**24  # float32 counts no further
_Range: TypeAlias = tuple[Scalar, Scalar]


@stored_as("bandit.ContextualState")
class ContextualState(AlgorithmState):
    """All that a `ContextualBandit` or a `CandidateBandit` has learnt.

    Its fields are not part of the interface.
    """

    booster: OnlineState
    baseline: Baseline | None
    rounds: jax.Array
    context_shape: tuple[int | None, ...] = static()
    units: CostUnits | None = None  # without them, those of the stated range are kept

    @property
    def context_form(self) -> PyTree:
        return self.booster.context_form


class ArmModel(NamedTuple):
    """Algorithm 1 estimates each arm's cost, and a rule explores around the estimates.

    With fixed arms a context is one row, and the booster gives a cost for each arm. With
    candidates a context has many rows, and the booster gives one cost for each.
    """

    booster: OnlineBooster
    rule: Exploration

    @classmethod
    def of(
        cls,
        outputs: int,
        learner: WeakLearner | None,
        num_learners: int,
        gamma: Scalar,
        rule: Exploration,
    ) -> Self:
        learner = AdaptiveTrees(max_step=0.5, prior=0.0) if learner is None else learner
        costs = Box(np.zeros(outputs), 1.0)
        return cls(OnlineBooster(costs, PlayedSquared(), learner, num_learners, gamma), rule)

    def init(
        self, key: jax.Array, row: ArrayLike, terms: type[Terms] | None, cost_range: _Range
    ) -> ContextualState:
        booster = self.booster.init(key, row)
        outputs = jax.eval_shape(lambda: self.booster.decision_set.center).size
        return _first_state(booster, cost_range, outputs, terms)

    def estimates(self, state: ContextualState, context: jax.Array) -> jax.Array:
        return jnp.clip(self._estimates_and_doubts(state, context)[0].ravel(), 0, 1)

    def act(
        self, state: ContextualState, key: jax.Array, context: jax.Array, allowed: jax.Array
    ) -> Decision:
        estimates, doubts = self._estimates_and_doubts(state, context)
        chances = self.rule.probabilities((estimates - doubts).ravel(), allowed, state.rounds)
        chances = jnp.where(allowed, chances, 0)
        chances = jnp.minimum(chances / jnp.sum(chances), 1)
        arm = _decision.draw(key, chances)
        return Decision(arm, chances, jax.nn.one_hot(arm, len(allowed), dtype=float), jnp.zeros(()))

    def learn(self, state: ContextualState, rows: Played) -> tuple[ContextualState, jax.Array]:
        contexts, decisions, costs, weights = rows
        played = _decision.played_arm(decisions)
        taught = weights
        if state.units is not None and state.baseline is not None:
            # Only the baseline can start again. A booster would shun the arms that it misjudged.
            taught = jnp.where(state.units.will_last(costs), weights, 0)
        costs, taught = xla.stored(weights.any(), (costs, taught))
        booster, info = self.booster.update_batch(state.booster, contexts, (played, costs), taught)
        weights = jnp.where(info.skipped, 0, weights)
        if state.baseline is not None:
            flat = contexts.reshape(len(contexts), -1)
            baseline = state.baseline.observe(flat, info.action, played, costs, weights)
            state = state.replace(baseline=baseline)
        return _after(state, booster, weights), info.skipped

    def in_units(self, state: ContextualState, change: Change) -> ContextualState:
        if state.baseline is None:
            return state
        old, is_due = state.baseline, xla.in_any_run((change.factor != 1) | (change.shift != 0))
        baseline = xla.branch_on_cpu(is_due, lambda: old.in_units(change), lambda: old)
        return state.replace(baseline=baseline)

    def _estimates_and_doubts(
        self, state: ContextualState, context: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        rows = context.reshape(-1, *state.booster.context_shape)
        if len(rows) == 1:
            boosted = self.booster.predict(state.booster, rows[0])[None]
        else:
            boosted = self.booster.predict_batch(state.booster, rows)
        if state.baseline is None:
            return boosted, jnp.zeros_like(boosted)
        return state.baseline.blend(rows.reshape(len(rows), -1), boosted)


class PaperModel(NamedTuple):
    """Algorithm 2 on the simplex."""

    bandit: BanditBooster

    def init(
        self, key: jax.Array, row: ArrayLike, terms: type[Terms] | None, cost_range: _Range
    ) -> ContextualState:
        booster = self.bandit.init(key, row)
        if isinstance(booster, CentredState):
            booster = booster.replace(seen=None)  # the units leave no cost wild
        return _first_state(booster, cost_range, 0, None)

    def estimates(self, state: ContextualState, context: jax.Array) -> None:
        return None

    def act(
        self, state: ContextualState, key: jax.Array, context: jax.Array, allowed: jax.Array
    ) -> Decision:
        return act_among(self.bandit, state.booster, key, context, allowed)

    def learn(self, state: ContextualState, rows: Played) -> tuple[ContextualState, jax.Array]:
        allowed = rows.decision.probabilities > 0
        booster, skipped = learn_among(self.bandit, state.booster, rows, allowed)
        return _after(state, booster, jnp.where(skipped, 0, rows.weight)), skipped

    def in_units(self, state: ContextualState, change: Change) -> ContextualState:
        if not isinstance(state.booster, CentredState):
            return state
        mean = jnp.clip(change.factor * state.booster.mean_cost + change.shift, 0, 1)
        return state.replace(booster=state.booster.replace(mean_cost=mean))


def _first_state(
    booster: OnlineState, cost_range: _Range, outputs: int, terms: type[Terms] | None
) -> ContextualState:
    baseline, rounds, units = _others(cost_range, outputs, math.prod(booster.context_shape), terms)
    return ContextualState(booster, baseline, rounds, booster.context_shape, units)


@jax.jit(static_argnums=(1, 2, 3))
def _others(
    cost_range: _Range, outputs: int, features: int, terms: type[Terms] | None
) -> tuple[Baseline | None, jax.Array, CostUnits]:
    """All but the booster's state, from one small program."""
    baseline = None if terms is None else Baseline.empty(outputs, features, terms)
    return baseline, jnp.zeros(()), CostUnits.first(*cost_range)


def _after(state: ContextualState, booster: OnlineState, weights: jax.Array) -> ContextualState:
    rounds = jnp.minimum(state.rounds + jnp.sum(weights > 0, dtype=float), _MAX_ROUNDS)
    return state.replace(booster=booster, rounds=rounds)
