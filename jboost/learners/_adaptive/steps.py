"""What the trees learn about how far to step. All of it comes from the gradients."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost.learners._adaptive.curvature import MEMORY, blend
from jboost.learners._scaling import divide

_RATE_SPEED = 0.01
_RATE_PULL = 0.02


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
        limit = math.log(100)
        return Rate(jnp.clip(self.log_factor + _RATE_SPEED * push, -limit, limit), typical)


class Echo(NamedTuple):
    """The part of the last residual that is expected again: none, unless the stream drifts."""

    last: jax.Array  # (action size,)
    covariance: jax.Array  # of a residual with the one before
    variance: jax.Array
    value: jax.Array  # (action size,)

    @classmethod
    def empty(cls, action_size: int) -> Self:
        return cls(jnp.zeros(action_size), jnp.zeros(()), jnp.zeros(()), jnp.zeros(action_size))

    def observe(self, residual: jax.Array, rounds: jax.Array) -> "Echo":
        residual += self.value * (residual != 0)  # what it would have been with no echo
        covariance = blend(self.covariance, jnp.sum(residual * self.last), rounds)
        variance = blend(self.variance, jnp.sum(residual**2), rounds)
        correlation = jnp.clip(divide(covariance, variance), 0, 1)
        # A correlation no larger than chance would give is shrunk towards 0.
        chance = 2 * jax.lax.rsqrt(jnp.clip(rounds, 1, 2 * MEMORY))
        share = correlation**2 / (correlation + chance)
        return Echo(residual, covariance, variance, share * residual)
