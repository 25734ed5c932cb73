"""The method for a loss of which only values and gradients are known, and which may have kinks.

Plain proximal gradient steps settle most points. Where they do not, h = f + κ·dist is modelled as
the maximum of a bundle of tangent planes. The model's answer is a convex combination of their
slopes, whose weights an active-set method finds; a new plane is cut at each answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._vectors import dot, norm, polar
from jboost.extension._problem import Problem, Solution
from jboost.extension._splitting import Iterate, Limits, implicit, iterate


class _Bundle(NamedTuple):
    points: jax.Array  # (planes, size), where each plane touches h
    values: jax.Array  # (planes,)
    slopes: jax.Array  # (planes, size)
    weights: jax.Array  # (planes,), on the simplex
    balanced: jax.Array  # whether the weights are the best for the planes in use
    gap: jax.Array  # h minus the model at the answer, which bounds the error in f̂
    done: jax.Array
    count: jax.Array


def solve_black_box(problem: Problem, limits: Limits) -> Solution:
    fixed = jax.lax.stop_gradient(problem)
    plain, settled = _try_plain_steps(fixed, limits)
    bundle = jax.lax.stop_gradient(_cut_planes(fixed, plain, settled, limits))
    found = jnp.where(settled, plain.current, _combine(bundle).reshape(fixed.x.shape))

    def update(gradient: jax.Array) -> jax.Array:
        _, modelled = _follow(problem, bundle, gradient)
        return jnp.where(settled, problem.descend(gradient, 0.0), modelled)

    gradient = implicit(update, found)
    height, _ = _follow(problem, bundle, gradient)
    modelled = height + problem.delta * dot(gradient, gradient) / 2
    # The objective is strongly convex, so the gap bounds the distance to its minimiser.
    error = jnp.sqrt(2 * jnp.maximum(bundle.gap, 0) / fixed.delta)
    return Solution(
        jnp.where(settled, problem.value(gradient), modelled),
        gradient,
        jnp.where(settled, plain.residual, error),
        plain.count + bundle.count,
    )


def _try_plain_steps(problem: Problem, limits: Limits) -> tuple[Iterate, jax.Array]:
    """Steps for as long as that converges quickly, and says whether it got there."""

    def step(last: Iterate) -> Iterate:
        gradient = last.ahead + problem.pull(last.ahead)
        # The change in the loss's slope bounds the error, even across a kink.
        slope = problem.loss._gradient(problem.point(gradient), problem.target)
        residual = norm(slope - last.ahead)
        done = close_enough(slope, residual) | ~(residual < last.residual / 2)
        return Iterate(gradient, slope, last.streak, residual, done, last.count + 1)

    def close_enough(slope: jax.Array, residual: jax.Array) -> jax.Array:
        return residual <= limits.tolerance * norm(slope)

    last = iterate(step, problem.loss._gradient(problem.x, problem.target), limits)
    return last, close_enough(last.ahead, last.residual)


def _cut_planes(problem: Problem, plain: Iterate, settled: jax.Array, limits: Limits) -> _Bundle:
    x, delta = problem.x.ravel(), problem.delta
    eps = jnp.finfo(x.dtype).eps
    slots = jnp.arange(x.size + 2)

    def step(old: _Bundle) -> _Bundle:
        gradient = _combine(old)
        point = x - delta * gradient
        value, slope = _tangent(problem, point)
        in_use = old.weights > 0
        heights = _heights(old.points, old.values - value, old.slopes, point)
        gap = -dot(old.weights, heights)

        steepest = jnp.maximum(norm(slope), dot(old.weights, jax.vmap(norm)(old.slopes)))
        noise = 2 * eps * (jnp.abs(value) + steepest * norm(point))
        done = ~(gap > jnp.maximum(noise, delta * (limits.tolerance * norm(plain.ahead)) ** 2 / 2))

        new = (slots == jnp.argmin(old.weights)) & old.balanced
        slopes = jnp.where(new[:, None], slope[None], old.slopes)
        weights, balanced = _reweigh(
            old.weights, in_use | new, jnp.where(new, 0, heights) + gap, slopes, gradient, delta
        )
        stepped = _Bundle(
            jnp.where(new[:, None], point[None], old.points),
            jnp.where(new, value, old.values),
            slopes,
            weights,
            balanced,
            gap,
            done,
            old.count + 1,
        )
        stopped = old._replace(gap=gap, done=done, count=old.count + 1)
        return jax.tree.map(lambda a, b: jnp.where(done, a, b), stopped, stepped)

    point = problem.point(plain.current).ravel()
    planes = jax.tree.map(
        lambda part: jnp.broadcast_to(part, (len(slots), *part.shape)),
        (point, *_tangent(problem, point)),
    )
    weights, gap = (slots == 0).astype(x.dtype), jnp.asarray(jnp.inf, x.dtype)
    first = _Bundle(*planes, weights, jnp.array(True), gap, settled, jnp.int32(0))
    return jax.lax.while_loop(lambda b: ~b.done & (b.count < limits.iterations), step, first)


def _reweigh(
    weights: jax.Array,
    in_use: jax.Array,
    heights: jax.Array,
    slopes: jax.Array,
    gradient: jax.Array,
    delta: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Moves the weights to level the planes in use, stopping where one of them reaches 0."""
    eps = jnp.finfo(weights.dtype).eps
    spread = jnp.where(in_use[:, None], slopes - gradient[None], 0)
    gram = jnp.matmul(spread, spread.T, precision="highest")
    scale = jnp.maximum(jnp.max(gram), jnp.finfo(gram.dtype).tiny)
    ones = in_use.astype(gram.dtype)
    # The ridge turns dependent slopes into a long move, which ends by dropping one of them.
    matrix = gram / scale + jnp.outer(ones, ones) + jnp.diag(jnp.where(in_use, 16 * eps, 1))
    sides = jnp.stack([ones * heights / (delta * scale), ones], axis=1)
    ascent, balance = jnp.linalg.solve(matrix, sides).T
    move = ones * (ascent - balance * jnp.sum(ascent) / jnp.sum(balance))

    room = jnp.where(move < 0, weights / -move, jnp.inf)
    length = jnp.minimum(jnp.min(room), 1)
    weights = jnp.where(room <= length, 0, weights + length * move)
    return weights / jnp.sum(weights), (length == 1) & jnp.any(weights == 0)


def _follow(problem: Problem, bundle: _Bundle, gradient: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The model's height and slope, in a form whose derivatives are those of h.

    The planes move with the point, which gives the curvature. Weight flows steeply to whichever
    plane rises, which holds the point on a kink.
    """
    point = problem.point(gradient).ravel()
    points = bundle.points + (point - jax.lax.stop_gradient(point))[None]
    values, slopes = jax.vmap(lambda at: _tangent(problem, at))(points)
    heights = _heights(points, values, slopes, point)

    limits = jnp.finfo(point.dtype)
    scale = problem.delta * dot(bundle.weights, jnp.sum(bundle.slopes**2, axis=1))
    softness = jax.lax.stop_gradient(jnp.where(scale > 0, scale, 1) * float(limits.eps) ** 0.5)
    rise = heights - jax.lax.stop_gradient(heights)
    weights = bundle.weights * (1 + (rise - dot(bundle.weights, rise)) / softness)
    slope = jnp.sum(weights[:, None] * slopes, axis=0).reshape(gradient.shape)
    height = dot(bundle.weights, heights) + dot(weights - bundle.weights, rise) / 2
    return height, slope


def _tangent(problem: Problem, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """h and a subgradient at a flattened point."""
    point = point.reshape(problem.x.shape)
    value, slope = jax.value_and_grad(problem.loss._scalar)(point, problem.target)
    distance, normal = polar(problem.outside(point))
    # The direction of a distance that is only rounding error is not a normal.
    beyond = distance > 4 * jnp.finfo(point.dtype).eps * norm(point)
    kappa = jnp.where(beyond, problem.kappa, 0)
    return value + kappa * distance, (slope + kappa * normal).ravel()


def _heights(points: jax.Array, values: jax.Array, slopes: jax.Array, at: jax.Array) -> jax.Array:
    return values + jnp.sum(slopes * (at[None] - points), axis=1)


def _combine(bundle: _Bundle) -> jax.Array:
    return jnp.sum(bundle.weights[:, None] * bundle.slopes, axis=0)
