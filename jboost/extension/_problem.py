"""The minimisation inside the extension, and its closed forms.

    f̂(x) = min over p of f(p) + κ·dist(p, K) + ‖x − p‖²/(2δ)

Every method solves for the gradient s = (x − p)/δ, as the loss's part u plus the penalty's part v.
Solving for p and subtracting would cancel when δ is small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.types import ArrayLike, Scalar, Target
from jboost._core.vectors import dot, norm, polar
from jboost._kernels.xla import branch_on_cpu
from jboost.losses import Loss
from jboost.sets import ConvexSet


class Solution(NamedTuple):
    value: jax.Array
    gradient: jax.Array
    residual: jax.Array
    iterations: jax.Array


class Problem(NamedTuple):
    x: jax.Array
    target: Target
    loss: Loss
    decision_set: ConvexSet
    delta: jax.Array
    kappa: jax.Array

    def point(self, gradient: jax.Array) -> jax.Array:
        return self.x - self.delta * gradient

    def outside(self, point: jax.Array) -> jax.Array:
        return point - self.decision_set.project(point)

    def pull(self, u: jax.Array, damping: Scalar = 1.0) -> jax.Array:
        """v, given u: the gradient at x − δu of the envelope of (κ/damping)·dist."""
        outside, limit = self.outside(self.point(u)), self.kappa / damping
        if outside.size == 1:
            return jnp.clip(outside * (1 / self.delta), -limit, limit)
        length, direction = polar(outside)
        return jnp.where(length < self.delta * limit, outside / self.delta, limit * direction)

    def descend(self, gradient: jax.Array, curvature: Scalar) -> jax.Array:
        """s after a proximal gradient step, exact if f's Hessian is curvature·I."""
        damping = 1 + self.delta * curvature
        slope = self.loss.gradient_at(self.point(gradient), self.target)
        u = (slope + self.delta * curvature * gradient) * (1 / damping)
        if u.size == 1:
            return u + self.pull(u, damping)
        # The derived κ is 0 for a target in the set, and then the projection can be saved.
        return branch_on_cpu(self.kappa > 0, lambda: u + self.pull(u, damping), lambda: u)

    def prox_gradient(self, v: ArrayLike) -> jax.Array:
        """u, given v: the gradient at x − δv of the envelope of f."""
        return self.loss.envelope_gradient(self.point(v), self.target, self.delta)

    def distance(self, u: jax.Array) -> jax.Array:
        """dist(p, K), given u, in a form that is smooth while p stays on the boundary."""
        length, reach = norm(self.outside(self.point(u))), self.delta * self.kappa
        return jnp.where(length < reach, 0, length - reach)

    def objective(self, gradient: jax.Array, distance: Scalar, height: Scalar = None) -> jax.Array:
        """f̂(x), given s, dist(p, K) and, if it is known, f(p)."""
        if height is None:
            height = self.loss.value_at(self.point(gradient), self.target)
        return height + self.kappa * distance + self.delta * dot(gradient, gradient) / 2

    def smooth_value(self, gradient: jax.Array) -> jax.Array:
        """f̂(x), given s, for a loss with no kink."""
        u = self.loss.gradient_at(self.point(gradient), self.target)
        return self.objective(gradient, self.distance(u))


def solve_quadratic(problem: Problem) -> Solution:
    """A linear or squared loss, on any set."""
    gradient = problem.descend(jnp.zeros_like(problem.x), problem.loss.hessian_bound)
    return _exact(problem.smooth_value(gradient), gradient)


def solve_unpenalised(problem: Problem) -> Solution:
    """A loss with a prox, when κ is 0."""
    gradient = problem.prox_gradient(0.0)
    return _exact(problem.objective(gradient, 0.0), gradient)


def solve_on_interval(problem: Problem) -> Solution:
    """A loss with a prox q, on [l, u]: p = clip(clip(q(x), l, u), q(x − δκ), q(x + δκ))."""
    kappa, free = problem.kappa, problem.prox_gradient(0.0)
    confined = free + problem.outside(problem.point(free)) / problem.delta
    least, most = problem.prox_gradient(-kappa) - kappa, problem.prox_gradient(kappa) + kappa
    gradient = jnp.where(confined > most, most, jnp.where(confined < least, least, confined))
    distance = norm(problem.outside(problem.point(gradient)))
    return _exact(problem.objective(gradient, distance), gradient)


def _exact(value: jax.Array, gradient: jax.Array) -> Solution:
    return Solution(value, gradient, jnp.zeros_like(value), jnp.int32(0))
