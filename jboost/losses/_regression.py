"""Losses of the error, action − target."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import optax

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import ArrayLike, Scalar, Target
from jboost._core.vectors import norm
from jboost.losses._base import ArrayLoss, SeparableLoss
from jboost.sets import ConvexSet


@stored_as("losses.Squared")
class Squared(ArrayLoss):
    """‖x − y‖², for a target y with the action's shape.

    Example:
        >>> from jboost import losses
        >>> float(losses.Squared()([1.0, 2.0], [1.0, 5.0]))
        9.0
    """

    hessian_bound: ClassVar[float] = 2.0
    is_quadratic: ClassVar[bool] = True

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        action, target = self._pair(action, target)
        return jnp.sum((action - target) ** 2)

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        return 2 * decision_set.farthest_distance(self._pair(decision_set.center, target)[1])

    def exit_penalty(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        # Along an outward normal n at p the loss falls at 2(y − p)·n ≤ 2(y − Π(y))·n.
        return 2 * norm(target - decision_set.project(target))


class _TwoSlopes(SeparableLoss):
    """Falls at one slope up to the target and rises at another after it."""

    @property
    def _slope_range(self) -> tuple[ArrayLike, ArrayLike]:
        return -1.0, 1.0

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        action, target = self._pair(action, target)
        return self.value_with_slope(action, target, self._slopes(action, target))

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        below, above = self._slope_range
        return norm(jnp.full(decision_set.center.shape, jnp.maximum(-below, above), float))

    def value_with_slope(self, action: jax.Array, target: jax.Array, slope: jax.Array) -> jax.Array:
        return jnp.sum(slope * (action - target))

    def _slopes(self, action: jax.Array, target: jax.Array) -> jax.Array:
        below, above = self._slope_range
        return jnp.where(action > target, above, jnp.where(action < target, below, 0 * action))

    def envelope_gradient(self, x: jax.Array, target: jax.Array, delta: jax.Array) -> jax.Array:
        return jnp.clip((x - target) / delta, *self._slope_range)


@stored_as("losses.Absolute")
class Absolute(_TwoSlopes):
    """‖x − y‖₁, for a target y with the action's shape. The best action is the median.

    Example:
        >>> from jboost import losses
        >>> float(losses.Absolute()([1.0, 2.0], [2.0, 5.0]))
        4.0
    """


@stored_as("losses.Pinball")
class Pinball(_TwoSlopes):
    """Σ max(q·(y − x), (1 − q)·(x − y)). The best action is the target's q-quantile.

    Attributes:
        quantile: q in (0, 1): one number, or an array with the action's shape.

    Example:
        >>> from jboost import losses
        >>> float(losses.Pinball(0.75)(1.0, 5.0))
        3.0
    """

    quantile: ArrayLike = 0.5

    def __post_init__(self) -> None:
        quantile = checks.real(
            "quantile", self.quantile, "in (0, 1)", lambda v: (v > 0) & (v < 1), scalar=False
        )
        self._set(quantile=quantile)

    @property
    def _slope_range(self) -> tuple[ArrayLike, ArrayLike]:
        quantile = checks.floats("quantile", self.quantile)
        return -quantile, 1 - quantile

    def shape_target(self, target: Target, action_shape: tuple[int, ...]) -> jax.Array:
        if jnp.shape(self.quantile) not in ((), action_shape):
            raise ValueError(
                f"quantile must be one number or have the action's shape {action_shape}, "
                f"got {jnp.shape(self.quantile)}"
            )
        return super().shape_target(target, action_shape)


@stored_as("losses.Huber")
class Huber(SeparableLoss):
    """Σ e²/2 where the error e = x − y is within the width w, and w·(|e| − w/2) beyond it.

    Attributes:
        width: w, a positive number in the target's units.

    Example:
        >>> from jboost import losses
        >>> float(losses.Huber(1.0)(0.0, 3.0))
        2.5
    """

    width: Scalar = 1.0

    def __post_init__(self) -> None:
        self._set(width=checks.positive("width", self.width))

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        action, target = self._pair(action, target)
        return jnp.sum(optax.losses.huber_loss(action, target, delta=self.width))

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        center, target = self._pair(decision_set.center, target)
        return jnp.minimum(self.width * center.size**0.5, decision_set.farthest_distance(target))

    def _slopes(self, action: jax.Array, target: jax.Array) -> jax.Array:
        return jnp.clip(action - target, -self.width, self.width)

    def envelope_gradient(self, x: jax.Array, target: jax.Array, delta: jax.Array) -> jax.Array:
        return jnp.clip((x - target) / (1 + delta), -self.width, self.width)
