"""A loss with memory as the rest of the library sees it: on H actions together, or on one."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.struct import static
from jboost._core.types import PyTree, Scalar, Target
from jboost._core.vectors import divide, norm
from jboost.losses import Loss
from jboost.sets import ConvexSet

_WIDEST = 4.0  # times the held loss's own, by which the copies' summed gradients may differ
_SKIPPED = 16  # one copy in so many, at the start of the stack, is left out of a spread


def windows_of(rows: jax.Array, memory: int) -> jax.Array:
    """Each run of H consecutive rows: shape (B, H, ...) from (H − 1 + B, ...)."""
    if len(rows) == memory:
        return rows[None]
    return jnp.stack([rows[j : len(rows) - memory + 1 + j] for j in range(memory)], axis=1)


def summed_by_row(windows: jax.Array) -> jax.Array:
    """Adds up what the windows hold for each row: the transpose of `windows_of`."""
    (count, memory), rest = windows.shape[:2], [(0, 0)] * (windows.ndim - 2)
    if count == 1:
        return windows[0]
    return sum(jnp.pad(windows[:, j], [(j, memory - 1 - j), *rest]) for j in range(memory))  # type: ignore[return-value]


def joined(earlier: PyTree, later: PyTree) -> PyTree:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, later)


def latest(rows: PyTree, count: Scalar, length: int) -> PyTree:
    """What is kept of some rows after `count` more rounds."""
    return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, count, length), rows)


class Sequences(ConvexSet):
    """Kᴴ, whose points are H actions."""

    one: ConvexSet
    memory: int = static()

    @property
    def center(self) -> jax.Array:
        return jnp.stack([self.one.center] * self.memory)

    @property
    def diameter(self) -> Scalar:
        return self.memory**0.5 * self.one.diameter

    def project(self, x: jax.Array) -> jax.Array:
        return jax.vmap(self.one.project)(x)

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        return jax.vmap(self.one.minimize_linear)(gradient)

    def parallel_part(self, vector: jax.Array) -> jax.Array:
        return jax.vmap(self.one.parallel_part)(vector)

    def box_bounds(self) -> tuple[jax.Array, jax.Array] | None:
        return jax.tree.map(lambda bound: jnp.stack([bound] * self.memory), self.one.box_bounds())


class Linearised(Loss):
    """A loss that the extension takes for its tangent at each point, which has a closed form.

    With the default δ that changes a gradient only right beside a kink, and it saves a solver.
    """

    loss: Loss
    hessian_bound: ClassVar[float] = 0.0
    is_quadratic: ClassVar[bool] = True

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        return self.loss(action, target)

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        return self.loss.gradient_bound(target, decision_set)

    def exit_penalty(self, target: Target, decision_set: ConvexSet) -> Scalar | None:
        return self.loss.exit_penalty(target, decision_set)

    def continued_outside(self, target: Target, decision_set: ConvexSet) -> Loss:
        return Linearised(self.loss.continued_outside(target, decision_set))


class Held(Loss):
    """The loss of one action that is held for all H rounds."""

    loss: Loss
    memory: int = static()

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        return self.loss(jnp.stack([action] * self.memory), target)

    def screen_target(
        self, target: Target, action_shape: tuple[int, ...]
    ) -> tuple[Target, jax.Array]:
        return self.loss.screen_target(target, (self.memory, *action_shape))

    def shape_target(self, target: Target, action_shape: tuple[int, ...]) -> Target:
        return self.loss.shape_target(target, (self.memory, *action_shape))


class Consequences(NamedTuple):
    """What the H losses that an action entered say of it."""

    action: jax.Array
    slope: jax.Array  # their summed gradient at the actions that were played
    target: Target  # the last loss's
    points: jax.Array  # each copy's mix at the time, shape (N, *action)
    gradients: jax.Array  # the extension's, summed at those mixes
    has_target: jax.Array  # false if the last loss had no weight


class Settled(Held):
    """For a surrogate to measure: it has the slope of the `Consequences`, and bends as `Held`.

    A fee for changing the action does not bend it, so linear costs still count as linear.
    """

    def gradient_at(self, action: jax.Array, target: Consequences) -> jax.Array:  # type: ignore[override]
        held = Held(self.loss, self.memory).gradient_at
        return target.slope + (held(action, target.target) - held(target.action, target.target))

    def carried(self, plane: ConvexSet, points: jax.Array, target: Consequences) -> jax.Array:
        """The summed gradients, moved along the loss's curvature to where the mixes are now.

        A learner that steps by the curvature would otherwise correct one error H times over.
        """
        held = Held(self.loss, self.memory).gradient_at
        slopes = jax.vmap(jax.vmap(lambda point: plane.parallel_part(held(point, target.target))))
        now, then = slopes(jnp.stack([points, target.points]))
        now, then = jnp.where(target.has_target, jnp.stack([now, then]), 0)
        # The learners read the curvature from how the copies differ. Old differences would pass
        # for a huge one where the mixes have since drawn together.
        left = target.gradients - then
        old, new = _spread(target.points), _spread(points)
        kept = jnp.where(new < old, divide(new, old), 1)
        limit = divide(_WIDEST * _spread(now), _spread(left))
        kept = jnp.where(limit > 0, jnp.minimum(kept, limit), kept)
        return now + left[-1:] + kept * (left - left[-1:])


def _spread(copies: jax.Array) -> jax.Array:
    """How far the later copies lie from the last. The first few are always far apart."""
    return norm(jnp.nan_to_num(copies[len(copies) // _SKIPPED :] - copies[-1:]))
