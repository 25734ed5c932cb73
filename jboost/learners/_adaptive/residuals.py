"""Takes out of a round's residuals what all contexts share, and leaves the rest to the trees."""

import jax
import jax.numpy as jnp

from jboost._core.vectors import divide
from jboost.learners._adaptive.state import Statistics
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, half_width
from jboost.learners._protocol import Feedback


def observe(
    before: Statistics, said: jax.Array, feedback: Feedback, mixer: Mixer, has_prior: bool
) -> tuple[Statistics, jax.Array, jax.Array]:
    """Learns from B rows, on which the level and the leaves `said` so much before shrinkage.

    Returns:
        The new statistics; the (B, N, action size) residuals that are left for the leaves, as they
        would be with no shrinkage; and the weights of the last copy's, shape (B, action size).
    """
    curvature, informed = before.curvature.observe(feedback), flat(feedback.gradients, 2) != 0
    played = curvature.residuals(feedback, mixer, caution=2 / jnp.maximum(before.rate.factor, 1))
    is_measured = (curvature.secants > 0) | (mixer.num_learners == 1)  # or it is only a probe
    weights = jnp.where(is_measured, curvature.weights(feedback), 0)
    claims = jnp.where(informed[:, -1], said - before.shrinkage.mean[None], 0)
    held_back = (1 - before.shrinkage.share) * claims

    total, count = jnp.sum(weights), len(weights)
    common = divide(jnp.sum(weights[:, None] * (played[:, -1] - held_back), axis=0), total)
    rounds = jnp.maximum(jnp.ceil(curvature.rows / count), 1)
    level, taken = before.level.observe(common, total, count, rounds, has_prior)

    shrinkage = before.shrinkage
    if not has_prior:
        rescale = divide(before.curvature.usual_weight, curvature.usual_weight)
        usual_size = before.level.carryover.usual_size * count**0.5
        unit = half_width(mixer.decision_set)
        # Under a loss with no curvature, a residual points to no outcome that could be regressed.
        evidence = jnp.where((curvature.steadiness > 0) | (mixer.num_learners == 1), weights, 0)
        shrinkage = shrinkage.observe(claims, played[:, -1], evidence, rescale, usual_size, unit)

    residuals = played - jnp.where(informed, (held_back + taken[None])[:, None], 0)
    return (
        before._replace(curvature=curvature, level=level, shrinkage=shrinkage),
        residuals,
        jnp.where(informed[:, -1], weights[:, None], 0),
    )
