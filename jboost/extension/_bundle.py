"""A model of a convex function as the maximum of a few tangent planes.

The model's prox has a gradient u that is a convex combination of the planes' slopes. The right
weights make the planes in use equally high at the prox, and an active-set method finds them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.vectors import dot
from jboost.extension._problem import Problem


class Planes(NamedTuple):
    """One plane, or several along a leading axis. Points are flattened."""

    points: jax.Array  # where each touches the loss
    values: jax.Array
    slopes: jax.Array

    def heights(self, at: jax.Array) -> jax.Array:
        return self.values + jnp.sum(self.slopes * (at.reshape(1, -1) - self.points), axis=1)


def tangent(problem: Problem, point: jax.Array) -> Planes:
    action = point.reshape(problem.x.shape)
    value, slope = jax.value_and_grad(problem.loss.value_at)(action, problem.target)
    return Planes(point.ravel(), value, slope.ravel())


class Bundle(NamedTuple):
    planes: Planes
    weights: jax.Array  # on the simplex; a weight of 0 marks a free slot
    level: jax.Array  # whether the weights are the best for the planes in use

    @classmethod
    def of(cls, plane: Planes) -> "Bundle":
        # At most size + 1 planes meet in a point, and one more is on trial.
        slots = plane.points.size + 2
        planes = jax.tree.map(lambda part: jnp.broadcast_to(part, (slots, *part.shape)), plane)
        return cls(planes, jnp.eye(1, slots, dtype=plane.points.dtype)[0], jnp.array(True))

    @property
    def slope(self) -> jax.Array:
        return jnp.sum(self.weights[:, None] * self.planes.slopes, axis=0)

    def gap(self, plane: Planes) -> tuple[jax.Array, jax.Array]:
        """How far the model lies below the loss where `plane` touches, and its rounding error."""
        points, values, slopes = self.planes
        gap = plane.values - dot(self.weights, self.planes.heights(plane.points))
        spans = jnp.abs(points) + jnp.abs(plane.points)[None]
        sizes = jnp.abs(values) + jnp.sum(jnp.abs(slopes) * spans, axis=1)
        return gap, jnp.finfo(gap.dtype).eps * dot(self.weights, sizes)

    def improved(self, problem: Problem, v: jax.Array, plane: Planes, add: jax.Array) -> "Bundle":
        """Adds a plane if asked to, then moves the weights towards the prox at x − δv."""
        new = add & (jnp.arange(len(self.weights)) == jnp.argmin(self.weights))
        planes = jax.tree.map(
            lambda one, old: jnp.where(new.reshape(-1, *[1] * one.ndim), one[None], old),
            plane,
            self.planes,
        )
        u = Bundle(planes, self.weights, self.level).slope
        heights = planes.heights(problem.point(u.reshape(v.shape) + v))
        rises = (heights - dot(self.weights, heights)) / problem.delta
        move = _levelling_move(rises, planes.slopes - u[None], new | (self.weights > 0))

        room = jnp.where(move < 0, self.weights / -move, jnp.inf)
        length = jnp.minimum(jnp.min(room), 1)
        weights = jnp.where(room <= length, 0, self.weights + length * move)
        return Bundle(planes, weights / jnp.sum(weights), length == 1)

    def follow(self, problem: Problem, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The model's height and slope at its prox, in a form that has the loss's derivatives.

        The planes move with the point, which gives the curvature. Weight flows steeply to
        whichever plane rises, which holds the point on a kink.
        """
        shift = (point - jax.lax.stop_gradient(point)).reshape(1, -1)
        planes = jax.vmap(tangent, (None, 0))(problem, self.planes.points + shift)
        heights = planes.heights(point)
        rises = heights - jax.lax.stop_gradient(heights)

        scale = problem.delta * dot(self.weights, jnp.sum(self.planes.slopes**2, axis=1))
        softness = jnp.where(scale > 1e-20, scale, 1) * float(jnp.finfo(point.dtype).eps) ** 0.5
        flow = (rises - dot(self.weights, rises)) / jax.lax.stop_gradient(softness)
        # Off a kink the flow is 0, but its derivative would be rounding, much magnified.
        flow = jnp.where(jnp.sum(self.weights > 0) > 1, flow, 0)
        slope = Bundle(planes, self.weights * (1 + flow), self.level).slope
        return dot(self.weights, heights), slope.reshape(point.shape)


def _levelling_move(rises: jax.Array, spreads: jax.Array, in_use: jax.Array) -> jax.Array:
    """The change of weights, summing to 0, after which the planes in use are equally high."""
    limits, ones = jnp.finfo(rises.dtype), in_use.astype(rises.dtype)
    rises, spreads = jnp.where(in_use, rises, 0), jnp.where(in_use[:, None], spreads, 0)
    gram = jnp.matmul(spreads, spreads.T, precision="highest")
    scale = jnp.maximum(jnp.max(gram), jnp.max(jnp.abs(rises))) + limits.tiny
    # The ridge turns dependent slopes into a long move, which ends by dropping one of them.
    ridge = jnp.diag(jnp.where(in_use, 16 * limits.eps, 1))
    matrix = gram / scale + jnp.outer(ones, ones) + ridge
    ascent, balance = jnp.linalg.solve(matrix, jnp.stack([rises / scale, ones], axis=1)).T
    return ones * (ascent - balance * jnp.sum(ascent) / jnp.sum(balance))
