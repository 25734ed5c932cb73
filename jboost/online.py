"""Algorithm 1 (BoOCO): boosting for online convex optimisation."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.precision import AlgorithmState
from jboost._core.screening import ScreenedRows
from jboost._core.stored import stored_as
from jboost._core.struct import over_rows, static
from jboost._core.types import PyTree, Scalar, Setting, Target
from jboost._kernels import loop
from jboost.extension import Gauge, Stages, Surrogate, check_delta, check_kappa, choose_surrogate
from jboost.learners import (
    AdaptiveTrees,
    Feedback,
    Mixer,
    Stack,
    WeakLearner,
    as_stacked,
    check_step_sizes,
)
from jboost.losses import Loss
from jboost.sets import ConvexSet
from jboost.today import LimitedBooster

_PREDICTED_TOGETHER = 64  # rows, whose N actions each stay in the cache


@stored_as("online.OnlineState")
class OnlineState(AlgorithmState):
    """All that an `OnlineBooster` has learnt. Its fields are not part of the interface."""

    learners: Stack
    context_shape: tuple[int, ...] = static()
    gauge: Gauge | None = None  # without one, every round uses the extension
    context_form: PyTree = dataclasses.field(default=None, kw_only=True)


@stored_as("online.OnlineInfo")
class OnlineInfo(NamedTuple):
    """What happened in a round."""

    action: jax.Array
    """The action, chosen before the target was seen."""
    loss: jax.Array
    """Its loss, unweighted. 0 in a skipped round."""
    skipped: jax.Array
    """Whether a bad target or weight left the state as it was."""


@stored_as("online.OnlineBooster")
class OnlineBooster(LimitedBooster[OnlineState, OnlineInfo, Stages]):
    """Boosts N weak learners of linear losses into a learner of any convex loss.

    Each round, with μ the centre of the set K and f̂ the extension of the round's loss:

        x⁰ = μ, or for `AdaptiveTrees` the level that its leaves add to
        xⁱ = (1 − ηᵢ)·xⁱ⁻¹ + ηᵢ·(μ + (Wⁱ(context) − μ)/γ)    for i = 1 … N
        play the projection of x^N onto K
        pass the linear loss x ↦ ∇f̂(xⁱ⁻¹)·x to Wⁱ            for i = 1 … N

    If the loss is linear or nearly so, and `delta` and `kappa` are left as `None`, the learners
    regress the costs instead: see `jboost.extension.CostRegression`.

    Attributes:
        decision_set: The set K. Its centre has the shape of an action.
        loss: The convex loss, called as `loss(action, target)`.
        learner: The weak learner W.
        num_learners: N. Time and memory are linear in it.
        gamma: The edge γ in (0, 1] that the learner is assumed to have.
        step_sizes: `"harmonic"` for ηᵢ = 2/(i + 1), `"theorem"` for min(2/i, 1), a constant, or
            an array of N.
        delta: The smoothing δ. `None` derives a narrow one each round, and `"theorem"` gives
            D/(Gγ√N).
        kappa: The distance penalty κ. `None` derives each round one that makes projection
            harmless, and `"theorem"` gives the gradient bound G.

    Example:
        >>> import jax, jboost
        >>> from jboost import losses, sets
        >>> booster = jboost.OnlineBooster(sets.Box(0.0, 4.0), losses.Squared(), num_learners=10)
        >>> state = booster.init(jax.random.key(0), [0.5, 7.0])
        >>> state, info = booster.update(state, [0.5, 7.0], 3.0)
        >>> float(info.action), float(info.loss)
        (2.0, 1.0)
        >>> bool(booster.predict(state, [0.5, 7.0]) > 2.0)
        True
    """

    decision_set: ConvexSet
    loss: Loss
    learner: WeakLearner = dataclasses.field(default_factory=AdaptiveTrees)
    num_learners: int = static(default=500)
    gamma: Scalar = 0.1
    step_sizes: Setting = "harmonic"
    delta: Setting = None
    kappa: Setting = None

    def __post_init__(self) -> None:
        checks.instance("decision_set", self.decision_set, ConvexSet, "jboost.sets.ConvexSet")
        checks.instance("loss", self.loss, Loss, "jboost.losses.Loss")
        checks.instance("learner", self.learner, WeakLearner, "jboost.learners.WeakLearner")
        self._set(
            num_learners=checks.integer("num_learners", self.num_learners),
            gamma=checks.fraction("gamma", self.gamma),
            step_sizes=check_step_sizes(self.step_sizes, self.num_learners),
            delta=check_delta(self.delta),
            kappa=check_kappa(self.kappa),
        )

    @jax.jit
    def _round(
        self, state: OnlineState, contexts: jax.Array, targets: Target, weights: jax.Array
    ) -> tuple[OnlineState, OnlineInfo]:
        """The body of the paper's loop, for B rows that share one state."""
        learner, surrogate = as_stacked(self.learner), self._surrogate(state.gauge)

        # Receive the context, choose x⁰, and define xⁱ = (1 − ηᵢ)·xⁱ⁻¹ + ηᵢ·Wⁱ(context)/γ.
        contexts = state.as_learnt(contexts)
        weak_actions, points, lasts = self._mixes(state, contexts)

        # Predict Π(x^N).
        actions = over_rows(surrogate.action, lasts, contexts)

        # Obtain the loss f, and create f̂.
        rows = ScreenedRows.of(self, actions, targets, weights)
        surrogate = surrogate.observe(actions, rows.targets, rows.weights, contexts)

        # Pass to each Wⁱ the linear loss x ↦ ∇f̂(xⁱ⁻¹)·x.
        gradients = surrogate.gradients(points, actions, rows.targets, contexts=contexts)
        rows = rows.where_finite(gradients)
        feedback = Feedback(gradients, points, weights, weak_actions)
        feedback = over_rows(Feedback.only_if, feedback, rows.valid)
        mixer = self._mixer(surrogate, state.context_form)
        stack = learner.update_stack(state.learners, contexts, feedback, mixer)
        surrogate = surrogate.learn(lasts, actions, rows.targets, rows.weights, contexts)

        info = OnlineInfo(actions, rows.losses(self.loss, actions), ~rows.valid)
        return state.replace(learners=stack, gauge=surrogate.gauge), info

    def learner_set(self, state: OnlineState) -> ConvexSet:
        """Returns where the learners play: the set, or a cube while they regress the costs."""
        return self._surrogate(state.gauge).learner_set

    @property
    def weak_learner(self) -> WeakLearner:
        """The learner whose `Stack` is in the state. Drivers do its upkeep between rounds."""
        return self.learner

    @jax.jit
    def feature_importances(self, state: OnlineState) -> jax.Array:
        """Returns each feature's share of what the learners use, with shape (context.size,)."""
        mixer = self._mixer(self._surrogate(state.gauge), state.context_form)
        return as_stacked(self.learner).feature_importances(state.learners, mixer)

    def _surrogate(self, gauge: Gauge | None) -> Surrogate:
        mixer = Mixer(self.decision_set, self.gamma, self.step_sizes, self.num_learners)
        allowed = as_stacked(self.learner).plays_in_any_set
        return choose_surrogate(self.loss, mixer, self.delta, self.kappa, gauge, allowed)

    def _mixer(self, surrogate: Surrogate, form: PyTree) -> Mixer:
        return Mixer(surrogate.learner_set, self.gamma, self.step_sizes, self.num_learners, form)

    @jax.jit
    def _init(self, key: jax.Array, context: jax.Array, form: PyTree) -> OnlineState:
        is_derived = self.delta is None and self.kappa is None
        features = context.size if as_stacked(self.learner).plays_in_any_set else 0
        gauge = Gauge.empty(self.loss, self.decision_set, features) if is_derived else None
        if self.delta is None and self.learner.is_smooth:
            gauge = gauge or Gauge.of_kink(self.loss, self.decision_set)
        mixer = self._mixer(self._surrogate(gauge), form)
        stack = as_stacked(self.learner).init_stack(key, context, mixer)
        return self._noted(OnlineState(stack, context.shape, gauge, context_form=form))

    def _weak_actions(
        self, state: OnlineState, contexts: jax.Array
    ) -> tuple[Mixer, jax.Array, jax.Array]:
        """The mixer, x⁰, and W¹ … W^N for each row."""
        self._check_layout(state)
        learner, stack = as_stacked(self.learner), state.learners
        mixer = self._mixer(self._surrogate(state.gauge), state.context_form)
        return mixer, learner.start(stack, mixer), learner.predict_stack(stack, contexts, mixer)

    @jax.jit  # a bandit predicts and then learns, and traces this once for both
    def _mixes(self, state: OnlineState, contexts: jax.Array) -> tuple[jax.Array, ...]:
        """W¹ … W^N, x⁰ … x^(N−1), and x^N for each row."""
        mixer, start, weak_actions = self._weak_actions(state, contexts)
        return weak_actions, *over_rows(functools.partial(mixer.mix, start), weak_actions)

    def _action(
        self,
        state: OnlineState,
        mix: jax.Array,
        context: jax.Array,
        within: ConvexSet | None = None,
    ) -> jax.Array:
        return self._surrogate(state.gauge).action(mix, context, within)

    @jax.jit
    def _predict(self, state: OnlineState, context: jax.Array) -> jax.Array:
        context = state.as_learnt(context)
        return self._action(state, self._mixes(state, context[None])[2][0], context)

    @jax.jit
    def _predict_batch(self, state: OnlineState, contexts: jax.Array) -> jax.Array:
        def predict(contexts: jax.Array) -> jax.Array:
            mixer, start, weak_actions = self._weak_actions(state, contexts)
            lasts = mixer.last(start, weak_actions)
            return jax.vmap(functools.partial(self._action, state))(lasts, contexts)

        together = max(min(_PREDICTED_TOGETHER, len(contexts)), 1)
        return loop.map_rows(predict, state.as_learnt(contexts), together)

    @jax.jit
    def _stages(self, state: OnlineState, context: jax.Array) -> Stages:
        context, action = state.as_learnt(context), functools.partial(self._action, state)
        (weak_actions,), (points,), lasts = self._mixes(state, context[None])
        mixes = jnp.concatenate([points[1:], lasts])
        return Stages(jax.vmap(action, (0, None))(mixes, context), weak_actions)

    @jax.jit
    def _stage_gradients(
        self, state: OnlineState, contexts: jax.Array, targets: Target
    ) -> tuple[jax.Array, jax.Array]:
        contexts, surrogate = state.as_learnt(contexts), self._surrogate(state.gauge)
        _, points, lasts = self._mixes(state, contexts)
        actions = over_rows(surrogate.action, lasts, contexts)
        rows = ScreenedRows.of(self, actions, targets, jnp.ones(len(contexts)))
        surrogate = surrogate.observe(actions, rows.targets, rows.weights, contexts)
        gradients = surrogate.gradients(points, actions, rows.targets, contexts=contexts)
        return gradients, rows.where_finite(gradients).valid
