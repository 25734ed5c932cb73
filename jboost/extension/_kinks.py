"""Rounds off a loss's kink over a width that follows the errors.

Behind a narrow kink, a learner's gradient jumps whenever a mix crosses the target. The derivative
of a run then comes from the few rows that land on a jump, and is noise. A wide δ would mend that,
but it moves a quantile, and no one value suits every noise. So the slope here turns evenly on both
sides of the target, over a width that holds a set share of the errors.
"""

import jax
import jax.numpy as jnp

from jboost._core.types import ArrayLike, Scalar, Target
from jboost._core.vectors import divide
from jboost.losses import Absolute, Huber, Loss, Pinball
from jboost.sets import ConvexSet

_SHARE = 0.7  # times q·(1 − q), of the errors; more moves a quantile, and less leaves noise
_FIRST, _NARROWEST = 0.05, 1e-5  # half widths, as shares of the set's diameter
_SPEED = 0.02  # of a log width, which then wanders by about a tenth
_LARGEST_MOVE = 0.5  # of a log width, in one round of many rows


def has_kink(loss: Loss) -> bool:
    """Whether it is a built-in loss whose slope turns at the target from one limit to another."""
    return type(loss) in (Absolute, Pinball, Huber)


def first_widths(decision_set: ConvexSet) -> jax.Array:
    """Half the width of the rounding in each coordinate, before any row."""
    return jnp.full(decision_set.center.shape, _FIRST * decision_set.diameter, float)


def next_widths(
    widths: jax.Array, loss: Loss, errors: jax.Array, live: jax.Array, diameter: Scalar
) -> jax.Array:
    """Widens if too few of B rows' errors, shape (B, *action), lie within the widths."""
    below, above = _slope_range(loss)
    wanted = _SHARE * -below * above / (above - below) ** 2 + jnp.zeros_like(widths)
    within = 1 - jnp.minimum(divide(jnp.abs(errors), widths[None]), 1) ** 2
    pushes = jnp.where(live.reshape(-1, *(1,) * widths.ndim), wanted[None] - within, 0)
    move = jnp.clip(_SPEED * pushes.sum(axis=0) / jnp.sqrt(wanted), -_LARGEST_MOVE, _LARGEST_MOVE)
    return jnp.where(live.any(), jnp.maximum(widths * jnp.exp(move), _NARROWEST * diameter), widths)


class Rounded(Loss):
    """A loss that `has_kink`, whose slope turns evenly within `widths` of the target."""

    loss: Loss
    widths: jax.Array

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        slopes = self.envelope_gradient(action, target, 0.0)
        middle, bend = self._ramp()
        return jnp.sum(slopes * (action - target) - (slopes - middle) ** 2 / (2 * bend))

    def envelope_gradient(self, x: jax.Array, target: Target, delta: Scalar) -> jax.Array:
        middle, bend = self._ramp()
        slopes = (middle + bend * (x - target)) / (1 + bend * delta)
        return jnp.clip(slopes, *_slope_range(self.loss))

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        return self.loss.gradient_bound(target, decision_set)

    def exit_penalty(self, target: Target, decision_set: ConvexSet) -> Scalar | None:
        return self.loss.exit_penalty(target, decision_set)

    def shape_target(self, target: Target, action_shape: tuple[int, ...]) -> Target:
        return self.loss.shape_target(target, action_shape)

    def _ramp(self) -> tuple[ArrayLike, jax.Array]:
        """The slope at the target, and the curvature about it."""
        below, above = _slope_range(self.loss)
        own = self.loss.width if isinstance(self.loss, Huber) else 1e-30
        return (below + above) / 2, (above - below) / (2 * jnp.maximum(self.widths, own))


def _slope_range(loss: Loss) -> tuple[ArrayLike, ArrayLike]:
    if isinstance(loss, Pinball):
        quantile = jnp.asarray(loss.quantile, float)
        return -quantile, 1 - quantile
    limit = loss.width if isinstance(loss, Huber) else 1.0
    return -limit, limit
