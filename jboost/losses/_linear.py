"""Losses of the inner product of the action and the target."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jboost import _checks
from jboost._stored import stored_as
from jboost._vectors import dot, norm
from jboost.losses._base import ArrayLoss
from jboost.sets import ConvexSet


@stored_as("losses.Linear")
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

    def _continued(self, target: Any, decision_set: ConvexSet) -> "Linear":
        # A subclass keeps its own gradient bound as its penalty.
        return _LinearInPlane() if decision_set._sums_to_one and type(self) is Linear else self


class _LinearInPlane(Linear):
    """The same where Σx = 1, and flat across that plane, so a cost common to all needs no κ."""

    def __call__(self, action: jax.Array, target: Any) -> jax.Array:
        action, target = self._pair(action, target)
        slope, offset = _in_plane(target)
        return dot(action, slope) + offset

    def _penalty(self, target: Any, decision_set: ConvexSet) -> jax.Array:
        return norm(_in_plane(target)[0])


@stored_as("losses.NegativeLogWealth")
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
        action, target = self._pair(action, target)
        slope, offset = self._wealth_function(target)
        wealth = dot(action, slope) + offset
        held = jnp.where(wealth < self.floor, self.floor, wealth)
        return (held - wealth) / self.floor - jnp.log(held)

    def gradient_bound(self, target: Any, decision_set: ConvexSet) -> jax.Array:
        _, target = self._pair(decision_set.center, target)
        slope, _ = self._wealth_function(target)
        return norm(slope) / jnp.maximum(_least_wealth(target, decision_set), self.floor)

    def _wealth_function(self, target: jax.Array) -> tuple[jax.Array, Any]:
        """The slope and offset of the wealth, as a function of the action."""
        return target, 0.0

    def _continued(self, target: Any, decision_set: ConvexSet) -> "NegativeLogWealth":
        # A mix far outside the set then has a gradient of at most 2G.
        floor = jnp.maximum(_least_wealth(target, decision_set) / 2, self.floor)
        in_plane = decision_set._sums_to_one and type(self) is NegativeLogWealth
        return _WealthInPlane(floor) if in_plane else self.replace(floor=floor)

    def _prox_gradient(self, x: jax.Array, target: jax.Array, delta: jax.Array) -> jax.Array:
        # The wealth w at the prox solves w = r·x + δ‖r‖²/w. Each branch avoids cancellation.
        slope, offset = self._wealth_function(target)
        wealth, push = dot(x, slope) + offset, delta * dot(slope, slope)
        square = wealth**2 + 4 * push
        larger = (jnp.abs(wealth) + jnp.sqrt(jnp.where(square > 0, square, self.floor**2))) / 2
        at_prox = jnp.where(wealth >= 0, larger, push / larger)
        return -slope / jnp.maximum(at_prox, self.floor)

    def _in_domain(self, target: jax.Array) -> jax.Array:
        return (target >= 0) & jnp.any(target > 0)


class _WealthInPlane(NegativeLogWealth):
    """The same where Σx = 1, and flat across that plane.

    Relatives are all near 1. A κ that had to cover their common part would drown their differences.
    """

    def _wealth_function(self, target: jax.Array) -> tuple[jax.Array, Any]:
        return _in_plane(target)


def _in_plane(target: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The slope and offset of x ↦ target·(the projection of x onto the plane Σx = 1)."""
    mean = jnp.mean(target)
    return target - mean, mean


def _least_wealth(target: jax.Array, decision_set: ConvexSet) -> jax.Array:
    return dot(target, decision_set.minimize_linear(target))
