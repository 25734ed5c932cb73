"""The method for a loss of which only values and gradients are known, and which may have kinks.

Proximal gradient descent settles every point whose prox is not on a kink. For the others,
Dykstra's method runs on a model of the loss, which is refined as it goes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.struct import select
from jboost._core.vectors import dot, norm
from jboost.extension._bundle import Bundle, tangent
from jboost.extension._problem import Problem, Solution
from jboost.extension._splitting import Iterate, Limits, implicit, rounding

# δ times a curvature so large that it is taken for a kink.
_KINK = 1e4


def solve_black_box(problem: Problem, limits: Limits) -> Solution:
    fixed = jax.lax.stop_gradient(problem)
    bundle, found = jax.lax.stop_gradient(_cut_planes(fixed, _descend(fixed, limits), limits))

    def model_at_prox(u: jax.Array) -> tuple[jax.Array, jax.Array]:
        return bundle.follow(problem, problem.point(u + problem.pull(u)))

    u = implicit(lambda u: model_at_prox(u)[1], bundle.slope.reshape(fixed.x.shape))
    gradient = u + problem.pull(u)
    value = problem.objective(gradient, problem.distance(u), height=model_at_prox(u)[0])
    return Solution(value, gradient, found.residual, found.steps)


class _Descent(NamedTuple):
    at: Iterate
    curvature: jax.Array


def _descend(problem: Problem, limits: Limits) -> Iterate:
    """Accelerated proximal gradient descent that learns the curvature, and gives up at a kink."""
    delta = problem.delta

    def slope(gradient: jax.Array) -> jax.Array:
        return problem.loss.gradient_at(problem.point(gradient), problem.target)

    # Sooner where a stiffer step would magnify rounding until it hid the kink.
    first = slope(jnp.zeros_like(problem.x))
    kink = jnp.clip(jnp.nan_to_num(1e-3 * norm(first) / rounding(problem, first)), 2, _KINK)

    def step(descent: _Descent) -> _Descent:
        last, curvature = descent
        gradient = problem.descend(last.ahead, curvature)
        moved, before, after = delta * (last.ahead - gradient), slope(last.ahead), slope(gradient)
        # The step's mistake about the slope where it landed bounds the error, kink or no kink.
        residual = norm(after - before - curvature * moved)
        noise = jnp.minimum(delta * curvature, kink) * rounding(problem, gradient)
        done = residual <= jnp.maximum(limits.tolerance * norm(after), noise)

        seen = norm(after - before) / norm(moved)
        safe = done | (seen <= curvature + 0.5 / delta)
        momentum = 1 - 2 / (1 + jnp.sqrt(1 + delta * curvature))
        ahead = gradient + momentum * (gradient - last.current)
        taken = Iterate(gradient, ahead, last.streak, residual, done, last.steps + 1)
        refused = last._replace(ahead=last.current, steps=last.steps + 1)
        raised = jnp.fmin(2 * seen, 10 * (curvature + 1 / delta))
        return _Descent(
            select(safe, taken, refused), jnp.where(safe, jnp.fmax(seen, 0.9 * curvature), raised)
        )

    def unfinished(descent: _Descent) -> jax.Array:
        return descent.at.unfinished(limits) & (delta * descent.curvature < kink)

    start = _Descent(Iterate.start(jnp.zeros_like(problem.x)), jnp.zeros_like(delta))
    return jax.lax.while_loop(unfinished, step, start).at


def _cut_planes(problem: Problem, descent: Iterate, limits: Limits) -> tuple[Bundle, Iterate]:
    """Each step refines the model or moves v, whichever is further from converged."""

    def step(state: tuple[Bundle, Iterate]) -> tuple[Bundle, Iterate]:
        bundle, last = state
        u = bundle.slope.reshape(problem.x.shape)
        plane = tangent(problem, problem.point(u + last.ahead))
        gap, gap_noise = bundle.gap(plane)
        # The prox's objective is strongly convex, so the gap bounds the error in u.
        model_error = jnp.sqrt(2 * jnp.maximum(gap, 0) / problem.delta)
        moved = last.accelerated(problem.pull(u))

        steepness = dot(bundle.weights, jax.vmap(norm)(bundle.planes.slopes))
        noise = 4 * rounding(problem, steepness + norm(last.ahead))
        enough = jnp.maximum(limits.tolerance * steepness, noise)
        gap_noise += problem.delta * steepness * noise
        model_done = ~(gap > gap_noise) | (model_error <= enough)
        done = model_done & ~(moved.residual > enough)

        move = bundle.level & (model_done | (model_error <= 0.1 * moved.residual))
        at = select(move, moved, last)._replace(
            residual=model_error + moved.residual, done=done, steps=moved.steps
        )
        improved = bundle.improved(problem, at.ahead, plane, add=bundle.level & ~move)
        return select(done, bundle, improved), at

    bundle = Bundle.of(tangent(problem, problem.point(descent.current)))
    v = problem.pull(bundle.slope.reshape(problem.x.shape))
    start = bundle, descent._replace(current=v, ahead=v)
    return jax.lax.while_loop(lambda state: state[1].unfinished(limits), step, start)
