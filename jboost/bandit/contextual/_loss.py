"""The loss under which Algorithm 1 estimates the arms' costs."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jboost._core.types import Target
from jboost.losses import Loss
from jboost.sets import ConvexSet


class PlayedSquared(Loss):
    """(x[arm] − cost)² on [0, 1]^arms. The target is (true at the arm played, cost in [0, 1])."""

    may_be_nearly_linear: ClassVar[bool] = False
    may_be_steep: ClassVar[bool] = False

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        return jnp.sum(_errors(action, target) ** 2)

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        return jnp.asarray(2, float)

    def exit_penalty(self, target: Target, decision_set: ConvexSet) -> None:
        return None  # clipping an estimate to [0, 1] only brings it nearer to the cost

    def envelope_gradient(self, x: jax.Array, target: Target, delta: jax.Array) -> jax.Array:
        return _errors(x, target) * (2 / (1 + 2 * delta))


def _errors(estimates: jax.Array, target: Target) -> jax.Array:
    played, cost = target
    return jnp.where(played, estimates - cost, 0)
