"""Exponential weights over every stump on a grid of thresholds."""

from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks
from jboost._mixing import Mixer
from jboost._struct import static
from jboost.learners._damping import Damper, check_damping
from jboost.learners._protocol import Feedback, Stack
from jboost.learners._rows import RowsLearner, flat, half_width, project_offsets
from jboost.learners._scaling import Scaler, divide, is_present

_SHARPNESS = 1.0


class Stumps(RowsLearner):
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
    learning_rate: Any = 1.0
    damping: Any = 1.0

    def __post_init__(self) -> None:
        self._set(
            bins=_checks.integer("bins", self.bins, least=2),
            learning_rate=_checks.positive("learning_rate", self.learning_rate),
            damping=check_damping(self.damping),
        )

    def _init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        shape = (mixer.num_learners, context.size * self.bins, mixer.decision_set.center.size)
        leaves = (jnp.zeros(shape), jnp.zeros(shape))  # θ of the answers no and yes
        return Stack((Scaler.empty(context.size), Damper.empty()), leaves)

    def _answers(self, scaler: Scaler, contexts: jax.Array) -> jax.Array:
        """Each stump's answer, 0 or 1, shape (B, stumps)."""
        rows = flat(contexts)
        cuts = np.array([NormalDist().inv_cdf(i / self.bins) for i in range(1, self.bins)])
        above = scaler.standardize(rows)[:, :, None] > cuts.astype(rows.dtype)[None, None]
        return flat(jnp.concatenate([above, ~is_present(rows)[:, :, None]], axis=2)).astype(float)

    def _offsets(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        no, yes = (project_offsets(mixer.decision_set, sums) for sums in stack.copies)
        unit = divide(jnp.ones(()), mixer.gamma * half_width(mixer.decision_set))
        gains = sum(
            jnp.sum((unit * leaf) * (unit * (sums - leaf / 2)), axis=2)
            for leaf, sums in zip((no, yes), stack.copies, strict=True)
        )
        scores = _SHARPNESS * gains
        odds = jnp.exp(scores - jnp.max(scores, axis=1, keepdims=True))
        answers = self._answers(stack.shared[0], contexts)[:, None, :, None]
        chosen = jnp.where(answers > 0, yes[None], no[None])
        return jnp.sum(odds[None, :, :, None] * chosen, axis=2) / odds.sum(1)[None, :, None]

    def _update_stack_batch(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (scaler, damper), (no, yes) = stack
        offsets, answers = self._offsets(stack, contexts, mixer), self._answers(scaler, contexts)
        damper, residuals, weights = damper.residuals(feedback, offsets, mixer, self.damping)

        rounds = jnp.maximum(damper.rounds, 1)
        steps = weights * self.learning_rate * jax.lax.rsqrt(rounds)
        steps *= mixer.gamma / (1 + jnp.sum(steps))  # as in an implicit step, never past the rows
        decay = 1 - jnp.sum(feedback.weight > 0) / (2 * rounds)  # keeps older rounds at 1/√t

        def learn(sums: jax.Array, reached: jax.Array) -> jax.Array:
            reached = steps[:, None] * reached
            return decay * sums - jnp.einsum("bna,bs->nsa", residuals, reached, precision="highest")

        leaves = (learn(no, 1 - answers), learn(yes, answers))
        return Stack((scaler.observe(flat(contexts), feedback.weight > 0), damper), leaves)
