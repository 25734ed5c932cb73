"""Sets that a booster puts in the place of the user's."""

import jax
import jax.numpy as jnp

from jboost._core.struct import select
from jboost._core.types import ArrayLike, Scalar
from jboost._kernels.xla import branch_on_cpu
from jboost.sets import Box, ConvexSet


class _StandIn(ConvexSet):
    """Has the centre and diameter of another set."""

    original: ConvexSet

    @property
    def center(self) -> ArrayLike:
        return self.original.center

    @property
    def diameter(self) -> Scalar:
        return self.original.diameter

    def project(self, x: jax.Array) -> jax.Array:
        return self.original.project(x)

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        return self.original.minimize_linear(gradient)


class InKnownPlane(_StandIn):
    """The same set, with the plane that `find_plane` found for it."""

    plane: jax.Array

    def parallel_part(self, vector: jax.Array) -> jax.Array:
        vector = self.original.parallel_part(vector)
        return jnp.matmul(self.plane, vector.ravel(), precision="highest").reshape(vector.shape)

    def farthest_distance(self, point: jax.Array) -> jax.Array:
        return self.original.farthest_distance(point)

    def box_bounds(self) -> tuple[jax.Array, jax.Array] | None:
        return self.original.box_bounds()


class PlaneOrSpace(_StandIn):
    """The same set, whose plane is ignored if a flag is set."""

    is_space: jax.Array

    def parallel_part(self, vector: jax.Array) -> jax.Array:
        return jnp.where(self.is_space, vector, self.original.parallel_part(vector))


class _BoxOrOriginal(_StandIn):
    """One of two sets, by a flag that is only known as the rounds go."""

    box: Box
    is_box: jax.Array

    def project(self, x: jax.Array) -> jax.Array:
        branch = jax.lax.cond if self.original.projection_is_costly else branch_on_cpu
        return branch(self.is_box, lambda: self.box.project(x), lambda: self.original.project(x))

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        options = self.box.minimize_linear, self.original.minimize_linear
        return jax.lax.cond(self.is_box, *options, gradient)

    def parallel_part(self, vector: jax.Array) -> jax.Array:
        return jnp.where(self.is_box, vector, self.original.parallel_part(vector))


def learners_box(decision_set: ConvexSet, wanted: bool | jax.Array) -> ConvexSet:
    """The cube with the set's centre and diameter if it is `wanted`, and otherwise the set."""
    if wanted is False:
        return decision_set
    center = jnp.asarray(decision_set.center, float)
    half_width = jnp.asarray(decision_set.diameter, float) / (2 * center.size**0.5)
    bounds = center - half_width, center + half_width
    if wanted is True:
        return Box(*bounds)
    if type(decision_set) is Box:
        return Box(*select(jnp.asarray(wanted), bounds, decision_set.box_bounds()))
    return _BoxOrOriginal(decision_set, Box(*bounds), jnp.asarray(wanted))
