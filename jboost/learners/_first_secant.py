"""Lets a `Curvature` measure the loss in the very first round, when all the copies agree.

A learner that keeps what each row aimed at needs this, or it would keep a wrong first aim.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jboost.learners._curvature import Curvature
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, half_width, to_actions
from jboost.learners._protocol import Feedback

_OFFSET = 0.05  # of the first x⁰ from the centre, as a share of the set's half width
_PROBES = 16
# Mixes count as one point within this share of the half width, plus this many rounding errors.
_RESOLUTION, _ROUNDING_ERRORS = 1e-4, 100


def start(curvature: Curvature, mixer: Mixer) -> jax.Array:
    """The centre, but in the first round a point beside it, which a first step size of 1 erases."""
    decision_set = mixer.decision_set
    direction = np.cos(np.arange(decision_set.center.size)).astype(jnp.result_type(float))
    beside = to_actions(decision_set, _OFFSET * half_width(decision_set) * direction)
    is_useful = (curvature.rows == 0) & (mixer.num_learners > 1)
    return jnp.where(is_useful, beside, decision_set.center)


def observe(curvature: Curvature, feedback: Feedback, mixer: Mixer) -> Curvature:
    """`curvature.observe`, with x⁰ among the first round's points, and no secant of rounding."""

    def probes(part: jax.Array) -> jax.Array:
        stride = max(part.shape[1] // _PROBES, 1)
        chosen = flat(part[:, min(stride, part.shape[1] - 1) :: stride], 2)
        first = jnp.where(curvature.rows == 0, flat(part[:, :1], 2), chosen[:, :1])
        return jnp.concatenate([first, chosen], axis=1)

    gradients, points = probes(feedback.gradients), probes(feedback.points)
    travel = jnp.abs(points - points[:, :1]).max(axis=(1, 2), keepdims=True)
    rounding = jnp.finfo(points.dtype).eps * jnp.abs(points).max(axis=(1, 2), keepdims=True)
    least = _RESOLUTION * half_width(mixer.decision_set) + _ROUNDING_ERRORS * rounding
    points = jnp.where(travel > least, points, points[:, :1])
    return curvature.observe(feedback._replace(gradients=gradients, points=points))
