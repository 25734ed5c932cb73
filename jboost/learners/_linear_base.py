"""Puts a linear model under any learner."""

import jax

from jboost._core.stored import stored_as
from jboost._core.vectors import divide
from jboost.learners._linear_model import LinearModel
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, half_width, to_actions, to_offsets
from jboost.learners._protocol import (
    Feedback,
    Stack,
    StackedLearner,
    WeakLearner,
    as_stacked,
    check_learner,
)
from jboost.learners._secants import Curvature


@stored_as("learners.LinearBase")
class LinearBase(StackedLearner):
    """One `LinearModel` predicts the action, and the copies of a learner learn what it leaves.

    The model regresses the point that the last copy's gradient aims at, which under the squared
    loss is the target. Each copy adds γ times its prediction, so the booster's mix adds it once.
    Under a linear or nearly linear loss a booster has such a base without being asked.

    Attributes:
        learner: Any weak learner.

    Example:
        >>> import jax, jboost, numpy as np
        >>> from jboost import learners, losses, sets
        >>> contexts = np.random.default_rng(0).uniform(0, 1, (300, 1))
        >>> learner = learners.LinearBase(learners.RandomTrees(depth=2))
        >>> booster = jboost.OnlineBooster(sets.Box(0, 4), losses.Squared(), learner, 8)
        >>> state = booster.init(jax.random.key(0), contexts[0])
        >>> state, _ = jboost.run(booster, state, contexts, 2 * contexts[:, 0])
        >>> round(float(booster.predict(state, [1.25])), 1)  # past all that it has seen
        2.5
    """

    learner: WeakLearner

    def __post_init__(self) -> None:
        check_learner(self.learner)

    @property
    def plays_in_any_set(self) -> bool:
        return self.learner.plays_in_any_set

    @property
    def is_smooth(self) -> bool:
        return self.learner.is_smooth

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        shared, copies = as_stacked(self.learner).init_stack(key, context, mixer)
        model = LinearModel.empty(context.size, mixer.decision_set.center.size)
        return Stack((shared, model, Curvature.empty()), copies)

    def start(self, stack: Stack, mixer: Mixer) -> jax.Array:
        return as_stacked(self.learner).start(_inner(stack), mixer)

    def upkeep_is_due(self, stack: Stack) -> jax.Array | None:
        return as_stacked(self.learner).upkeep_is_due(_inner(stack))

    def upkeep(self, stack: Stack) -> Stack:
        shared, copies = as_stacked(self.learner).upkeep(_inner(stack))
        return Stack((shared, *stack.shared[1:]), copies)

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        actions = as_stacked(self.learner).predict_stack(_inner(stack), contexts, mixer)
        offsets = to_offsets(mixer.decision_set, actions)
        return to_actions(mixer.decision_set, offsets + mixer.gamma * _base(stack, contexts, mixer))

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (_, model, curvature), decision_set = stack.shared, mixer.decision_set
        base = _base(stack, contexts, mixer).reshape(len(contexts), 1, *decision_set.center.shape)
        own = feedback._replace(
            points=feedback.points - base, actions=feedback.actions - mixer.gamma * base
        )
        shared, copies = as_stacked(self.learner).update_stack(_inner(stack), contexts, own, mixer)

        curvature = curvature.observe(feedback)
        steps = curvature.residuals(feedback, mixer, damping=0.0)
        aims = to_offsets(decision_set, feedback.points[:, -1]) + steps[:, -1]
        aims = divide(aims, half_width(decision_set))
        model = model.observe(flat(contexts), aims, feedback.weights)
        return Stack((shared, model, curvature), copies)


def _inner(stack: Stack) -> Stack:
    return Stack(stack.shared[0], stack.copies)


def _base(stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
    """The model's offset from the centre, shape (B, 1, action size)."""
    return half_width(mixer.decision_set) * stack.shared[1].predict(flat(contexts))[:, None]
