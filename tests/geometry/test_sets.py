import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jboost import sets
from tests.drivers.cases import quick_jit
from tests.geometry.cases import SETS, constraints, solve

LARGE = {
    "large l1": sets.L1Ball(np.linspace(-1, 1, 40), 3.0),
    "large simplex": sets.Simplex(40),
    "large capped": sets.CappedSimplex(40, 0.07),
}


def each(method, points):
    return np.asarray(quick_jit(jax.vmap(method))(jnp.asarray(points, float)))


def project_by_bisection(x, cap):
    low, high = x.min() - 1, x.max()
    for _ in range(200):
        middle = (low + high) / 2
        low, high = (middle, high) if np.clip(x - middle, 0, cap).sum() > 1 else (low, middle)
    return np.clip(x - high, 0, cap)


@pytest.mark.parametrize("name", [*SETS, *LARGE])
def test_projection_and_linear_minimiser_agree_with_cvxpy(name, x64):
    decision_set, rng = (SETS | LARGE)[name], np.random.default_rng(0)
    center = np.asarray(decision_set.center)
    offsets = np.stack([scale * rng.normal(size=center.shape) for scale in (0.02, 0.3, 1, 10)])
    projections = each(decision_set.project, center + offsets)
    vertices = each(decision_set.minimize_linear, offsets)
    for offset, projection, vertex in zip(offsets, projections, vertices, strict=True):
        q = cp.Variable(center.size)
        solve(cp.sum_squares(q - np.ravel(center + offset)), constraints(decision_set, q))
        np.testing.assert_allclose(projection.ravel(), q.value, atol=1e-6)
        solve(np.ravel(offset) @ q, constraints(decision_set, q))
        np.testing.assert_allclose(vertex.ravel(), q.value, atol=1e-5)


@pytest.mark.parametrize("dim", [1, 2, 3, 7, 16, 17])
def test_shares_are_exact_with_ties_at_every_size(dim):
    rng = np.random.default_rng(dim)
    points = np.concatenate([rng.normal(size=(40, dim)), rng.integers(-2, 3, (40, dim)) / 4])
    caps = np.maximum(rng.choice([0, 0.1, 0.25, 0.3, 0.5, 2], len(points)), 1 / dim)
    project = quick_jit(jax.vmap(lambda x, cap: sets.CappedSimplex(dim, cap).project(x)))
    expected = [project_by_bisection(x, cap) for x, cap in zip(points, caps, strict=True)]
    np.testing.assert_allclose(project(points, caps), expected, atol=2e-6)
    expected = [project_by_bisection(x, 1) for x in points]
    np.testing.assert_allclose(each(sets.Simplex(dim).project, points), expected, atol=2e-6)


@pytest.mark.parametrize("dim", [4, 20])
def test_shares_survive_offsets_and_outliers(dim):
    def padded(*entries):
        return [*entries, *[-3e38] * (dim - len(entries))]

    points = [
        padded(1e6 + 0.25, 1e6 + 0.125, 1e6 + 0.375),
        padded(1e20, 0.1, 0.2),
        padded(np.inf, -np.inf, 0.1, 0.2),
        padded(np.nan, 0.1, 0.2),
    ]
    plain, capped = (
        each(s.project, points) for s in (sets.Simplex(dim), sets.CappedSimplex(dim, 0.5))
    )
    expected = [[8 / 24, 5 / 24, 11 / 24, 0], [1, 0, 0, 0], [1, 0, 0, 0]]
    np.testing.assert_allclose(plain[:3, :4], expected, atol=1e-6)
    expected[1:] = [0.5, 0.2, 0.3, 0], [0.5, 0, 0.2, 0.3]
    np.testing.assert_allclose(capped[:3, :4], expected, atol=1e-6)
    assert np.isnan(plain[3]).any() and np.isnan(capped[3]).any()


def test_balls_survive_extreme_and_integer_points():
    points = [[3e20, -4e20], [1.5e38, -2e38], [0, 0], [3e-30, 0]]
    expected = [[0.6, -0.8], [0.6, -0.8], [0, 0], [3e-30, 0]]
    np.testing.assert_allclose(each(sets.L2Ball([0, 0], 1).project, points), expected, rtol=1e-6)
    expected[:2] = [0, -1], [0, -1]
    np.testing.assert_allclose(each(sets.L1Ball([0, 0], 1).project, points), expected, rtol=1e-6)
    assert sets.Box(0, 0.5).project(3) == 0.5
    np.testing.assert_allclose(sets.L2Ball([0, 0], 1).project([np.inf, 1]), [1, 0], atol=1e-6)


@pytest.mark.parametrize("name", SETS)
def test_diameter_and_reach_are_attained_and_ties_go_to_the_centre(name):
    decision_set = SETS[name]
    shape = decision_set.center.shape
    directions = np.random.default_rng(0).normal(size=(300, *shape))
    directions = np.concatenate([np.zeros((1, *shape)), directions, -directions])
    tie, *vertices = each(decision_set.minimize_linear, directions).reshape(len(directions), -1)
    np.testing.assert_allclose(tie, np.ravel(decision_set.center), atol=1e-7)
    distances = np.linalg.norm(np.array(vertices)[:, None] - np.array(vertices)[None], axis=-1)
    assert distances.max() == pytest.approx(float(decision_set.diameter), rel=1e-5)
    reaches = each(decision_set.farthest_distance, np.reshape(vertices, (-1, *shape)))
    assert np.all(distances.max(axis=1) <= reaches + 1e-5)


@pytest.mark.parametrize(
    "point_set",
    [
        sets.Box([1.0, 2.0], [1.0, 2.0]),
        sets.L2Ball([1.0, 2.0], 0.0),
        sets.L1Ball([1.0, 2.0], 0.0),
        sets.Simplex(1),
        sets.CappedSimplex(4, 0.25),
        sets.CappedSimplex(49, 1 / 49),
    ],
    ids=lambda one: type(one).__name__,
)
def test_a_set_of_one_point(point_set):
    def answers(one, x):
        return jnp.stack([one.project(x), one.minimize_linear(x), one.center + one.diameter])

    center = np.asarray(point_set.center)
    both = quick_jit(lambda *args: (answers(*args), jax.jacrev(answers, (0, 1))(*args)))
    for x in (center, center + np.arange(center.size) + 1.0):
        values, derivatives = both(point_set, jnp.asarray(x, float))
        np.testing.assert_allclose(values, [center] * 3, atol=1e-6)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(derivatives))


@pytest.mark.parametrize("name", [*SETS, "large capped"])
def test_derivatives_in_the_point_and_the_bounds(name, x64):
    decision_set, rng = (SETS | LARGE)[name], np.random.default_rng(1)

    def answers(one, x):
        return one.project(x) + one.minimize_linear(x) + one.diameter

    both = quick_jit(lambda at, along: jax.jvp(answers, at, along))
    for scale in (0.05, 0.3, 3):
        x = decision_set.center + scale * rng.normal(size=decision_set.center.shape)
        at = jax.tree.map(np.asarray, (decision_set, x))
        along = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), at)
        above, below = (
            both(jax.tree.map(lambda a, b, h=h: a + h * b, at, along), along)[0]
            for h in (1e-7, -1e-7)
        )
        np.testing.assert_allclose(both(at, along)[1], (above - below) / 2e-7, atol=1e-6)


def test_one_set_serves_with_x64_on_and_then_off():
    box = sets.Box([0.0, 0.0], 1.0)
    closed_over = jax.jit(lambda x: box.project(jax.jit(sets.Box.project)(box, x)))
    for x64 in (True, False):
        with jax.enable_x64(x64):
            assert closed_over(np.ones(2)).dtype == jax.jit(sets.Box.project)(box, np.ones(2)).dtype


def test_shapes():
    assert sets.Box(0, 1).center.shape == sets.L2Ball(0, 1).center.shape == ()
    assert sets.Box(np.zeros((2, 1)), np.ones(3)).project(np.ones((2, 3))).shape == (2, 3)
    assert sets.L1Ball(np.zeros((2, 2)), 1).project(np.ones((2, 2))).tolist() == [[0.25] * 2] * 2
    with pytest.raises(ValueError, match=r"x must have shape \(3,\)"):
        sets.Simplex(3).project(np.ones((3, 3)))


def test_sibling_classes_have_unequal_tree_structures():
    for one, other in itertools.combinations(list(SETS.values())[1:], 2):
        assert jax.tree.structure(one) != jax.tree.structure(other)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sets.Box([0, 2], 1), "lower must be at most upper"),
        (lambda: sets.Box(0, np.inf), "upper must be finite"),
        (lambda: sets.Box([0, 0], [1, 1, 1]), "broadcast"),
        (lambda: sets.Box([], 1), "empty"),
        (lambda: sets.L2Ball([0], -1), "radius"),
        (lambda: sets.L1Ball([0, 0], [1, 1]), "radius must be one number"),
        (lambda: sets.L1Ball([np.nan], 1), "center"),
        (lambda: sets.Simplex(0), "dim"),
        (lambda: sets.Simplex(2.0), "dim"),
        (lambda: sets.CappedSimplex(3, 0.33), "cap must be at least 1/dim"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_users_set_gets_a_linear_minimiser():
    class Hidden(sets.ConvexSet):
        inner: sets.ConvexSet
        center: jax.Array
        diameter: float

        def project(self, x):
            return self.inner.project(x)

    inner = SETS["capped"]
    gradients = np.random.default_rng(0).integers(-3, 4, (30, 4)) * 1e-8
    found = each(Hidden(inner, inner.center, 1.0).minimize_linear, gradients)
    np.testing.assert_allclose(found, each(inner.minimize_linear, gradients), atol=1e-4)
