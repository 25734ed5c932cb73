"""Losses of logits."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import Target
from jboost.losses._base import ArrayLoss, SeparableLoss
from jboost.sets import ConvexSet


@stored_as("losses.Logistic")
class Logistic(SeparableLoss):
    """Σ log(1 + eˣ) − y·x, for logits x and labels y with the action's shape.

    A label is 0, 1 or a probability between them. −1 is read as 0, so ±1 labels work too.

    Example:
        >>> from jboost import losses
        >>> round(float(losses.Logistic()(0.0, 1)), 4)
        0.6931
    """

    target_requirement: ClassVar[str] = "a label 0 or 1, -1 or +1, or a probability"
    hessian_bound: ClassVar[float] = 0.25

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        action, target = self._pair(action, target)
        return jnp.sum((1 - target) * jax.nn.softplus(action) + target * jax.nn.softplus(-action))

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        return jnp.asarray(decision_set.center.size**0.5, float)

    def _slopes(self, action: jax.Array, target: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(action) - target

    gradient_at = _slopes

    def _in_domain(self, target: jax.Array) -> jax.Array:
        return (target >= 0) & (target <= 1)

    def shape_target(self, target: Target, action_shape: tuple[int, ...]) -> jax.Array:
        target = super().shape_target(target, action_shape)
        return jnp.where(target == -1, 0, target)


@stored_as("losses.SoftmaxCrossEntropy")
class SoftmaxCrossEntropy(ArrayLoss):
    """−Σ y·log softmax(x), for logits x of shape (classes,).

    The target is a label from 0 to classes − 1, or a probability vector y of shape (classes,).

    Example:
        >>> from jboost import losses
        >>> round(float(losses.SoftmaxCrossEntropy()([0.0, 0.0, 0.0], 2)), 4)
        1.0986
    """

    target_requirement: ClassVar[str] = (
        "a whole number from 0 to classes - 1, or a probability vector"
    )
    hessian_bound: ClassVar[float] = 0.5

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        action, target = self._pair(action, target)
        return -jnp.sum(target * jax.nn.log_softmax(action))

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        return jnp.asarray(2**0.5, float)

    def gradient_at(self, action: jax.Array, target: jax.Array) -> jax.Array:
        return jax.nn.softmax(action) - target

    def _in_domain(self, target: jax.Array) -> jax.Array:
        return (target >= 0) & (jnp.abs(jnp.sum(target) - 1) <= 1e-3)

    def shape_target(self, target: Target, action_shape: tuple[int, ...]) -> jax.Array:
        if len(action_shape) != 1:
            raise ValueError(
                f"action must have shape (classes,) for SoftmaxCrossEntropy, got {action_shape}; "
                "Logistic takes one logit"
            )
        target = checks.floats("target", target)
        if target.shape == action_shape:
            return target
        if target.shape not in ((), (1,)):
            raise ValueError(
                f"target must be one label or have shape {action_shape}, got {target.shape}"
            )
        is_label = jnp.arange(action_shape[0], dtype=float) == target.reshape(())
        # A label that names no class must not pass for a loss of 0.
        return jnp.where(is_label.any(), is_label.astype(target.dtype), jnp.nan)
