"""Algorithm 1 (BoOCO): boosting for online convex optimisation."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost import _checks, _loop, _memory
from jboost._mixing import Mixer, check_step_sizes
from jboost._stored import stored_as
from jboost._struct import Struct, over_rows, static
from jboost._types import ArrayLike, Scalar, Setting, Target
from jboost.extension import check_delta, check_kappa, extend_for_round
from jboost.learners import AdaptiveTrees, Feedback, Stack, WeakLearner, as_stacked
from jboost.losses import Loss
from jboost.sets import ConvexSet

_PREDICTED_TOGETHER = 64  # rows, whose N actions each stay in the cache


@stored_as("online.OnlineState")
class OnlineState(Struct):
    """All that an `OnlineBooster` has learnt. Its fields are not part of the interface."""

    learners: Stack
    context_shape: tuple[int, ...] = static()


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
        _checks.instance("decision_set", self.decision_set, ConvexSet, "jboost.sets.ConvexSet")
        _checks.instance("loss", self.loss, Loss, "jboost.losses.Loss")
        _checks.instance("learner", self.learner, WeakLearner, "jboost.learners.WeakLearner")
        self._set(
            num_learners=_checks.integer("num_learners", self.num_learners),
            gamma=_checks.fraction("gamma", self.gamma),
            step_sizes=check_step_sizes(self.step_sizes, self.num_learners),
            delta=check_delta(self.delta),
            kappa=check_kappa(self.kappa),
        )

    def init(self, key: jax.Array, context: ArrayLike) -> OnlineState:
        """Returns the state before any round. `context` is an example that gives the shape only."""
        _checks.key(key)
        context = jnp.zeros_like(_checks.floats("context", context))
        if not context.size:
            raise ValueError(f"context must have at least one feature, got shape {context.shape}")
        _memory.check_fits(
            lambda: self._init(key, context),
            "lower num_learners, choose a smaller learner, or use init_sharded",
            num_devices=max(jax.sharding.get_abstract_mesh().size, 1),
        )
        return self._init(key, context)

    def predict(self, state: OnlineState, context: ArrayLike) -> jax.Array:
        """Returns the action for one context. It is always in the set."""
        return self._predict(state, _checks.context(state, context))

    def predict_batch(self, state: OnlineState, contexts: ArrayLike) -> jax.Array:
        """Returns the action for each of many rows, much faster than `predict` on each."""
        contexts = _checks.floats("contexts", contexts, (None, *_checks.context_shape(state)))
        return self._predict_batch(state, contexts)

    def update(
        self, state: OnlineState, context: ArrayLike, target: Target, weight: Scalar = 1.0
    ) -> tuple[OnlineState, OnlineInfo]:
        """Plays one round and learns from it. A weight of 0 leaves the state as it was.

        A bad target or weight raises `ValueError`. Under `jit`, where values cannot be read, the
        round is skipped and `info.skipped` says so.
        """
        context = _checks.context(state, context)
        target = _checks.arrays("target", target)
        weight = _checks.floats("weight", weight, ())
        state, info = self._update(state, context, target, weight)
        self.raise_if_skipped(info.skipped, weight)
        return state, info

    def update_batch(
        self, state: OnlineState, contexts: ArrayLike, targets: Target, weights: ArrayLike = None
    ) -> tuple[OnlineState, OnlineInfo]:
        """Plays B rows with one state, then learns from them together. B = 1 is `update`."""
        contexts = _checks.floats("contexts", contexts)
        targets = _checks.arrays("targets", targets)
        rows = _checks.num_rows(contexts=contexts, targets=targets)
        contexts = _checks.floats("contexts", contexts, (rows, *_checks.context_shape(state)))
        weights = jnp.ones(rows) if weights is None else _checks.floats("weights", weights, (rows,))
        state, info = self._update_batch(state, contexts, targets, weights)
        self.raise_if_skipped(info.skipped, weights)
        return state, info

    @property
    def _mixer(self) -> Mixer:
        return Mixer(self.decision_set, self.gamma, self.step_sizes, self.num_learners)

    @jax.jit
    def _init(self, key: jax.Array, context: jax.Array) -> OnlineState:
        stack = as_stacked(self.learner).init_stack(key, context, self._mixer)
        return OnlineState(stack, context.shape)

    def _weak_actions(self, state: OnlineState, contexts: jax.Array) -> tuple[jax.Array, jax.Array]:
        """x⁰, and W¹ … W^N for each row."""
        # Checked when traced, so at no cost per round. The learners trust their state's shapes.
        fresh = jax.eval_shape(self._init, jax.random.key(0), jnp.zeros(contexts.shape[1:]))
        if problem := _checks.mismatch(state, fresh, may_be_batched=False):
            raise ValueError(f"state was made with other settings: {problem}")
        learner, stack, mixer = as_stacked(self.learner), state.learners, self._mixer
        return learner.start(stack, mixer), learner.predict_stack(stack, contexts, mixer)

    @jax.jit
    def _predict(self, state: OnlineState, context: jax.Array) -> jax.Array:
        start, weak_actions = self._weak_actions(state, context[None])
        return self.decision_set.project(self._mixer.mix(start, weak_actions[0])[1])

    @jax.jit
    def _predict_batch(self, state: OnlineState, contexts: jax.Array) -> jax.Array:
        def predict(contexts: jax.Array) -> jax.Array:
            mixes = self._mixer.last(*self._weak_actions(state, contexts))
            return jax.vmap(self.decision_set.project)(mixes)

        return _loop.map_rows(predict, contexts, _PREDICTED_TOGETHER)

    def _play(
        self, start: jax.Array, weak_actions: jax.Array, target: Target, weight: jax.Array
    ) -> tuple[Feedback, OnlineInfo]:
        """One row, up to the point where the learners are told their linear losses."""
        points, last = self._mixer.mix(start, weak_actions)
        action = self.decision_set.project(last)

        target, valid = self.loss.screen_target(target, action.shape)
        extended = extend_for_round(self.loss, target, self._mixer, self.delta, self.kappa)
        gradients = jax.vmap(extended.gradient, (0, None))(points, target)

        valid &= _is_weight(weight) & jnp.isfinite(jnp.sum(gradients))
        info = OnlineInfo(action, jnp.where(valid, self.loss(action, target), 0), ~valid)
        return Feedback(gradients, points, weight, weak_actions).only_if(valid), info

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
        start, weak_actions = self._weak_actions(state, contexts)
        play = functools.partial(self._play, start)
        feedback, info = over_rows(play, weak_actions, targets, weights)
        learner = as_stacked(self.learner)
        stack = learner.update_stack(state.learners, contexts, feedback, self._mixer)
        return state.replace(learners=stack), info

    def raise_if_skipped(self, skipped: jax.Array, weight: jax.Array) -> None:
        """Raises the `ValueError` that says why a row was skipped, if one was."""
        if not _checks.is_traced(skipped) and jax.device_get(skipped).any():
            _checks.refuse_unless(_is_weight(weight), "weight", "finite and at least 0")
            _checks.refuse_unless(~skipped, "target", self.loss.target_requirement)


def _is_weight(weight: jax.Array) -> jax.Array:
    return jnp.isfinite(weight) & (weight >= 0)
