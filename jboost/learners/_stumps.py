"""Exponential weights over every stump on a grid of thresholds."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.features.scaling import Scaler, is_present
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import Scalar
from jboost._core.vectors import divide
from jboost.learners._curvature import Curvature, check_damping
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, half_width, project_offsets, to_actions
from jboost.learners._protocol import Feedback, Stack, StackedLearner


@stored_as("learners.Mixture")
class _Mixture(NamedTuple):
    no: jax.Array  # (N, action size, stumps): θ of the leaf for the answer no
    yes: jax.Array
    # The weighted mean of the stumps, as base + Σ jumps·answers.
    jumps: jax.Array  # (N, action size, stumps)
    base: jax.Array  # (N, action size)


@stored_as("learners.Stumps")
class Stumps(StackedLearner):
    """Competes with the best decision stump over all features, whose two leaves lie in the set.

    A stump asks whether a standardised feature is above a threshold, or whether it is missing.
    Each leaf keeps θ, the sum of its damped gradients times −`learning_rate`/√t, and answers with
    the projection of μ + θ. The learner plays the mean answer, weighted exponentially by what each
    stump would have gained so far: this is dual averaging over the convex hull of the stumps.

    Time and memory per copy are proportional to features × `bins` × the size of an action.

    Attributes:
        bins: The thresholds cut a normally distributed feature into this many equal parts.
        learning_rate: A multiple of the step. It has no units.
        damping: From 0 to 1: how far a copy allows for its own effect on a booster's mix.

    Example:
        >>> import jax, jboost, numpy as np
        >>> from jboost import learners, losses, sets
        >>> contexts = np.random.default_rng(0).normal(size=(500, 2))
        >>> booster = jboost.OnlineBooster(sets.Box(0, 1), losses.Squared(), learners.Stumps(), 8)
        >>> state = booster.init(jax.random.key(0), contexts[0])
        >>> state, _ = jboost.run(booster, state, contexts, 1.0 * (contexts[:, 1] > 0))
        >>> [round(float(booster.predict(state, [0.0, x]))) for x in (-1.0, 1.0)]
        [0, 1]
    """

    bins: int = static(default=16)
    learning_rate: Scalar = 2.0
    damping: Scalar = 1.0

    def __post_init__(self) -> None:
        self._set(
            bins=checks.integer("bins", self.bins, least=2),
            learning_rate=checks.positive("learning_rate", self.learning_rate),
            damping=check_damping(self.damping),
        )

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        shape = (mixer.num_learners, mixer.decision_set.center.size, context.size * self.bins)
        mixture = _Mixture(
            jnp.zeros(shape), jnp.zeros(shape), jnp.zeros(shape), jnp.zeros(shape[:2])
        )
        return Stack((Scaler.empty(context.size), Curvature.empty()), mixture)

    def _answers(self, scaler: Scaler, contexts: jax.Array) -> jax.Array:
        """Each stump's answer, 0 or 1, shape (B, stumps)."""
        rows = flat(contexts)
        cuts = np.array([NormalDist().inv_cdf(i / self.bins) for i in range(1, self.bins)])
        above = scaler.standardize(rows)[:, :, None] > cuts.astype(rows.dtype)[None, None]
        return flat(jnp.concatenate([above, ~is_present(rows)[:, :, None]], axis=2)).astype(float)

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        answers = self._answers(stack.shared[0], contexts)
        offsets = stack.copies.base[None] + _apply(stack.copies.jumps, answers)
        return to_actions(mixer.decision_set, offsets)

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (scaler, curvature), mixture = stack
        answers, curvature = self._answers(scaler, contexts), curvature.observe(feedback)
        residuals = curvature.residuals(feedback, mixer, self.damping)
        weights = curvature.weights(feedback)

        rounds, live = jnp.maximum(curvature.rows, 1), feedback.weights > 0
        # Later copies count for less, so they can afford longer steps.
        boost = np.arange(1, mixer.num_learners + 1, dtype=weights.dtype) ** 0.25
        steps = self.learning_rate * jax.lax.rsqrt(rounds) * boost
        steps *= mixer.gamma / (1 + jnp.sum(weights) * steps)  # implicit: never past the rows
        changes = weights[:, None, None] * steps[None, :, None] * residuals
        decay = 1 - jnp.sum(live, dtype=float) / (2 * rounds)  # keeps older rounds at 1/√t
        no = decay * mixture.no + _correlate(changes, 1 - answers)
        yes = decay * mixture.yes + _correlate(changes, answers)
        return Stack((scaler.observe(flat(contexts), live), curvature), _mix(no, yes, mixer))


def _mix(no: jax.Array, yes: jax.Array, mixer: Mixer) -> _Mixture:
    """Weights each stump by the sum over its leaves of max θ·x − ‖x‖²/2, for x in the set."""
    unit = divide(jnp.ones(()), mixer.gamma * half_width(mixer.decision_set))

    def leaves_and_gains(sums: jax.Array) -> tuple[jax.Array, jax.Array]:
        leaves = project_offsets(mixer.decision_set, sums.mT).mT
        return leaves, jnp.sum((unit * leaves) * (unit * (sums - leaves / 2)), axis=1)

    (if_no, no_gains), (if_yes, yes_gains) = leaves_and_gains(no), leaves_and_gains(yes)
    scores = no_gains + yes_gains
    # `fmax` and a matrix product, as XLA's fused CPU reductions of these are ten times slower.
    odds = jnp.exp(scores - jnp.max(jnp.fmax(scores, 0), axis=1, keepdims=True))
    shares = odds * (1 / jnp.sum(odds, axis=1, keepdims=True))
    base = jnp.einsum("nas,ns->na", if_no, shares, precision="highest")
    return _Mixture(no, yes, shares[:, None] * (if_yes - if_no), base)


def _apply(coefficients: jax.Array, features: jax.Array) -> jax.Array:
    """N linear maps (N, action size, features) on B rows: shape (B, N, action size)."""
    matrix = coefficients.reshape(-1, features.shape[1])
    # In this order XLA does not transpose the large operand.
    outputs = jnp.matmul(matrix, features.T, precision="highest")
    return outputs.T.reshape(len(features), *coefficients.shape[:2])


def _correlate(errors: jax.Array, features: jax.Array) -> jax.Array:
    """The transpose of `_apply`: the sum over rows of errors × features."""
    if len(features) == 1:  # a plain product fuses with its neighbours
        return errors[0, :, :, None] * features[None]
    return jnp.einsum("bna,bf->naf", errors, features, precision="highest")
