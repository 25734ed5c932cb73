"""Online ridge regression on standardised features."""

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.features.scaling import Scaler
from jboost._core.stored import stored_as
from jboost._core.types import Scalar
from jboost._kernels.xla import stored_or_zero
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, to_actions, to_offsets
from jboost.learners._protocol import CopiesLast, Feedback, Stack, StackedLearner
from jboost.learners._secants import Curvature, check_damping


@stored_as("learners.Ridge")
class Ridge(StackedLearner):
    """A linear model with a squared penalty, learnt by online gradient descent.

    With z the standardised features and a 1, it plays the projection of μ + w·z onto the set. Each
    round it takes a step of size about `learning_rate`/√t on its damped linear loss plus
    (penalty/2)·‖w‖². It is the cheapest learner, and a run is differentiable in all its settings,
    the contexts and the targets.

    Attributes:
        learning_rate: A multiple of the step. It has no units, and no value makes a step unstable.
        penalty: The weight of ‖w‖², on the scale of a mean squared error.
        damping: From 0 to 1: how far a copy allows for its own effect on a booster's mix.

    Example:
        >>> import jax, jboost, numpy as np
        >>> from jboost import learners, losses, sets
        >>> contexts = np.random.default_rng(0).uniform(0, 1000, (500, 2))
        >>> booster = jboost.OnlineBooster(sets.Box(0, 1), losses.Squared(), learners.Ridge(), 8)
        >>> state = booster.init(jax.random.key(0), contexts[0])
        >>> state, _ = jboost.run(booster, state, contexts, contexts[:, 0] / 1000)
        >>> round(float(booster.predict(state, [800.0, 100.0])), 1)
        0.8
    """

    learning_rate: Scalar = 0.3
    penalty: Scalar = 1e-3
    damping: Scalar = 1.0

    def __post_init__(self) -> None:
        self._set(
            learning_rate=checks.positive("learning_rate", self.learning_rate),
            penalty=checks.non_negative("penalty", self.penalty),
            damping=check_damping(self.damping),
        )

    @property
    def is_smooth(self) -> bool:
        return True

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        shape = (context.size + 1, mixer.num_learners * mixer.decision_set.center.size)
        return Stack((Scaler.empty(context.size), Curvature.empty()), CopiesLast(jnp.zeros(shape)))

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        features = stack.shared[0].with_intercept(flat(contexts))
        return to_actions(mixer.decision_set, _apply(stack.copies.array, features, mixer))

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (scaler, curvature), (coefficients,) = stack
        features = scaler.with_intercept(flat(contexts))
        outputs = _apply(coefficients, features, mixer)
        curvature = curvature.observe(feedback)
        # The first term keeps the outputs near the set, where the projection cannot hide a change.
        errors = outputs - to_offsets(mixer.decision_set, feedback.actions)
        errors -= mixer.gamma * curvature.residuals(feedback, mixer, self.damping)
        errors = stored_or_zero(jnp.any(feedback.weights > 0), errors)

        time = jnp.maximum(curvature.rows, 1) * features.shape[1] * mixer.gamma
        steps = curvature.weights(feedback) * self.learning_rate * jax.lax.rsqrt(time)
        # An implicit step: however large, it goes no further than to fit its rows.
        steps /= 1 + jnp.sum(steps * (jnp.sum(features**2, axis=1) + self.penalty))
        change = jnp.matmul(features.T * steps[None], flat(errors), precision="highest")
        coefficients = (1 - jnp.sum(steps) * self.penalty) * coefficients - change
        scaler = scaler.observe(flat(contexts), feedback.weights > 0)
        return Stack((scaler, curvature), CopiesLast(coefficients))


def _apply(coefficients: jax.Array, features: jax.Array, mixer: Mixer) -> jax.Array:
    """Every copy's w·z on B rows: shape (B, N, action size)."""
    outputs = jnp.matmul(features, coefficients, precision="highest")
    return outputs.reshape(len(features), mixer.num_learners, -1)
