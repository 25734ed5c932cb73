"""Iterative methods that alternate between the loss and the distance penalty.

Their loops are not differentiated. Derivatives come from the equation that the answer satisfies.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.types import Scalar
from jboost._core.vectors import dot, norm
from jboost.extension._problem import Problem, Solution

Map = Callable[[jax.Array], jax.Array]

# With δL at most this, each step of descent gains two and a half digits.
NARROW_STIFFNESS = 3e-3
# With a narrow δ, Dykstra's method needs more only at a point within δG of both a kink and the
# set's edge. There it ends with the gradient of a point that is about as near.
_NARROW_PASSES = 3


class Limits(NamedTuple):
    tolerance: Scalar  # relative to the size of the gradient
    iterations: int
    is_narrow: bool  # whether δ is so small that a few steps, fixed in advance, will do


class Iterate(NamedTuple):
    current: jax.Array
    ahead: jax.Array  # where momentum carries it
    streak: jax.Array  # steps since momentum last overshot
    residual: jax.Array
    done: jax.Array
    steps: jax.Array

    @classmethod
    def start(cls, at: jax.Array) -> "Iterate":
        zero = jnp.zeros((), at.dtype)
        return cls(at, at, zero, zero + jnp.inf, jnp.array(False), jnp.int32(0))

    def unfinished(self, limits: Limits) -> jax.Array:
        return ~self.done & (self.steps < limits.iterations)

    def accelerated(self, new: jax.Array) -> "Iterate":
        """Moves to `new`, the image of `ahead`, with momentum that restarts when it overshoots."""
        streak = jnp.where(dot(new - self.ahead, new - self.current) < 0, 0, self.streak + 1)
        # Momentum would only slow the first steps, which are all that a small δ needs.
        ahead = new + jnp.maximum(streak - 3, 0) / (streak + 1) * (new - self.current)
        return Iterate(new, ahead, streak, _length(new - self.ahead), self.done, self.steps + 1)


def solve_smooth(problem: Problem, curvature: float, limits: Limits) -> Solution:
    """Proximal gradient descent, for a loss of known curvature L.

    δL alone gives the number of steps, so the N points of a round need no test of convergence.
    """
    fixed = jax.lax.stop_gradient(problem)
    stiffness = fixed.delta * curvature
    steps, momentum = _plan(stiffness, limits)
    if limits.is_narrow:  # a count known before tracing leaves no loop in the program
        steps, momentum = (4 if fixed.x.dtype == jnp.float64 else 2), 0.0

    def step(_: jax.Array, last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        previous, ahead = last
        gradient = fixed.descend(ahead, curvature)
        return gradient, gradient + momentum * (gradient - previous)

    start = jnp.zeros_like(fixed.x)
    found = jax.lax.fori_loop(0, steps, step, (start, start), unroll=limits.is_narrow or None)[0]
    found = jax.lax.stop_gradient(found)
    residual = (1 + stiffness) * _length(fixed.descend(found, curvature) - found)
    gradient = implicit(lambda s: problem.descend(s, curvature), found)
    return Solution(problem.smooth_value(gradient), gradient, residual, jnp.int32(steps))


def _plan(stiffness: jax.Array, limits: Limits) -> tuple[Scalar, Scalar]:
    """The steps that reach the tolerance in the worst case, and their momentum if it saves any.

    A plain step multiplies the error by at most δL/(1 + δL). With momentum the squared error
    starts up to 2 + δL times larger, and each step multiplies it by 1 − 1/√(1 + δL).
    """
    shrinkage = -jnp.log(jnp.maximum(limits.tolerance, jnp.finfo(stiffness.dtype).eps))
    root = jnp.sqrt(1 + stiffness)
    plain = shrinkage / jnp.log1p(1 / stiffness)
    accelerated = (2 * shrinkage + jnp.log(2 + stiffness)) / -jnp.log1p(-1 / root)
    faster = (stiffness > 1) & (accelerated < plain)
    steps = jnp.ceil(jnp.where(faster, accelerated, plain)).astype(jnp.int32)
    return jnp.clip(steps, 1, limits.iterations), jnp.where(faster, (root - 1) / (root + 1), 0)


def solve_with_prox(problem: Problem, limits: Limits) -> Solution:
    """Dykstra's method with restarted momentum, for a loss with a prox.

    u and v each answer the other. The residual is the distance between their two points, over δ.
    """
    fixed = jax.lax.stop_gradient(problem)

    def step(last: Iterate) -> Iterate:
        new = last.accelerated(fixed.prox_gradient(fixed.pull(last.ahead)))
        enough = jnp.maximum(limits.tolerance * _length(new.current), rounding(fixed, new.current))
        return new._replace(done=~(new.residual > enough))

    found = _iterate(step, fixed.prox_gradient(0.0), limits)
    u = implicit(lambda u: problem.prox_gradient(problem.pull(u)), found.current, singular=True)
    gradient = u + problem.pull(u)
    height = problem.loss.value_with_slope(problem.point(gradient), problem.target, u)
    value = problem.objective(gradient, problem.distance(u), height)
    return Solution(value, gradient, found.residual, found.steps)


def _iterate(step: Callable[[Iterate], Iterate], start: jax.Array, limits: Limits) -> Iterate:
    def until_done(at: Iterate) -> Iterate:
        return jax.lax.while_loop(lambda at: at.unfinished(limits), step, at)

    def few_passes(at: Iterate) -> Iterate:
        return jax.lax.fori_loop(0, _NARROW_PASSES, lambda _, at: step(at), at, unroll=True)

    # On a GPU each turn of an open loop makes the host wait.
    elsewhere = few_passes if limits.is_narrow else until_done
    last = jax.lax.platform_dependent(Iterate.start(start), cpu=until_done, default=elsewhere)
    return jax.lax.stop_gradient(last)


def rounding(problem: Problem, gradient: jax.Array) -> jax.Array:
    """How far rounding the point x − δs can move s."""
    return jnp.finfo(gradient.dtype).eps * (_length(problem.x) / problem.delta + _length(gradient))


def implicit(update: Map, fixed_point: jax.Array, *, singular: bool = False) -> jax.Array:
    """Returns a fixed point of `update` with the derivatives that its equation implies.

    `singular` allows for a fixed point that is not unique, as when a kink of the loss lies on
    the set's boundary and the two may share the gradient in many ways.
    """

    def solve_linear(apply: Map, right: jax.Array) -> jax.Array:
        matrix = jax.jacfwd(apply)(jnp.zeros_like(fixed_point)).reshape(right.size, right.size)
        identity = jnp.eye(right.size, dtype=right.dtype)
        if singular:
            ridge = float(jnp.finfo(right.dtype).eps) ** 0.5
            inverse = jnp.linalg.inv(matrix + ridge * identity)
            inverse += ridge * jnp.matmul(inverse, inverse, precision="highest")  # undoes its bias
        else:
            inverse = 1 / matrix if right.size == 1 else jnp.linalg.inv(matrix)
        return jnp.matmul(inverse, right.ravel(), precision="highest").reshape(right.shape)

    return jax.lax.custom_root(lambda s: s - update(s), fixed_point, lambda _, s: s, solve_linear)


def _length(vector: jax.Array) -> jax.Array:
    return norm(vector) if vector.size == 1 else jnp.sqrt(dot(vector, vector))
