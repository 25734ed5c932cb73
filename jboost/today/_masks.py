"""Learning from a round in which a mask hides some coordinates of a simplex."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.types import Target
from jboost._core.vectors import dot
from jboost.losses import ArrayLoss, Loss
from jboost.sets import Face

_LARGEST_BOOST = 2.0  # of an error that is seen on few coordinates; a larger one would overshoot


def filled(loss: Loss | None, target: Target, mask: jax.Array) -> Target:
    """Puts a harmless number wherever a masked coordinate's target is missing."""
    harmless = 0 if isinstance(loss, ArrayLoss) else 1  # a user's loss may take a logarithm

    def fill(leaf: jax.Array) -> jax.Array:
        if leaf.shape[-1:] != mask.shape:
            return leaf
        return jnp.where(jnp.broadcast_to(mask, leaf.shape) | jnp.isfinite(leaf), leaf, harmless)

    return jax.tree.map(fill, target)


def completed(face: Face, gradient: jax.Array, expected: jax.Array) -> jax.Array:
    """The gradient that was expected, corrected along the face by the one that was seen."""
    return expected + _boost(face) * face.parallel_part(gradient - expected)


def _boost(face: Face) -> jax.Array:
    """A face shows only a share of an error, so a correction is divided by that share."""
    shown = jnp.maximum(jnp.sum(face.mask, dtype=float) - 1, 1)
    return jnp.clip((face.mask.size - 1) / shown, 1, _LARGEST_BOOST)


class MaskedTarget(NamedTuple):
    target: Target
    face: Face
    expected: jax.Array  # the gradient that the booster predicted, or 0 if it predicts none


class MaskedLoss(Loss):
    """Another loss, taken in the plane of the round's face."""

    loss: Loss

    def __call__(self, action: jax.Array, target: MaskedTarget) -> jax.Array:
        face, seen, expected = target.face, target.target, target.expected
        unseen = dot(completed(face, jnp.zeros_like(action), expected), action)
        return unseen + _boost(face) * self.loss(face.in_plane(action), seen)

    def gradient_at(self, action: jax.Array, target: MaskedTarget) -> jax.Array:
        seen = self.loss.gradient_at(target.face.in_plane(action), target.target)
        return completed(target.face, seen, target.expected)

    def screen_target(
        self, target: MaskedTarget, action_shape: tuple[int, ...]
    ) -> tuple[Target, jax.Array]:
        screened, valid = self.loss.screen_target(target.target, action_shape)
        return target._replace(target=screened), valid

    def shape_target(self, target: Target, action_shape: tuple[int, ...]) -> Target:
        return target

    @property
    def hessian_bound(self) -> float | None:  # type: ignore[override]
        bound = self.loss.hessian_bound
        return None if bound is None else _LARGEST_BOOST * bound

    @property
    def may_be_nearly_linear(self) -> bool:  # type: ignore[override]
        return self.loss.may_be_nearly_linear

    @property
    def may_be_steep(self) -> bool:  # type: ignore[override]
        return self.loss.may_be_steep


class _MaskedLinear(MaskedLoss):
    hessian_bound: ClassVar[float] = 0.0


def masked(loss: Loss) -> MaskedLoss:
    """A surrogate tells a linear loss by its class."""
    return (_MaskedLinear if type(loss).hessian_bound == 0 else MaskedLoss)(loss)
