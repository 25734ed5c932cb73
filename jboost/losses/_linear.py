"""Losses of the inner product of the action and the target."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jboost import _checks
from jboost._vectors import dot, norm
from jboost.losses._base import ArrayLoss
from jboost.sets import ConvexSet


class Linear(ArrayLoss):
    """g·x, for a vector of costs g with the action's shape.

    Example:
        >>> from jboost import losses
        >>> float(losses.Linear()([0.5, 0.5], [1.0, 3.0]))
        2.0
    """

    _curvature: ClassVar[float] = 0.0
    _quadratic: ClassVar[bool] = True

    def __call__(self, action: jax.Array, target: Any) -> jax.Array:
        return dot(*self._pair(action, target))

    def gradient_bound(self, target: Any, decision_set: ConvexSet) -> jax.Array:
        return norm(self._pair(decision_set.center, target)[1])


class NegativeLogWealth(ArrayLoss):
    """−log(r·x), for a portfolio x and price relatives r ≥ 0 (new price over old).

    Attributes:
        floor: Below this wealth r·x the loss goes on along its tangent, so it is finite and convex
            everywhere.

    Example:
        >>> from jboost import losses
        >>> round(float(losses.NegativeLogWealth()([0.5, 0.5], [1.0, 3.0])), 4)
        -0.6931
    """

    floor: Any = 1e-4

    _target_rule: ClassVar[str] = "price relatives: finite, at least 0 and not all 0"

    def __post_init__(self) -> None:
        self._set(floor=_checks.positive("floor", self.floor))

    def __call__(self, action: jax.Array, target: Any) -> jax.Array:
        wealth = dot(*self._pair(action, target))
        held = jnp.where(wealth < self.floor, self.floor, wealth)
        return (held - wealth) / self.floor - jnp.log(held)

    def gradient_bound(self, target: Any, decision_set: ConvexSet) -> jax.Array:
        _, target = self._pair(decision_set.center, target)
        return norm(target) / jnp.maximum(_least_wealth(target, decision_set), self.floor)

    def _continued(self, target: Any, decision_set: ConvexSet) -> "NegativeLogWealth":
        # A mix far outside the set then has a gradient of at most 2G.
        return self.replace(floor=jnp.maximum(_least_wealth(target, decision_set) / 2, self.floor))

    def _prox_gradient(self, x: jax.Array, target: jax.Array, delta: jax.Array) -> jax.Array:
        # The wealth w at the prox solves w = r·x + δ‖r‖²/w. Each branch avoids cancellation.
        wealth, push = dot(x, target), delta * dot(target, target)
        square = wealth**2 + 4 * push
        larger = (jnp.abs(wealth) + jnp.sqrt(jnp.where(square > 0, square, self.floor**2))) / 2
        at_prox = jnp.where(wealth >= 0, larger, push / larger)
        return -target / jnp.maximum(at_prox, self.floor)

    def _in_domain(self, target: jax.Array) -> jax.Array:
        return (target >= 0) & jnp.any(target > 0)


def _least_wealth(target: jax.Array, decision_set: ConvexSet) -> jax.Array:
    return dot(target, decision_set.minimize_linear(target))
