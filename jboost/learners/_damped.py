"""Lets a learner that was written for one copy work at any N and γ."""

import jax

from jboost._core.stored import stored_as
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import to_actions, to_offsets
from jboost.learners._protocol import (
    Feedback,
    Stack,
    StackedLearner,
    WeakLearner,
    as_stacked,
    check_learner,
)
from jboost.learners._secants import Curvature


@stored_as("learners.Damped")
class Damped(StackedLearner):
    """Gives any learner the residuals that the built-in ones learn from.

    A plain learner follows its linear loss to the edge of the set, which the booster magnifies
    by 1/γ. Wrapped, it plays γ of the way from the centre to its action, and its gradient is that
    of the squared distance to where its `Curvature` residual points. So a step size that suits
    the learner alone under the squared loss suits it under any loss, at any N and γ.

    Attributes:
        learner: Any weak learner. It gets the contexts as they come.

    Example:
        >>> import jax, jboost, numpy as np
        >>> from jboost import learners, losses, sets
        >>> class Constant(learners.WeakLearner):
        ...     def init(self, key, context, decision_set):
        ...         return decision_set.center
        ...     def predict(self, state, context, decision_set):
        ...         return state
        ...     def update(self, state, context, gradient, decision_set):
        ...         return decision_set.project(state - 0.1 * gradient)
        >>> learner = learners.Damped(Constant())
        >>> booster = jboost.OnlineBooster(sets.Box(0, 4), losses.Squared(), learner, 10)
        >>> state = booster.init(jax.random.key(0), [0.0])
        >>> state, trace = jboost.run(booster, state, np.zeros((300, 1)), np.full(300, 3.0))
        >>> round(float(trace.actions[-1]), 1)
        3.0
    """

    learner: WeakLearner

    def __post_init__(self) -> None:
        check_learner(self.learner)

    @property
    def is_smooth(self) -> bool:
        return self.learner.is_smooth

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        shared, copies = as_stacked(self.learner).init_stack(key, context, _unmixed(mixer))
        return Stack((shared, Curvature.empty()), copies)

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        inner, decision_set = Stack(stack.shared[0], stack.copies), mixer.decision_set
        actions = as_stacked(self.learner).predict_stack(inner, contexts, _unmixed(mixer))
        return to_actions(decision_set, mixer.gamma * to_offsets(decision_set, actions))

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        learner, alone = as_stacked(self.learner), _unmixed(mixer)
        inner, curvature = Stack(stack.shared[0], stack.copies), stack.shared[1].observe(feedback)
        played = learner.predict_stack(inner, contexts, alone)
        aims = played + curvature.residuals(feedback, mixer).reshape(played.shape)

        # One copy learns one row at a time, and each row sees what those before it have changed.
        def learn(inner: Stack, row: tuple[jax.Array, ...]) -> tuple[Stack, None]:
            context, aim, weight = (part[None] for part in row)
            actions = learner.predict_stack(inner, context, alone)
            # Seen from their aims all copies lie on one parabola, which a `Curvature` can measure.
            linear_loss = Feedback(2 * (actions - aim), actions - aim, weight, actions)
            return learner.update_stack(inner, context, linear_loss, alone), None

        rows = contexts, aims, curvature.weights(feedback)
        shared, copies = jax.lax.scan(learn, inner, rows)[0]
        return Stack((shared, curvature), copies)


def _unmixed(mixer: Mixer) -> Mixer:
    return mixer.replace(gamma=1.0, step_sizes=0.0)
