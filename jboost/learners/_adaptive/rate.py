"""Finds from the residuals whether the leaves should step further or less far."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.vectors import divide
from jboost._kernels import xla
from jboost.learners._adaptive.level import blend
from jboost.learners._offsets import flat
from jboost.learners._protocol import Feedback

_EARLY_SPEED, _LATE_SPEED = 0.75, 0.01  # the first over √rows, to find a noisy stream out soon
_FIRST_ROWS = 20.0  # added to those rows, as the first few agree or differ by chance
_LARGEST_PUSH = 5.0  # of one row, in twice the typical agreement
_PULL = 3e-4  # of the log factor towards 0, for each row of a round
_WIDEST = math.log(100)  # the factor stays within this of 1
_HURRY_LIMIT = 1.4  # of the log factor; rising fast past it, the leaves would chase a moving level
_LARGEST_MOVE = 0.5  # of the log factor in one round of many rows


class Rate(NamedTuple):
    """A factor on all steps. It is right when a leaf's residuals are uncorrelated in time."""

    log_factor: jax.Array
    typical_agreement: jax.Array

    @classmethod
    def empty(cls) -> Self:
        return cls(jnp.zeros(()), jnp.zeros(()))

    @property
    def factor(self) -> jax.Array:
        return jnp.exp(self.log_factor)

    def observe(self, agreements: jax.Array, live: jax.Array, rows: jax.Array) -> "Rate":
        """Rises if B residuals agree with the last steps of their leaves, and falls if not."""
        count = jnp.sum(live, dtype=float)
        size = divide(jnp.sum(jnp.where(live, jnp.abs(agreements), 0)), count)
        typical = blend(self.typical_agreement, size, rows, count)
        # Where many rows meet in a leaf the steps are capped, and nothing else holds the factor.
        pushes = jnp.clip(divide(agreements, 2 * typical), -_LARGEST_PUSH, _LARGEST_PUSH)
        pushes -= _PULL * len(live) * self.log_factor
        push = jnp.sum(jnp.where(live, pushes, 0))
        may_hurry = (push < 0) | (self.log_factor < _HURRY_LIMIT)
        speed = jnp.where(may_hurry, _EARLY_SPEED * jax.lax.rsqrt(rows + _FIRST_ROWS), 0)
        move = jnp.clip(jnp.maximum(speed, _LATE_SPEED) * push, -_LARGEST_MOVE, _LARGEST_MOVE)
        return Rate(jnp.clip(self.log_factor + move, -_WIDEST, _WIDEST), typical)


def compare_with_last_steps(
    last_steps: jax.Array,
    slots: jax.Array,
    residuals: jax.Array,
    moves: jax.Array,
    feedback: Feedback,
) -> tuple[jax.Array, jax.Array]:
    """How far each residual agrees with the last steps at its slots, and the new table of them.

    Only the last few copies are watched, and `slots` are theirs alone.
    """
    watched, steps = slots.shape[1], xla.take(last_steps, slots)
    agreements = jnp.sum(steps * residuals[:, None], axis=(1, 2))
    steps = jnp.where(flat(feedback.gradients[:, -watched:], 2) != 0, moves[:, -watched:], steps)
    slots = jnp.where(feedback.weights[:, None] > 0, slots, len(last_steps))
    return agreements, last_steps.at[slots].set(steps, mode="drop")
