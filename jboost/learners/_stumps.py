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
from jboost._kernels import copies, xla
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, half_width, project_columns, to_actions, to_offsets
from jboost.learners._protocol import CopiesLast, Feedback, Stack, StackedLearner
from jboost.learners._secants import MEMORY, Curvature, check_damping

# Fitted to the best step on tables from nearly pure noise to none: the limit on a boost under pure
# noise, and the power of the aims' variance over the squared residual with which it grows.
_NOISY_BOOST, _CLARITY_POWER = 1.3, 1 / 3
_LEAST_STEADINESS = 0.25  # about that of a kink; the limit must hold under a flat loss too


@stored_as("learners.StumpSums")
class _Sums(NamedTuple):
    """θ of the leaves. A stump's leaf for no has whatever its leaf for yes lacks of the total."""

    total: jax.Array  # (action size, N)
    yes: jax.Array  # (stumps, action size, N)


@stored_as("learners.StumpFit")
class _Fit(NamedTuple):
    """Running means of how well each copy fits what it aims at, in the set's half widths."""

    mean: jax.Array  # (action size, N): of the aims
    variance: jax.Array  # (N,): of the aims
    error: jax.Array  # (N,): the squared residual

    def observe(self, aims: jax.Array, residuals: jax.Array, shares: jax.Array) -> "_Fit":
        """Takes in (B, action size, N) aims and residuals, which have these shares of the means."""

        def blend(mean: jax.Array, values: jax.Array) -> jax.Array:
            changes = values - mean[None]
            return mean + copies.sum_over(shares.reshape(-1, *(1,) * mean.ndim) * changes)

        variance, error = (copies.sum_over(x**2, 1) for x in (aims - self.mean[None], residuals))
        return _Fit(*map(blend, self, (aims, variance, error)))

    def boosts(self, curvature: Curvature) -> jax.Array:
        """How much longer each copy's steps are than the first's, shape (N,).

        Copy i counts for less than those before it, and could afford i^¼ times the step. But all
        the copies follow one row's noise together, so on a still stream the noise sets a limit.
        """
        longest = np.arange(1, len(self.error) + 1, dtype=self.error.dtype) ** 0.25
        # Where the secants scatter, the curvature's caution has allowed for the noise already.
        trust = jnp.maximum(curvature.steadiness, _LEAST_STEADINESS) ** 2
        clarity = jnp.maximum(divide(self.variance, self.error), 1) / trust
        still = jnp.minimum(longest, _NOISY_BOOST * jnp.exp(_CLARITY_POWER * jnp.log(clarity)))
        return still + curvature.drift * (longest - still)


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

    @property
    def is_smooth(self) -> bool:
        return True

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        shape = (context.size * self.bins, mixer.decision_set.center.size, mixer.num_learners)
        sums = _Sums(jnp.zeros(shape[1:]), jnp.zeros(shape))
        fit = _Fit(jnp.zeros(shape[1:]), jnp.zeros(shape[2]), jnp.zeros(shape[2]))
        return Stack((Scaler.empty(context.size), Curvature.empty()), CopiesLast((sums, fit)))

    def start(self, stack: Stack, mixer: Mixer) -> jax.Array:
        return stack.shared[1].start(mixer)

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        (total, yes), decision_set = stack.copies.array[0], mixer.decision_set
        unit = divide(jnp.ones(()), mixer.gamma * half_width(decision_set))

        def leaves_and_gains(sums: jax.Array) -> tuple[jax.Array, jax.Array]:
            """The x in the set that maximises θ·x − ‖x‖²/2, and that maximum."""
            leaves = project_columns(decision_set, sums)
            return leaves, copies.sum_over((unit * leaves) * (unit * (sums - leaves / 2)), axis=1)

        (if_no, no_gains), (if_yes, yes_gains) = map(leaves_and_gains, (total[None] - yes, yes))
        answers = self._answers(stack.shared[0], contexts)
        offsets = copies.softmax_mean(no_gains + yes_gains, if_no, if_yes, answers)
        return to_actions(decision_set, copies.swap(offsets))

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (scaler, curvature), (((total, yes), fit),) = stack
        answers, curvature = self._answers(scaler, contexts), curvature.observe(feedback)
        weights, live = curvature.weights(feedback), feedback.weights > 0
        played = to_offsets(mixer.decision_set, feedback.actions) * (1 / mixer.gamma)
        residuals = curvature.residuals(feedback, mixer, self.damping)
        played, residuals = xla.stored(live.any(), (copies.swap(played), copies.swap(residuals)))

        rounds, count = jnp.maximum(curvature.rows, 1), jnp.sum(live, dtype=float)
        steps = self.learning_rate * jax.lax.rsqrt(rounds) * fit.boosts(curvature)
        steps *= mixer.gamma / (1 + jnp.sum(weights) * steps)  # implicit: never past the rows
        pulls = weights[:, None, None] * residuals
        decay = 1 - count / (2 * rounds)  # keeps older rounds at 1/√t
        sums = _Sums(
            decay * total + steps[None] * pulls.sum(axis=0),
            decay * yes + copies.correlate(answers, pulls) * steps[None, None],
        )

        unit = divide(jnp.ones(()), half_width(mixer.decision_set))
        shares = live.astype(float) / jnp.maximum(jnp.minimum(rounds, MEMORY), count)
        fit = fit.observe(unit * (played + residuals), unit * residuals, shares)
        return Stack((scaler.observe(flat(contexts), live), curvature), CopiesLast((sums, fit)))

    def _answers(self, scaler: Scaler, contexts: jax.Array) -> jax.Array:
        """Each stump's answer, 0 or 1, shape (B, stumps)."""
        rows = flat(contexts)
        cuts = np.array([NormalDist().inv_cdf(i / self.bins) for i in range(1, self.bins)])
        above = scaler.standardize(rows)[:, :, None] > cuts.astype(rows.dtype)[None, None]
        return flat(jnp.concatenate([above, ~is_present(rows)[:, :, None]], axis=2)).astype(float)
