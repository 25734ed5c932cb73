"""The check of a loss."""

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.types import ArrayLike, PyTree, Scalar, Target
from jboost.losses import Loss
from jboost.sets import ConvexSet
from jboost.testing._report import Report, all_finite, around, dots, lengths


def check_loss(
    loss: Loss, decision_set: ConvexSet, target: Target, *, gamma: float = 0.1, seed: int = 0
) -> None:
    """Checks a loss for one target, on the set and as far outside it as a booster's mixes go.

    It must give one finite number and a finite gradient, be convex, and have the gradient that
    its values imply. A `gradient_bound` or `hessian_bound` of its own must be a bound, and an
    `envelope_gradient` must give the prox.

    Args:
        loss: The loss.
        decision_set: The set that it will be used on.
        target: A typical target. Call the check again for others.
        gamma: The booster's γ. Mixes lie in the set magnified 1/γ times about its centre.
        seed: Draws the points.

    Raises:
        CheckError: At the first rule that is broken.

    Example:
        >>> from jboost import losses, sets, testing
        >>> testing.check_loss(losses.Pinball(0.9), sets.Box(0.0, 1.0), target=0.3)
    """
    report = Report(loss, Loss, "jboost.losses.Loss")
    checks.instance("decision_set", decision_set, ConvexSet, "jboost.sets.ConvexSet")
    gamma, target = checks.fraction("gamma", gamma), checks.arrays("target", target)
    points = around(decision_set, np.random.default_rng(seed), farthest=2)
    points[0] = decision_set.center

    valid, bound, inside, outside = report.run(
        "the loss", _evaluate, loss, decision_set, target, points, gamma
    )
    checks.refuse_unless(valid, "target", loss.target_requirement)
    _check_convex(report, "on the set", *inside)
    _check_convex(report, "outside the set, where a booster's mixes go", *outside)

    if type(loss).gradient_bound is not Loss.gradient_bound:
        actions, _, slopes, _ = inside
        report.require(
            lengths(slopes) <= bound * 1.001,
            f"gradient_bound gives {bound:.5g}, which a gradient exceeds",
            action=actions,
            gradient=slopes,
        )
    if loss.hessian_bound is not None:
        _check_curvature(report, loss, outside[0], outside[2])
    if loss.envelope_gradient is not None:
        _check_prox(report, loss, decision_set, target, inside[0], float(bound))


def _check_curvature(report: Report, loss: Loss, x: np.ndarray, slopes: np.ndarray) -> None:
    moves, changes = (part - np.roll(part, 1, axis=0) for part in (x, slopes))
    bound = float(loss.hessian_bound or 0)
    slack = 1e-4 * (lengths(slopes).max() + bound * lengths(x).max())
    report.require(
        lengths(changes) <= bound * lengths(moves) + slack,
        f"hessian_bound is {bound:.5g}, but the gradient changes faster",
        action=x,
    )
    report.require(
        (lengths(changes - bound * moves) <= slack) | (not loss.is_quadratic),
        "is_quadratic is set, but the Hessian is not hessian_bound times the identity",
        action=x,
    )


def _check_prox(
    report: Report, loss: Loss, decision_set: ConvexSet, target: Target, x: np.ndarray, bound: float
) -> None:
    """p is the prox at x exactly when (x − p)/δ is a subgradient at p."""
    delta = 0.1 * (float(decision_set.diameter) or 1) / (bound or 1)

    def heights(loss: Loss, x: jax.Array) -> PyTree:
        screened = loss.screen_target(target, x.shape)[0]
        slope = loss.envelope_gradient(x, screened, jnp.asarray(delta, float))
        prox = x - delta * slope
        steps = jnp.stack([x - prox, prox - x, decision_set.center - prox])
        rises = jax.vmap(lambda step: loss.value_at(prox + step, screened) - jnp.vdot(slope, step))
        return loss.value_at(prox, screened), jnp.min(rises(steps))

    at_prox, nearby = report.run("envelope_gradient", jax.vmap(heights, (None, 0)), loss, x)
    slack = 100 * np.finfo(x.dtype).eps * (np.abs(at_prox) + bound * (lengths(x) + delta * bound))
    report.require(at_prox <= nearby + slack, "envelope_gradient does not give the prox", x=x)


def _evaluate(
    loss: Loss, decision_set: ConvexSet, target: Target, points: ArrayLike, gamma: Scalar
) -> PyTree:
    target, valid = loss.screen_target(target, points.shape[1:])
    inside, center = jax.vmap(decision_set.project)(points), points[:1]

    def at(actions: jax.Array) -> PyTree:
        values, slopes = jax.vmap(jax.value_and_grad(loss.value_at), (0, None))(actions, target)
        midpoints = (actions + jnp.roll(actions, 1, axis=0)) / 2
        return actions, values, slopes, jax.vmap(loss.value_at, (0, None))(midpoints, target)

    bound = loss.gradient_bound(target, decision_set)
    return valid, bound, at(inside), at(center + (inside - center) / gamma)


def _check_convex(
    report: Report,
    where: str,
    x: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    midway: ArrayLike,
) -> None:
    report.require(np.isfinite(values), f"the loss is not finite {where}", action=x, loss=values)
    report.require(all_finite(slopes), f"the gradient is not finite {where}", action=x)

    y, others = np.roll(x, 1, axis=0), np.roll(values, 1)
    sizes = np.abs(values) + lengths(slopes) * (lengths(x) + lengths(y))
    slack = 100 * np.finfo(x.dtype).eps * (sizes + np.roll(sizes, 1) + np.abs(values).mean())
    below_chord = midway <= values / 2 + others / 2 + slack
    report.require(below_chord, f"the loss is not convex {where}", between=x, and_the_point=y)
    report.require(
        values + dots(slopes, y - x) <= others + slack,
        f"the tangent rises above the loss {where}, so it is not convex or its gradient is wrong",
        action=x,
        gradient=slopes,
    )
