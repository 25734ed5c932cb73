"""Polytopes, assignments, ellipsoids, products, and sets known by their linear minimiser."""

import functools
import os

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import learners, losses, sets, testing
from jboost.sets import _thresholds
from tests.drivers.cases import quick_jit
from tests.geometry.cases import (
    GENERAL,
    LOSSES,
    conic_extension,
    constraints,
    draw_target,
    general_set,
    solve,
)


@functools.cache
def compiled(name):
    """The projection, its derivative along a direction, and the minimiser."""
    one = general_set(name)
    return quick_jit(
        lambda x, along: (*jax.jvp(one.project, (x,), (along,)), one.minimize_linear(x))
    )


@pytest.mark.parametrize("name", GENERAL)
def test_projection_and_minimiser_agree_with_cvxpy(name, x64):
    one, rng = general_set(name), np.random.default_rng(0)
    center = np.asarray(one.center)
    for scale in (0.02, 0.3, 1, 10):
        x, along = center + scale * rng.normal(size=center.shape), rng.normal(size=center.shape)
        projection, derivative, vertex = compiled(name)(x, along)
        q = cp.Variable(center.size)
        solve(cp.sum_squares(q - x.ravel()), constraints(one, q))
        np.testing.assert_allclose(projection.ravel(), q.value, atol=1e-6)
        solve(x.ravel() @ q, constraints(one, q))
        np.testing.assert_allclose(vertex.ravel(), q.value, atol=1e-5)
        above, below = (compiled(name)(x + h * along, along)[0] for h in (1e-5, -1e-5))
        np.testing.assert_allclose(derivative, (above - below) / 2e-5, atol=1e-5)


@pytest.mark.parametrize("name", GENERAL)
def test_ties_and_far_points_stay_in_the_set(name, x64):
    one, rng = general_set(name), np.random.default_rng(1)
    for scale in (0, 1, 1, 1, 1e6, 1e30):
        x = scale * rng.integers(-1, 2, np.shape(one.center)).astype(float)
        projection, _, vertex = compiled(name)(x, x)
        for point in (projection, vertex):
            q = cp.Variable(point.size, value=np.ravel(point))
            assert max(np.max(rule.violation()) for rule in constraints(one, q)) < 1e-9


# A pair takes a second or two to compile, so each loss meets one set unless all are asked for.
@pytest.mark.parametrize(
    ("name", "loss_name"),
    [
        (name, loss_name)
        for i, name in enumerate(GENERAL)
        for j, loss_name in enumerate(LOSSES)
        if (i - j) % len(GENERAL) == 0 or os.environ.get("JBOOST_EVERY_PAIR")
        if (name, loss_name) != ("birkhoff", "softmax")
    ],
)
@pytest.mark.slow
def test_the_extension_agrees_with_cvxpy(name, loss_name, x64):
    one, rng = general_set(name), np.random.default_rng(0)
    solution = quick_jit(
        lambda *args: jboost.extend(LOSSES[loss_name], one, *args[2:])._solve(*args[:2])
    )
    for delta, kappa, distance in [(0.1, 2.0, 0.05), (0.5, 5.0, 3), (3.0, 0.05, 1)]:
        x = np.asarray(one.center) + distance * rng.normal(size=np.shape(one.center))
        case = x, draw_target(loss_name, one, rng), delta, kappa
        value, gradient = conic_extension(loss_name, one, *case)
        np.testing.assert_allclose(solution(*case).value, value, atol=1e-5)
        np.testing.assert_allclose(solution(*case).gradient, gradient, atol=1e-5)


@pytest.mark.parametrize("name", ["polytope", "birkhoff", "routes"])
@pytest.mark.slow
def test_the_iterative_sets_pass_the_check_in_the_working_precision(name):
    testing.check_set(general_set(name))


def test_derivatives_in_a_sets_settings(x64):
    def nearest(width):
        oval = sets.Ellipsoid(np.zeros(2), jnp.eye(2) / width**2)  # its axes are equal
        triangle = sets.Polytope([[-1, 0], [0, -1], [1, 1]], jnp.array([0, 0, width]))
        return oval.project([6.0, 8.0]), triangle.project([5.0, 5.5])

    round_one, straight_one = quick_jit(jax.jacrev(nearest))(2.0)
    np.testing.assert_allclose(round_one, [0.6, 0.8], atol=1e-9)
    np.testing.assert_allclose(straight_one, [0.5, 0.5], atol=1e-9)


def test_a_needle_of_an_ellipsoid_is_projected_on_exactly(x64):
    values, rng = np.geomspace(1e-6, 1e6, 4), np.random.default_rng(0)
    points = rng.normal(size=(500, 4)) * 10 ** rng.uniform(-4, 4, (500, 4))
    needle = sets.Ellipsoid(np.zeros(4), np.diag(values))
    low, high = np.full((500, 1), -60.0), np.full((500, 1), 60.0)
    for _ in range(80):
        middle = (low + high) / 2
        shrunk = points / (1 + np.exp(middle) * values)
        outside = (shrunk**2 @ values)[:, None] > 1
        low, high = np.where(outside, middle, low), np.where(outside, high, middle)
    np.testing.assert_allclose(quick_jit(jax.vmap(needle.project))(points), shrunk, rtol=1e-7)


def test_the_plane_is_found_from_the_minimiser_alone():
    routes = general_set("routes")
    matrix = routes.conservation()[0]
    expected = np.eye(12) - np.linalg.pinv(matrix) @ matrix
    found = quick_jit(sets.Product([routes, sets.Box(0.0, 1.0)]).find_plane)()
    np.testing.assert_allclose(found, jax.scipy.linalg.block_diag(expected, 1), atol=1e-5)
    assert general_set("product").find_plane() is None


@pytest.mark.parametrize("cap", [None, 0.025, 0.1, 1.0])
def test_the_accelerators_projection_of_shares_is_the_cpus(cap):
    rng = np.random.default_rng(0)
    points = np.concatenate([rng.normal(size=(50, 40)), 1e4 + rng.integers(-2, 3, (50, 40)) / 8])
    sorted_, pegged = (
        quick_jit(jax.vmap(method, (0, None, None)))(points, 1.0, cap)
        for method in (_thresholds._by_sorting, _thresholds._by_pegging)
    )
    np.testing.assert_allclose(sorted_, pegged, atol=1e-6)


def test_a_projection_that_has_not_converged_is_reported():
    hurried = sets.Birkhoff(3, max_iterations=1)
    x = np.array([[9.0, 8, 0], [7, 1, 0], [8, 0, 1]])
    with pytest.raises(sets.ConvergenceError, match=r"Birkhoff\.project did not converge"):
        hurried.project(x)
    assert np.isnan(jax.jit(hurried.project)(x)).all()

    hurried = general_set("polytope").replace(max_iterations=1)
    with pytest.raises(sets.ConvergenceError, match=r"Polytope\.minimize_linear"):
        hurried.minimize_linear([1.0, 2.0, 3.0, 5.0])
    booster = jboost.OnlineBooster(hurried, losses.Linear(), learners.Ridge(), 2)
    state = booster.init(jax.random.key(0), [0.0])
    with pytest.raises(ValueError, match="solver did not converge"):
        for _ in range(2):
            state, _ = booster.update(state, [0.0], [1.0, 2.0, 3.0, 5.0])


TRIANGLE = [[-1, 0], [0, -1], [1, 1]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sets.Polytope(TRIANGLE, [0, 0, -1e-3]), "polytope is empty"),
        (
            lambda: sets.Polytope([[1, 0], [-1, 0], [0, 1]], [1, 1, 1]),
            r"unbounded: x\[1\] has no lower",
        ),
        (lambda: sets.Polytope([[1, 0], [-1, 0], [0, 0]], [1, 1, -1]), "polytope is empty"),
        (lambda: sets.Polytope(TRIANGLE, [0, 0]), r"b must have shape \(3,\)"),
        (lambda: sets.Polytope(TRIANGLE, [0, 0, np.nan]), "b must be finite"),
        (lambda: sets.Polytope(TRIANGLE, [0, 0, 1], [[1, 1]]), "given together"),
        (lambda: sets.Polytope(TRIANGLE, [0, 0, 1], [[1]], [1]), r"A_eq must have shape \(rows, 2"),
        (lambda: sets.Ellipsoid([0, 0], [[1, 2], [2, 1]]), "not positive definite"),
        (lambda: sets.Ellipsoid([0, 0], [[1, 1], [1, 1]]), "not positive definite"),
        (lambda: sets.Ellipsoid([0, 0], [[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: sets.Ellipsoid([0, 0], np.eye(3)), r"matrix must have shape \(2, 2\)"),
        (lambda: sets.Birkhoff(0), "n must be at least 1"),
        (lambda: sets.Product([]), "must not be empty"),
        (lambda: sets.Product([(0, 1)]), r"sets\[0\]"),
        (lambda: type("Bare", (sets.ConvexSet,), {})(), "project"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
