"""Algorithm 1 (BoOCO): boosting for online convex optimisation."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks, flatness, memory
from jboost._core.precision import AlgorithmState
from jboost._core.stored import stored_as
from jboost._core.struct import Struct, over_rows, static
from jboost._core.types import ArrayLike, Scalar, Setting, Target
from jboost._kernels import loop
from jboost.extension import CostRegression, Gauge, check_delta, check_kappa, extend_for_round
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

_PREDICTED_TOGETHER = 64  # rows, whose N actions each stay in the cache


@stored_as("online.OnlineState")
class OnlineState(AlgorithmState):
    """All that an `OnlineBooster` has learnt. Its fields are not part of the interface."""

    learners: Stack
    context_shape: tuple[int, ...] = static()
    gauge: Gauge | None = None  # without one, every round uses the extension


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
class OnlineBooster(Struct):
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

    @jax.transfer_guard("allow")
    def init(self, key: jax.Array, context: ArrayLike) -> OnlineState:
        """Returns the state before any round. `context` is an example that gives the shape only."""
        checks.key(key)
        given = checks.floats("context", context)
        context = jnp.zeros_like(given)
        if not context.size:
            raise ValueError(f"context must have at least one feature, got shape {context.shape}")
        memory.check_fits(
            lambda: self._init(key, context),
            "lower num_learners, choose a smaller learner, or use init_sharded",
            inputs=(key, given),
            num_devices=max(jax.sharding.get_abstract_mesh().size, 1),
        )
        return self._init(key, context)

    @jax.transfer_guard("allow")
    def predict(self, state: OnlineState, context: ArrayLike) -> jax.Array:
        """Returns the action for one context. It is always in the set."""
        context = checks.floats_in_place("context", context, checks.context_shape(state))
        return self._predict(state, flatness.watch(self, state, context))

    @jax.transfer_guard("allow")
    def predict_batch(self, state: OnlineState, contexts: ArrayLike) -> jax.Array:
        """Returns the action for each of many rows, much faster than `predict` on each."""
        contexts = checks.floats("contexts", contexts, (None, *checks.context_shape(state)))
        return self._predict_batch(state, flatness.watch(self, state, contexts))

    @jax.transfer_guard("allow")
    def update(
        self, state: OnlineState, context: ArrayLike, target: Target, weight: Scalar = 1.0
    ) -> tuple[OnlineState, OnlineInfo]:
        """Plays one round and learns from it. A weight of 0 leaves the state as it was.

        A bad target or weight raises `ValueError`. Under `jit`, where values cannot be read, the
        round is skipped and `info.skipped` says so.
        """
        context = checks.floats_in_place("context", context, checks.context_shape(state))
        context = flatness.watch(self, state, context)
        target = checks.arrays("target", target)
        weight = checks.floats_in_place("weight", weight, ())
        state, info = self._update(state, context, target, weight)
        self.raise_if_skipped(info.skipped, weight)
        return state, info

    @jax.transfer_guard("allow")
    def update_batch(
        self, state: OnlineState, contexts: ArrayLike, targets: Target, weights: ArrayLike = None
    ) -> tuple[OnlineState, OnlineInfo]:
        """Plays B rows with one state, then learns from them together. B = 1 is `update`."""
        contexts = checks.floats("contexts", contexts)
        targets = checks.arrays("targets", targets)
        rows = checks.num_rows(contexts=contexts, targets=targets)
        contexts = checks.floats("contexts", contexts, (rows, *checks.context_shape(state)))
        weights = jnp.ones(rows) if weights is None else checks.floats("weights", weights, (rows,))
        contexts = flatness.watch(self, state, contexts)
        state, info = self._update_batch(state, contexts, targets, weights)
        self.raise_if_skipped(info.skipped, weights)
        return state, info

    @jax.jit
    def feature_importances(self, state: OnlineState) -> jax.Array:
        """Returns each feature's share of what the learners use, with shape (context.size,)."""
        mixer = self._mixer(self._regression(state.gauge).learner_set)
        return as_stacked(self.learner).feature_importances(state.learners, mixer)

    def _regression(self, gauge: Gauge | None) -> CostRegression:
        allowed = as_stacked(self.learner).plays_in_any_set
        return CostRegression(self.loss, self.decision_set, gauge, allowed)

    def _mixer(self, decision_set: ConvexSet) -> Mixer:
        return Mixer(decision_set, self.gamma, self.step_sizes, self.num_learners)

    @jax.jit
    def _init(self, key: jax.Array, context: jax.Array) -> OnlineState:
        gauge = None
        if self.delta is None and self.kappa is None:
            gauge = Gauge.empty(self.loss, self.decision_set)
        mixer = self._mixer(self._regression(gauge).learner_set)
        stack = as_stacked(self.learner).init_stack(key, context, mixer)
        return OnlineState(stack, context.shape, gauge)

    def _weak_actions(
        self, state: OnlineState, contexts: jax.Array
    ) -> tuple[Mixer, jax.Array, jax.Array]:
        """The mixer, x⁰, and W¹ … W^N for each row."""
        # Checked when traced, so at no cost per round. The learners trust their state's shapes.
        fresh = jax.eval_shape(lambda: self._init(jax.random.key(0), jnp.zeros(contexts.shape[1:])))
        if problem := checks.mismatch(state.learners, fresh.learners, may_be_batched=False):
            raise ValueError(f"state was made with other settings: {problem}")
        learner, stack = as_stacked(self.learner), state.learners
        mixer = self._mixer(self._regression(state.gauge).learner_set)
        return (
            mixer,
            learner.start(stack, mixer),
            learner.predict_stack(stack, state.as_learnt(contexts), mixer),
        )

    @jax.jit
    def _predict(self, state: OnlineState, context: jax.Array) -> jax.Array:
        mixer, start, weak_actions = self._weak_actions(state, context[None])
        return self._regression(state.gauge).action(mixer.mix(start, weak_actions[0])[1])

    @jax.jit
    def _predict_batch(self, state: OnlineState, contexts: jax.Array) -> jax.Array:
        def predict(contexts: jax.Array) -> jax.Array:
            mixer, start, weak_actions = self._weak_actions(state, contexts)
            return jax.vmap(self._regression(state.gauge).action)(mixer.last(start, weak_actions))

        return loop.map_rows(predict, contexts, max(min(_PREDICTED_TOGETHER, len(contexts)), 1))

    @jax.jit
    def _update(
        self, state: OnlineState, context: jax.Array, target: Target, weight: jax.Array
    ) -> tuple[OnlineState, OnlineInfo]:
        row = jax.tree.map(lambda part: part[None], (context, target, weight))
        state, info = self._update_batch(state, *row)
        return state, jax.tree.map(lambda part: part[0], info)

    @jax.jit
    def _update_batch(
        self, state: OnlineState, contexts: jax.Array, targets: Target, weights: jax.Array
    ) -> tuple[OnlineState, OnlineInfo]:
        # Mix the learners' actions, and play.
        regression = self._regression(state.gauge)
        mixer, start, weak_actions = self._weak_actions(state, contexts)
        points, lasts = over_rows(functools.partial(mixer.mix, start), weak_actions)
        actions = over_rows(regression.action, lasts)

        # Receive the loss.
        screen = functools.partial(self.loss.screen_target, action_shape=actions.shape[1:])
        targets, valid = over_rows(lambda target, _: screen(target), targets, actions)
        valid &= _is_weight(weights)
        if self.decision_set.projection_is_costly:  # its solver gives NaN if it fails
            valid &= jnp.isfinite(over_rows(jnp.sum, actions))
        regression = regression.observe(actions, targets, jnp.where(valid, weights, 0))

        # Pass each learner the linear loss whose gradient is that of f̂ at the mix before it.
        def extended_gradients(points: jax.Array, target: Target) -> jax.Array:
            in_set = self._mixer(regression.flat_set)
            extended = extend_for_round(self.loss, target, in_set, self.delta, self.kappa)
            return jax.vmap(extended.gradient, (0, None))(points, target)

        gradients = regression.gradients(points, actions, targets, extended_gradients)
        valid &= jnp.isfinite(over_rows(jnp.sum, gradients))
        rows = Feedback(gradients, points, weights, weak_actions)
        feedback, mixer = (
            over_rows(Feedback.only_if, rows, valid),
            self._mixer(regression.learner_set),
        )
        contexts = state.as_learnt(contexts)
        stack = as_stacked(self.learner).update_stack(state.learners, contexts, feedback, mixer)

        info = OnlineInfo(
            actions, jnp.where(valid, over_rows(self.loss, actions, targets), 0), ~valid
        )
        return state.replace(learners=stack, gauge=regression.gauge), info

    def raise_if_skipped(self, skipped: jax.Array, weight: jax.Array) -> None:
        """Raises the `ValueError` that says why a row was skipped, if one was."""
        if not checks.is_traced(skipped) and np.asarray(skipped).any():
            checks.refuse_unless(_is_weight(weight), "weight", "finite and at least 0")
            requirement = self.loss.target_requirement
            if self.decision_set.projection_is_costly:
                requirement += " (if it is, then the set's iterative solver did not converge)"
            checks.refuse_unless(~skipped, "target", requirement)


def _is_weight(weight: jax.Array) -> jax.Array:
    return jnp.isfinite(weight) & (weight >= 0)
