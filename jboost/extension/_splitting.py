"""Iterative methods that alternate between the loss and the distance penalty.

Their loops are not differentiated. Derivatives come from the equation that the answer satisfies.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jboost._vectors import dot, norm
from jboost.extension._problem import Problem, Solution

Map = Callable[[jax.Array], jax.Array]


class Limits(NamedTuple):
    tolerance: Any  # relative to the size of the gradient
    iterations: int


class Iterate(NamedTuple):
    current: jax.Array
    ahead: jax.Array  # where momentum carries it
    streak: jax.Array  # steps since momentum last overshot
    residual: jax.Array
    done: jax.Array
    count: jax.Array


def solve_smooth(problem: Problem, limits: Limits) -> Solution:
    """Accelerated proximal gradient descent, for a loss of known curvature L.

    A step shrinks the error by at least δL/(1 + δL), which also bounds the error that is left.
    """
    fixed, curvature = jax.lax.stop_gradient(problem), problem.loss._curvature
    stiffness = fixed.delta * curvature
    momentum = 1 - 2 / (1 + jnp.sqrt(1 + stiffness))

    def step(last: Iterate) -> Iterate:
        gradient = fixed.descend(last.ahead, curvature)
        change = _length(gradient - last.ahead)
        # These losses have gradients of order 1, so the tolerance needs no scale.
        done = ~(stiffness * change > limits.tolerance) | (change <= rounding(fixed, gradient))
        ahead = gradient + momentum * (gradient - last.current)
        return Iterate(gradient, ahead, last.streak, stiffness * change, done, last.count + 1)

    found = iterate(step, jnp.zeros_like(fixed.x), limits)
    gradient = implicit(lambda s: problem.descend(s, curvature), found.current)
    return Solution(problem.value(gradient), gradient, found.residual, found.count)


def solve_with_prox(problem: Problem, limits: Limits) -> Solution:
    """Dykstra's method with restarted momentum, for a loss with a prox.

    u and v each answer the other. The residual is the distance between their two points, over δ.
    """
    fixed = jax.lax.stop_gradient(problem)

    def step(last: Iterate) -> Iterate:
        v = fixed.pull(last.ahead)
        u = fixed.prox_gradient(v)
        residual = _length(u - last.ahead)
        enough = jnp.maximum(limits.tolerance * _length(u), rounding(fixed, u))
        streak = jnp.where(dot(u - last.ahead, u - last.current) < 0, 0, last.streak + 1)
        # Momentum would only slow the first steps, which are all that a small δ needs.
        momentum = jnp.maximum(streak - 3, 0) / (streak + 1)
        ahead = u + momentum * (u - last.current)
        return Iterate(u, ahead, streak, residual, ~(residual > enough), last.count + 1)

    found = iterate(step, fixed.prox_gradient(0.0), limits)
    u = implicit(lambda u: problem.prox_gradient(problem.pull(u)), found.current, singular=True)
    gradient = u + problem.pull(u)
    return Solution(problem.value(gradient, u), gradient, found.residual, found.count)


def iterate(step: Callable[[Iterate], Iterate], start: jax.Array, limits: Limits) -> Iterate:
    zero = jnp.zeros((), start.dtype)
    first = step(Iterate(start, start, zero, zero + jnp.inf, jnp.array(False), jnp.int32(0)))
    last = jax.lax.while_loop(lambda it: ~it.done & (it.count < limits.iterations), step, first)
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
