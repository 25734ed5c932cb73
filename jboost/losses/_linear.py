"""Losses of the inner product of the action and the target."""

import dataclasses
import warnings
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import Scalar, Target
from jboost._core.vectors import dot, norm
from jboost.losses._base import ArrayLoss, Loss
from jboost.sets import ConvexSet

_FORBIDDEN = 1e6  # times a row's largest finite cost, which an infinite one is learnt as
_UNUSED = 1e-6  # an entry of an action up to this is a solver's rounding
_NO_WEALTH = 1e-5  # of the set's diameter: a sum of weights that is rounding error
# A price relative is seldom above the first, and does not stay beyond the second or its inverse.
_SOARING, _FAR = 4.0, 1.25
_FEWEST_ROWS = 8  # to tell that it stays there


@stored_as("losses.Linear")
class Linear(ArrayLoss):
    """g·x, for a vector of costs g with the action's shape.

    An infinite cost forbids its coordinate. The loss is then infinite only if that one is used.

    Example:
        >>> from jboost import losses
        >>> float(losses.Linear()([0.5, 0.5], [1.0, 3.0]))
        2.0
    """

    hessian_bound: ClassVar[float] = 0.0
    is_quadratic: ClassVar[bool] = True
    may_be_nearly_linear: ClassVar[bool] = True
    target_requirement: ClassVar[str] = "finite, or +inf to forbid a coordinate"

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        action, target = self._pair(action, target)
        is_used = jnp.isposinf(target) & (action > _UNUSED)
        return jnp.where(
            is_used.any(), jnp.inf, dot(action, jnp.where(jnp.isposinf(target), 0, target))
        )

    def gradient_at(self, action: jax.Array, target: Target) -> jax.Array:
        return _priced(self._pair(action, target)[1])

    def screen_target(
        self, target: Target, action_shape: tuple[int, ...]
    ) -> tuple[Target, jax.Array]:
        target = self.shape_target(target, action_shape)
        valid = jnp.all(target > -jnp.inf)
        return jnp.where(valid, target, 1 / target.size), valid

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        return norm(_priced(self._pair(decision_set.center, target)[1]))

    def continued_outside(self, target: Target, decision_set: ConvexSet) -> Loss:
        # A subclass keeps its own gradient bound as its penalty.
        return _LinearInPlane(decision_set) if type(self) is Linear else self


class _LinearInPlane(Linear):
    """The same in the set's plane, and flat across it, so a cost common to all needs no κ."""

    plane: ConvexSet

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        slope, offset = _in_plane(_priced(target), self.plane)
        return dot(action, slope) + offset

    def gradient_at(self, action: jax.Array, target: Target) -> jax.Array:
        return self.plane.parallel_part(_priced(target))

    def exit_penalty(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        return norm(self.plane.parallel_part(_priced(target)))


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

    floor: Scalar = 1e-4

    target_requirement: ClassVar[str] = "price relatives: finite, at least 0 and not all 0"
    may_be_nearly_linear: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(floor=checks.positive("floor", self.floor))

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        action, target = self._pair(action, target)
        slope, offset = self._wealth_function(target)
        wealth = dot(action, slope) + offset
        held = jnp.where(wealth < self.floor, self.floor, wealth)
        return (held - wealth) / self.floor - jnp.log(held)

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        _, target = self._pair(decision_set.center, target)
        slope, _ = self._wealth_function(target)
        return norm(slope) / jnp.maximum(_least_wealth(target, decision_set), self.floor)

    def check_decision_set(self, decision_set: ConvexSet) -> None:
        if checks.is_traced(decision_set):
            return
        with jax.ensure_compile_time_eval():
            most = np.sum(jax.device_get(decision_set.center))
            nothing = _NO_WEALTH * float(decision_set.diameter)
            if most <= nothing:
                everything = -jnp.ones(np.shape(decision_set.center))
                most = np.sum(jax.device_get(decision_set.minimize_linear(everything)))
        if most <= nothing:
            raise ValueError(
                "NegativeLogWealth needs weights with a positive sum, but no portfolio in this "
                "decision_set is worth anything while prices stand still. Add cash: an asset "
                "whose price relative is always 1, and which brings the sum of the weights to 1"
            )

    def warn_about_targets(self, targets: Target, is_one_row: bool = False) -> None:
        if checks.is_traced(targets):
            return
        rows = np.asarray(jax.device_get(targets), float)
        if rows.size and _look_like_prices(rows.reshape(1 if is_one_row else len(rows), -1)):
            warnings.warn(
                "the targets of NegativeLogWealth look like prices, and it would then buy the "
                "dearest asset. It needs price relatives, as in prices[1:] / prices[:-1]",
                stacklevel=4,
            )

    def _wealth_function(self, target: jax.Array) -> tuple[jax.Array, Scalar]:
        """The slope and offset of the wealth, as a function of the action."""
        return target, 0.0

    def continued_outside(self, target: Target, decision_set: ConvexSet) -> Loss:
        # A mix far outside the set then has a gradient of at most 2G.
        floor = jnp.maximum(_least_wealth(target, decision_set) / 2, self.floor)
        if type(self) is NegativeLogWealth:
            return _WealthInPlane(floor, plane=decision_set)
        return self.replace(floor=floor)

    def envelope_gradient(self, x: jax.Array, target: jax.Array, delta: jax.Array) -> jax.Array:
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
    """The same in the set's plane, and flat across it.

    Relatives are all near 1. A κ that had to cover their common part would drown their differences.
    """

    plane: ConvexSet = dataclasses.field(kw_only=True)

    def _wealth_function(self, target: jax.Array) -> tuple[jax.Array, Scalar]:
        return _in_plane(target, self.plane)


def _priced(costs: jax.Array) -> jax.Array:
    """Gives each forbidden coordinate a finite cost, far above the others."""
    largest = jax.lax.stop_gradient(jnp.max(jnp.where(jnp.isposinf(costs), 0, jnp.abs(costs))))
    return jnp.where(jnp.isposinf(costs), _FORBIDDEN * jnp.where(largest > 0, largest, 1), costs)


def _in_plane(target: jax.Array, decision_set: ConvexSet) -> tuple[jax.Array, jax.Array]:
    """The slope and offset of x ↦ target·(the projection of x onto the set's plane)."""
    slope = decision_set.parallel_part(target)
    return slope, dot(target - slope, decision_set.center)


def _least_wealth(target: jax.Array, decision_set: ConvexSet) -> jax.Array:
    return dot(target, decision_set.minimize_linear(target))


def _look_like_prices(rows: np.ndarray) -> bool:
    """Whether most assets soar in every row, or one stays far from 1 and hardly moves."""
    if np.all(np.mean(rows > _SOARING, axis=1) > 0.5):
        return True
    if len(rows) < _FEWEST_ROWS:
        return False
    logs = np.log(rows[:, np.all((rows > 0) & (rows < np.inf), axis=0)])
    distances, moves = (np.median(np.abs(x), axis=0) for x in (logs, np.diff(logs, axis=0)))
    return bool(np.any((distances > np.log(_FAR)) & (moves < distances / 4)))
