"""Finds from the residuals whether the leaves should step further or less far."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._stored import stored_as
from jboost._vectors import divide
from jboost.learners._adaptive.level import blend

_EARLY_SPEED, _LATE_SPEED = 0.75, 0.01  # the first over √rounds, to find a noisy stream out soon
_RATE_PULL = 0.02
_HURRY_LIMIT = 1.4  # of the log factor; rising fast past it, the leaves would chase a moving level


@stored_as("learners.Rate")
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

    def observe(self, agreement: jax.Array, rounds: jax.Array) -> "Rate":
        """Rises if this residual agrees with the last steps of its leaves, and falls if not."""
        typical = blend(self.typical_agreement, jnp.abs(agreement), rounds)
        push = jnp.clip(divide(agreement, 2 * typical), -5, 5) - _RATE_PULL * self.log_factor
        may_hurry = (push < 0) | (self.log_factor < _HURRY_LIMIT)
        speed = jnp.maximum(may_hurry * _EARLY_SPEED * jax.lax.rsqrt(rounds + 20), _LATE_SPEED)
        limit = math.log(100)
        return Rate(jnp.clip(self.log_factor + speed * push, -limit, limit), typical)
