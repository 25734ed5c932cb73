"""Losses of counts."""

import warnings
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import Target
from jboost._core.vectors import norm
from jboost.losses._base import SeparableLoss
from jboost.sets import ConvexSet

_LARGEST_LOG = 60.0  # beyond it the loss follows its tangent, so float32 does not overflow
_NEWTON_STEPS = 5  # enough for float64 from the first guess below
_WILD = 20.0  # times the next count, which the largest of even a steep stream hardly ever is
_ROWS_PER_WILD = 500  # counts that are any more common could be learnt, and so are believed


@stored_as("losses.Poisson")
class Poisson(SeparableLoss):
    """Σ eˣ − y·x, for log rates x and counts y ≥ 0 with the action's shape.

    The best action is the logarithm of the mean count. Counts need not be whole numbers.

    Example:
        >>> from jboost import losses
        >>> float(losses.Poisson()(0.0, 3))
        1.0
    """

    target_requirement: ClassVar[str] = "a count: finite and at least 0"
    may_be_steep: ClassVar[bool] = True

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        action, target = self._pair(action, target)
        held = jnp.where(action > _LARGEST_LOG, _LARGEST_LOG, action)
        return jnp.sum(jnp.exp(held) * (1 + (action - held)) - target * action)

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        center, target = self._pair(decision_set.center, target)
        reach = decision_set.farthest_distance(center)
        lower, upper = decision_set.box_bounds() or (center - reach, center + reach)
        return norm(jnp.maximum(-self._slopes(lower, target), self._slopes(upper, target)))

    def envelope_gradient(self, x: jax.Array, target: jax.Array, delta: jax.Array) -> jax.Array:
        # At the prox p, w = δ·eᵖ solves w + log w = z. Newton's method runs on log w.
        ahead = x + delta * target
        z = ahead + jnp.log(delta)
        log_w = jnp.where(z < 1, z, jnp.log(jnp.maximum(z, 1)))
        for _ in range(_NEWTON_STEPS):
            log_w -= (jnp.exp(log_w) + log_w - z) / (jnp.exp(log_w) + 1)
        prox = jnp.where(z < 1, ahead - jnp.exp(log_w), log_w - jnp.log(delta))
        return self._slopes(prox, target)

    def curvature_at(self, action: jax.Array) -> jax.Array:
        return jnp.exp(jnp.minimum(action, _LARGEST_LOG))

    def tame_targets(self, targets: Target, weights: jax.Array) -> jax.Array:
        """The fitted rate is a mean, so one wild count would raise it in all the rows nearby."""
        counts = jnp.where(weights[:, None] > 0, targets.reshape(len(targets), -1), 0)
        most = min(max(len(counts) // _ROWS_PER_WILD, 2), len(counts) // 10)
        largest = jax.lax.top_k(counts.T, most + 1)[0]
        is_gap = (largest[:, :-1] > _WILD * largest[:, 1:]) & (largest[:, 1:] > 0)
        limits = jnp.min(jnp.where(is_gap, largest[:, 1:], jnp.inf), axis=1, initial=jnp.inf)
        if not checks.is_traced(limits):
            _warn_about(*jax.device_get((largest, limits)))
        return jnp.minimum(targets, limits.reshape(1, *targets.shape[1:]))

    def _slopes(self, action: jax.Array, target: jax.Array) -> jax.Array:
        return jnp.exp(jnp.minimum(action, _LARGEST_LOG)) - target

    def _in_domain(self, target: jax.Array) -> jax.Array:
        return target >= 0


def _warn_about(largest: np.ndarray, limits: np.ndarray) -> None:
    if wild := [f"{count:g}" for count in largest[largest > limits[:, None]]]:
        warnings.warn(
            f"Poisson reads wild counts ({', '.join(wild[:10])}) as the largest of the others, "
            f"because they are over {_WILD:g} times as large",
            stacklevel=3,
        )
