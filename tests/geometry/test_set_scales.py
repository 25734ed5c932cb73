"""No one number sets a set's scale: not a unit, an extreme cost or a loose bound."""

import functools

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, linprog

from benchmarks._harness.grid import Routes
from jboost import sets
from tests.drivers.cases import quick_jit
from tests.geometry.cases import SETS

ROWS = 12
UNITS = np.array([[1, 1, 1, 1], [1e5, 1, 1, 1], [1e-4, 1e6, 1, 1e6], [1e-3, 1e3, 1e-3, 1e7]])
A = np.concatenate([np.random.default_rng(0).normal(size=(4, 4)), [[1, 1, 0, 0]], -np.eye(4)])
B, A_EQ, B_EQ = np.array([2.0] * 4 + [0.9] + [0.0] * 4), np.array([[1.0, 2, 1, 1]]), [2.0]
OVAL = np.diag([9.0, 1, 1, 0.1]) + 0.3
BOX, AXES = SETS["box"], np.eye(4).repeat(3, axis=0)


def polytope(units, loose=10.0):
    rows = np.concatenate([A, np.ones((1, 4))])
    return sets.Polytope(rows / units, [*B, loose], A_EQ / units, B_EQ)


def ellipsoid(units):
    return sets.Ellipsoid(units * [1.0, 0.5, 0, 2], OVAL / np.outer(units, units))


def box(units):
    return sets.Box(BOX.lower * units, BOX.upper * units)


def product(units):
    oval = sets.Ellipsoid(np.zeros(2), OVAL[:2, :2] / np.outer(units[:2], units[:2]))
    return sets.Product([oval, sets.Box(0.0, units[2]), sets.L1Ball(0.0, units[3])])


def excess(build, points):
    """By how much points in the first units break each constraint."""
    if build is polytope:
        return np.concatenate([points @ A.T - B, np.abs(points @ A_EQ.T - B_EQ)], axis=1)
    if build is box:
        return np.maximum(BOX.lower - points, points - BOX.upper)
    if build is ellipsoid:
        offsets = points - [1.0, 0.5, 0, 2]
        return np.sum(offsets @ OVAL * offsets, axis=1) - 1
    oval = np.sum(points[:, :2] @ OVAL[:2, :2] * points[:, :2], axis=1)
    return np.array([oval - 1, np.abs(points[:, 2] - 0.5) - 0.5, np.abs(points[:, 3]) - 1])


@functools.cache
def compiled(method):
    return quick_jit(jax.vmap(lambda one, x: getattr(one, method)(x), (None, 0)))


def each(one, method, rows):
    return np.asarray(compiled(method)(one, np.asarray(rows, float)), float)


def draws(seed, shape=(4,)):
    return np.random.default_rng(seed).normal(size=(ROWS, *shape))


@pytest.mark.parametrize("build", [polytope, ellipsoid, box, product])
def test_units_do_not_matter(build):
    expected = each(build(UNITS[0]), "minimize_linear", draws(0))
    ends = each(build(UNITS[0]), "minimize_linear", np.tile([[-1], [1], [1]], (4, 1)) * AXES)
    widths = np.ptp(ends, axis=0)
    for units in UNITS:
        one = build(units)
        np.testing.assert_allclose(one.coordinate_widths() / units, widths, rtol=1e-4)
        corners = each(one, "minimize_linear", draws(0) / units)
        np.testing.assert_allclose(corners / units, expected, atol=1e-4)
        assert np.linalg.norm(corners[0] - corners[1:], axis=1).max() <= 1.0001 * one.diameter

        points = each(one, "project", 2 * draws(1) * units)
        assert excess(build, np.stack([*points, one.center]) / units).max() < 1e-5

        inside = (points + corners + 2 * np.asarray(one.center)) / 4
        np.testing.assert_allclose(each(one, "project", inside) / units, inside / units, atol=1e-5)


def test_a_projection_gets_the_small_coordinates_right_beside_a_large_one():
    rows = [*-np.eye(4), [1, 0, 0, 0], [0, 1, 1, 0], [1e-5, 1, 0, 0], [0, 0, 0, 1], [0, 1, 1, 1]]
    bounds = [0, 0, 0, 0, 1e5, 1, 1.5, 1, 2, 1]
    one = sets.Polytope([*rows, [0, 0, 0, 1]], bounds, [[0, 0, 0, 1]], [0])
    nearest = each(one, "project", np.tile([[3e5, 2, 1, 0], [5e4, 0.9, 0.7, 0]], (ROWS // 2, 1)))
    units = UNITS[1]
    np.testing.assert_allclose(
        nearest[:2] / units, [[1, 0.5, 0.5, 0], [0.5, 0.6, 0.4, 0]], atol=1e-5
    )
    corner = each(one, "minimize_linear", np.tile([-3e-5, -2, -1, 0], (ROWS, 1)))[0]
    np.testing.assert_allclose(corner / units, [1, 0.5, 0.5, 0], atol=1e-5)
    np.testing.assert_allclose(one.parallel_part(np.ones(4)), [1, 1, 1, 0], atol=1e-5)


def test_a_polytope_is_empty_or_not_in_any_units():
    rows = np.concatenate([np.eye(4), -np.eye(4), np.zeros((2, 4))])
    for large in 1e6, 1e12:
        upper, lower, equation = [large, 1, 1, 1], [large / 2, 1.2, 0, 0], ([[0, 0, 1, 1]], [1])
        with pytest.raises(ValueError, match="empty"):
            sets.Polytope(rows, [*upper, *np.negative(lower), 0, 0], *equation)
        lower[1] = 0.999
        thin = sets.Polytope(rows, [*upper, *np.negative(lower), 0, 0], *equation)
        np.testing.assert_allclose(thin.parallel_part(np.arange(4.0)), [0, 1, -0.5, 0.5], atol=1e-5)


def test_a_looser_bound_that_never_binds_changes_nothing():
    tight, loose = polytope(UNITS[0]), polytope(UNITS[0], loose=1e20)
    for method in "project", "minimize_linear":
        found, expected = (each(one, method, draws(2)) for one in (loose, tight))
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("name", [*SETS, "polytope", "ellipsoid", "product", "birkhoff"])
def test_an_extreme_cost_forbids_and_the_others_decide_the_rest(name):
    built = {"polytope": polytope, "ellipsoid": ellipsoid, "product": product}
    one = built[name](UNITS[0]) if name in built else SETS.get(name, sets.Birkhoff(4))
    costs = draws(3, np.shape(one.center))
    is_extreme = (np.arange(costs[0].size) == np.arange(ROWS)[:, None] % costs[0].size).reshape(
        costs.shape
    )
    for sign in 1, -1:
        expected = each(one, "minimize_linear", np.where(is_extreme, sign * 3e4, costs))
        for extreme in 1e9, 1e30, 3e38, np.inf:
            found = each(one, "minimize_linear", np.where(is_extreme, sign * extreme, costs))
            np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("name", ["box", "l1", "simplex", "capped", "polytope", "birkhoff"])
def test_one_extreme_coordinate_does_not_blur_the_others_in_a_projection(name):
    one = polytope(UNITS[0]) if name == "polytope" else SETS.get(name, sets.Birkhoff(4))
    points = draws(7, np.shape(one.center))
    is_extreme = np.eye(ROWS, points[0].size, dtype=bool).reshape(points.shape)
    expected = each(one, "project", np.where(is_extreme, -100, points))
    for extreme in 1e6, 1e30, np.inf:
        found = each(one, "project", np.where(is_extreme, -extreme, points))
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
def test_a_degenerate_polytope_of_paths_gives_the_shortest():
    routes = Routes(5)
    paths = sets.Polytope(-np.eye(40), np.zeros(40), *routes.conservation())
    costs = np.random.default_rng(0).uniform(0.1, 2, (200, 40))
    costs[100:] = np.where(costs[100:] > 1.9, 1e9, costs[100:])
    found, shortest = (each(one, "minimize_linear", costs) for one in (paths, routes))
    is_open = np.sum(costs * shortest, axis=1) < 1e9
    np.testing.assert_allclose(found[is_open], shortest[is_open], atol=1e-5)


def test_forbidden_entries_give_scipys_answers():
    costs = 5 + draws(4, (4, 4))
    costs[:, 0, :2] = costs[:, 2, 1] = np.inf
    for one, found in zip(costs, each(sets.Birkhoff(4), "minimize_linear", costs), strict=True):
        assert found[linear_sum_assignment(one)].sum() == 4

    corners = each(polytope(UNITS[0]), "minimize_linear", np.add(draws(4), [np.inf, 0, 0, 0]))
    for one, found in zip(draws(4), corners, strict=True):
        best = linprog(one, A, B, A_EQ, B_EQ, bounds=[(0, 0)] + [(0, None)] * 3)
        np.testing.assert_allclose(found, best.x, atol=1e-5)


def test_where_a_forbidden_entry_cannot_be_avoided_the_rest_is_still_the_cheapest():
    costs = draws(5, (4, 4))
    forbidden = each(sets.Birkhoff(4), "minimize_linear", np.add(costs, [[np.inf], [0], [0], [0]]))
    costs[:, 0] = 0
    np.testing.assert_array_equal(forbidden, each(sets.Birkhoff(4), "minimize_linear", costs))


def test_infinity_forbids_in_a_users_set_that_only_projects():
    class Shares(sets.ConvexSet):
        center, diameter = np.full(4, 0.25), 2**0.5

        def project(self, x):
            return sets.Simplex(4).project(x)

    corner = quick_jit(Shares().minimize_linear)(np.array([np.inf, 3.0, 2.0, 2.5]))
    np.testing.assert_allclose(corner, [0, 0, 1, 0], atol=1e-4)


@pytest.mark.parametrize("size", [5, 16])
def test_an_ellipsoids_projection_is_the_nearest_point_in_any_units(size):
    rng = np.random.default_rng(size)
    factor, units = rng.normal(size=(size, 2 * size)), 10.0 ** rng.integers(-3, 7, size)
    matrix = factor @ factor.T / np.outer(units, units)
    points = draws(6, (size,)) * units
    found = each(sets.Ellipsoid(np.zeros(size), matrix), "project", points)
    for point, nearest in zip(points, found, strict=True):
        low, high = -60.0, 60.0  # the logarithm of the multiplier
        for _ in range(60):
            middle = (low + high) / 2
            scaled = np.diag(units**2) + np.exp(middle) * factor @ factor.T
            expected = np.linalg.solve(scaled, units * point)
            low, high = (middle, high) if np.sum((expected @ factor) ** 2) > 1 else (low, middle)
        np.testing.assert_allclose(nearest / units, expected, atol=1e-4)
