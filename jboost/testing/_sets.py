"""The check of a decision set."""

import chex
import jax
import numpy as np

from jboost._core.types import PyTree
from jboost.sets import ConvexSet
from jboost.testing._report import Report, all_finite, around, dots, lengths, slack_for


def check_set(decision_set: ConvexSet, *, seed: int = 0) -> None:
    """Checks a set on random points, near and far.

    `project` must be the Euclidean projection onto a convex set, with finite derivatives. The set
    must hold `center` and be no wider than `diameter`, and `minimize_linear` must minimise.

    Raises:
        CheckError: At the first rule that is broken.

    Example:
        >>> from jboost import sets, testing
        >>> testing.check_set(sets.Box(0.0, 1.0))
    """
    report = Report(decision_set, ConvexSet, "jboost.sets.ConvexSet")
    center, diameter = _check_measures(report, decision_set)
    slack = slack_for(decision_set)

    x = around(decision_set, np.random.default_rng(seed), farthest=10)
    x[0] = center
    p, again, derivative = report.run(
        "project", jax.vmap(_project_twice, (None, 0)), decision_set, x
    )
    with report.asserting(f"project must return center's shape {center.shape}, got {p.shape[1:]}"):
        chex.assert_equal_shape([p, x])
    report.require(all_finite(p), "project is not finite", x=x, projection=p)
    report.require(lengths(p - x)[0] <= slack, "center is not in the set", projection=p[0])
    report.require(lengths(again - p) <= slack, "project moves its own result", x=x, projection=p)

    # p is the projection of x exactly when no point of the set lies beyond it, as seen from x.
    beyond = _most(x - p, p) - dots(x - p, p)
    report.require(
        beyond <= slack * (lengths(x - p) + diameter),
        "project does not give the nearest point of a convex set",
        x=x,
        projection=p,
    )
    widths = np.array([lengths(p - one).max() for one in p])
    report.require(
        widths.max() <= diameter + slack,
        f"diameter is {diameter:.5g}, but two points of the set are {widths.max():.5g} apart",
    )
    report.require(all_finite(derivative), "the derivative of project is not finite", x=x)
    _check_minimiser(report, decision_set, x - center, p)
    along = report.run("parallel_part", jax.vmap(decision_set.parallel_part), p - center[None])
    is_kept = lengths(along - (p - center[None])) <= slack
    report.require(is_kept, "parallel_part drops a direction that lies within the set", point=p)


def _check_measures(report: Report, decision_set: ConvexSet) -> tuple[np.ndarray, float]:
    for name in ("center", "diameter"):
        is_defined = hasattr(type(decision_set), name) or name in vars(decision_set)
        report.require(is_defined, f"it has no {name}: add a field or a property")
    center, diameter = report.run(
        "center or diameter", lambda s: (s.center, s.diameter), decision_set
    )
    report.require(
        hasattr(decision_set.center, "shape") and center.dtype.kind == "f",
        f"center must be an array of floats, got {decision_set.center!r}",
    )
    with report.asserting(f"center must be finite, got {center}"):
        chex.assert_tree_all_finite(center)
    is_length = np.shape(diameter) == () and 0 <= diameter < np.inf
    report.require(is_length, f"diameter must be one finite number, at least 0, got {diameter}")
    return center, float(diameter)


def _check_minimiser(report: Report, decision_set: ConvexSet, g: np.ndarray, p: np.ndarray) -> None:
    def minimise(one: ConvexSet, gradient: jax.Array) -> PyTree:
        best = one.minimize_linear(gradient)
        report.require_shape("minimize_linear", best, gradient.shape)
        return best, one.project(best)

    slack = 10 * slack_for(decision_set)
    best, projected = report.run("minimize_linear", jax.vmap(minimise, (None, 0)), decision_set, g)
    is_inside = lengths(best - projected) <= slack
    report.require(is_inside, "minimize_linear leaves the set", gradient=g, result=best)
    is_least = dots(g, best) + _most(-g, p) <= slack * lengths(g)
    report.require(is_least, "minimize_linear does not minimise", gradient=g, result=best)


def _project_twice(decision_set: ConvexSet, x: jax.Array) -> PyTree:
    p, transpose = jax.vjp(decision_set.project, x)
    return p, decision_set.project(p) if p.shape == x.shape else p, transpose(p * 0 + 1)[0]


def _most(directions: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each direction, its largest inner product with any of the points."""
    rows, columns = (np.asarray(a, float).reshape(len(a), -1) for a in (directions, points))
    return (rows @ columns.T).max(axis=1)
