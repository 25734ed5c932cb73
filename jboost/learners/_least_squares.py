"""Second-order linear learners that share one covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.features.moments import Moments, pool
from jboost._core.stored import stored_as
from jboost._core.struct import select
from jboost._core.types import Scalar
from jboost._core.vectors import divide
from jboost._kernels import xla
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, to_actions, to_offsets
from jboost.learners._protocol import CopiesLast, Feedback, Stack, StackedLearner
from jboost.learners._secants import Curvature

# Row t weighs in proportion to this plus t. Under a loss that is not squared, the early rows aim
# from poor predictions and should fade.
_EQUAL_ROWS = 30.0
_LONGEST_MEMORY = 2.0**16  # rows, beyond which float32 would round a row's share away
_LEAST_PENALTY = 100  # rounding errors, which keep collinear features solvable
_CAUTION = 0.5  # less than usual, since a mean of aims averages their noise out


@stored_as("learners.LeastSquaresShared")
class _LinearShared(NamedTuple):
    moments: Moments
    mass: jax.Array  # the weight of all past rows, where the newest has 1
    curvature: Curvature


@stored_as("learners.LeastSquares")
class LeastSquares(StackedLearner):
    """A linear model that fits all past rows by least squares, however correlated the features.

    In each row a copy aims at its own action plus its `Curvature` residual, which under the
    squared loss is the target. It plays the ridge regression of those aims on the features. The
    features' covariance is kept once for all copies, so a round with d features costs about
    d³/3 + N·d. A run is differentiable in all the settings, the contexts and the targets.

    Attributes:
        penalty: The weight of ‖w‖² on standardised features, counted in rows. It fades once there
            are more rows than features.
        forgetting: In (0, 1]. Each row multiplies the weight of all earlier rows by this, so the
            memory is about 1/(1 − forgetting) rows.

    Example:
        >>> import jax, jboost, numpy as np
        >>> from jboost import learners, losses, sets
        >>> contexts = np.random.default_rng(0).normal(size=(100, 2)) @ [[1, 1], [0, 0.1]]
        >>> learner = learners.LeastSquares()
        >>> booster = jboost.OnlineBooster(sets.Box(-1, 1), losses.Squared(), learner, 8)
        >>> state = booster.init(jax.random.key(0), contexts[0])
        >>> state, _ = jboost.run(booster, state, contexts, contexts[:, 1] - contexts[:, 0])
        >>> round(float(booster.predict(state, [1.0, 1.2])), 1)
        0.2
    """

    penalty: Scalar = 1.0
    forgetting: Scalar = 1.0

    def __post_init__(self) -> None:
        self._set(
            penalty=checks.non_negative("penalty", self.penalty),
            forgetting=checks.fraction("forgetting", self.forgetting),
        )

    @property
    def is_smooth(self) -> bool:
        return True

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        width = mixer.num_learners * mixer.decision_set.center.size
        shared = _LinearShared(Moments.empty(context.size), jnp.zeros(()), Curvature.empty())
        # Each copy's mean aim, and the covariance of the features with its aims.
        return Stack(shared, (jnp.zeros(width), CopiesLast(jnp.zeros((context.size, width)))))

    def start(self, stack: Stack, mixer: Mixer) -> jax.Array:
        return stack.shared.curvature.start(mixer)

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        (moments, mass, curvature), (mean, (cross,)) = stack
        variances, size = jnp.diagonal(moments.covariance), len(cross)
        scales = jnp.where(variances > 0, jax.lax.rsqrt(jnp.where(variances > 0, variances, 1)), 0)
        penalty = divide(self.penalty / (1 + (curvature.rows / size) ** 3), mass)
        penalty += _LEAST_PENALTY * jnp.finfo(cross.dtype).eps * size**0.5
        system = moments.covariance * scales[:, None] * scales[None] + penalty * jnp.eye(size)
        limit = curvature.rows / 2  # the variance of a few rows may be far too small
        scores = jnp.clip(moments.deviations(flat(contexts)) * scales[None], -limit, limit)
        # One solve for each row serves every copy.
        gains = jax.scipy.linalg.solve(system, scores.T, assume_a="pos").T * scales[None]
        outputs = mean[None] + jnp.matmul(gains, cross, precision="highest")
        return to_actions(mixer.decision_set, outputs.reshape(len(gains), mixer.num_learners, -1))

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (moments, mass, curvature), (mean, (cross,)) = stack
        rows, live = flat(contexts), feedback.weights > 0
        age, count = _EQUAL_ROWS + curvature.rows, jnp.sum(live, dtype=float)
        curvature = curvature.observe(feedback)
        residuals = curvature.residuals(feedback, mixer, caution=_CAUTION)
        aims = flat(to_offsets(mixer.decision_set, feedback.actions) + mixer.gamma * residuals)
        aims = xla.stored(count > 0, aims)

        weights = curvature.weights(feedback)
        kept = self.forgetting**count * age / (age + count)
        mass = jnp.minimum(kept * mass, _LONGEST_MEMORY) + weights.sum()
        shares = divide(weights, mass)
        moments, factor = moments.make_room(rows, live)
        deviations = jnp.where(live[:, None], moments.deviations(rows), 0)
        mean, cross = pool(mean, cross * factor[:, None], deviations, aims - mean[None], shares)
        shared = _LinearShared(moments.observe(deviations, shares), mass, curvature)
        return select(count > 0, Stack(shared, (mean, CopiesLast(cross))), stack)
