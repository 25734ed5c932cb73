"""The losses that the bandits hand to Algorithm 1."""

from typing import Any

import jax
import jax.numpy as jnp

from jboost.losses import Linear, Loss
from jboost.sets import ConvexSet


class BoundedLinear(Linear):
    """A linear loss whose G, from which δ and κ are derived, holds for every round.

    Most of Algorithm 2's losses are 0. A κ derived from one of those alone would be 0 too, and
    nothing would then pull the mix back to the set.
    """

    bound: Any

    def gradient_bound(self, target: Any, decision_set: ConvexSet) -> jax.Array:
        return jnp.maximum(self.bound, super().gradient_bound(target, decision_set))

    def _continued(self, target: Any, decision_set: ConvexSet) -> "BoundedLinear":
        return self  # a continuation would derive its own κ from the round's loss


class PlayedSquared(Loss):
    """(x[arm] − cost)² on [0, 1]^arms. The target is (true at the arm played, cost in [0, 1])."""

    def __call__(self, action: jax.Array, target: Any) -> jax.Array:
        return jnp.sum(_errors(action, target) ** 2)

    def gradient_bound(self, target: Any, decision_set: ConvexSet) -> jax.Array:
        return jnp.asarray(2, float)

    def _penalty(self, target: Any, decision_set: ConvexSet) -> None:
        return None  # clipping an estimate to [0, 1] only brings it nearer to the cost

    def _prox_gradient(self, x: jax.Array, target: Any, delta: jax.Array) -> jax.Array:
        return _errors(x, target) * (2 / (1 + 2 * delta))


def _errors(estimates: jax.Array, target: Any) -> jax.Array:
    played, cost = target
    return jnp.where(played, estimates - cost, 0)
