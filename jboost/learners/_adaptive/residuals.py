"""Takes out of a round's residuals what all contexts share, and leaves the rest to the trees."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.vectors import divide
from jboost.learners._adaptive.shrinkage import Parts, Trial
from jboost.learners._adaptive.state import Statistics
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, half_width
from jboost.learners._protocol import Feedback

_CAUTION = 2.0  # as in `Curvature.residuals`. It falls as the rate rises


class Observed(NamedTuple):
    """What B rows have shown."""

    statistics: Statistics  # with the new curvature and level
    residuals: jax.Array  # (B, N, action size): for the leaves, as they would be with no shrinkage
    known: jax.Array  # (B, action size): the weights of the last copy's
    trial: Trial


def observe(
    before: Statistics, said: Parts, feedback: Feedback, mixer: Mixer, has_prior: bool
) -> Observed:
    """Learns from B rows, on which the level and the leaves `said` so much before shrinkage."""
    curvature, informed = before.curvature.observe(feedback), flat(feedback.gradients, 2) != 0
    caution = _CAUTION / jnp.maximum(before.rate.factor, 1)
    played = curvature.residuals(feedback, mixer, caution=caution)
    is_measured = (curvature.secants > 0) | (mixer.num_learners == 1)  # or it is only a probe
    weights = jnp.where(is_measured, curvature.weights(feedback), 0)
    claims = said.claims(before.shrinkage.mean, informed[:, -1])
    held_back = claims.total(Parts(*(1 - share for share in before.shares)))

    total, count = jnp.sum(weights), len(weights)
    common = divide(jnp.sum(weights[:, None] * (played[:, -1] - held_back), axis=0), total)
    rounds = jnp.maximum(jnp.ceil(curvature.rows / count), 1)
    level, taken = before.level.observe(common, total, count, rounds, has_prior, mixer.memory > 1)

    trial = Trial(
        outcomes=played[:, -1] + claims.total(before.shares),
        informed=informed[:, -1],
        # Under a loss with no curvature, a residual points to no outcome that could be regressed.
        weights=jnp.where((curvature.steadiness > 0) | (mixer.num_learners == 1), weights, 0),
        rescale=divide(before.curvature.usual_weight, curvature.usual_weight),
        unit=half_width(mixer.decision_set),
    )
    return Observed(
        before._replace(curvature=curvature, level=level),
        played - jnp.where(informed, (held_back + taken[None])[:, None], 0),
        jnp.where(informed[:, -1], weights[:, None], 0),
        trial,
    )
