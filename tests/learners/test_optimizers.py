"""The weak contextual optimisers, each called alone."""

import functools
import itertools

import jax
import numpy as np
import pytest

from jboost import learners, optimizers, sets
from jboost.optimizers._growth import Grower, LevelDraw
from tests.algorithms.batch_data import KEY

ROWS, SIMPLEX = 120, sets.Simplex(3)
EXHAUSTIVE = {"feature_fraction": 1.0, "num_bins": 64, "num_thresholds": 64, "min_leaf_weight": 4}
OPTIMIZERS = {
    "trees": optimizers.Trees(depth=2, **EXHAUSTIVE),
    "vertex trees": optimizers.Trees(depth=2, leaves="vertex", **EXHAUSTIVE),
    "ridge": optimizers.Ridge(),
    "network": optimizers.MLP(),
    "online": optimizers.FromOnline(learners.Ridge()),
}


@jax.jit
def solve(optimizer, contexts, gradients, weights):
    sample = optimizers.LinearLosses(contexts, gradients, weights)
    hypothesis = optimizer.fit(KEY, sample, SIMPLEX)
    return hypothesis, jax.vmap(lambda row: optimizer.predict(hypothesis, row, SIMPLEX))(contexts)


def worth(optimizer, gradients, weights, rows):
    total = weights[rows] @ gradients[rows]
    if optimizer.leaves == "vertex":
        return total.mean() - total.min()
    return total @ total / (weights[rows].sum() + optimizer.l2)


@pytest.mark.parametrize("name", ["trees", "vertex trees"])
@pytest.mark.parametrize("seed", range(4))
def test_each_split_equals_a_brute_force_search(name, seed):
    optimizer, rng = OPTIMIZERS[name], np.random.default_rng(seed)
    X = np.where(rng.random((ROWS, 3)) < 0.15, np.nan, rng.integers(-12, 12, (ROWS, 3)) / 4)
    gradients, weights = rng.normal(size=(ROWS, 3)), rng.uniform(0.5, 1.5, ROWS)
    tree, actions = jax.device_get(solve(optimizer, X, gradients, weights))
    value = functools.partial(worth, optimizer, gradients, weights)

    def goes_right(feature, threshold, missing_right):
        return np.where(np.isnan(X[:, feature]), missing_right, X[:, feature] > threshold)

    nodes = [np.ones(ROWS, bool)]
    for node in range(3):
        rows = nodes[node]
        splits = itertools.product(range(3), np.arange(-13, 12) / 4, (False, True))
        sides = [(rows & ~right, rows & right) for right in itertools.starmap(goes_right, splits)]
        allowed = [pair for pair in sides if min(weights[side].sum() for side in pair) >= 4]
        best = max([value(rows)] + [sum(map(value, pair)) for pair in allowed])
        right = goes_right(tree.features[node], tree.thresholds[node], tree.missing_right[node])
        nodes += [rows & ~right, rows & right]
        assert sum(map(value, nodes[-2:])) == pytest.approx(best, rel=1e-5)

    for leaf, rows in zip(tree.leaves, nodes[3:], strict=True):
        np.testing.assert_array_equal(actions[rows], np.tile(leaf, (rows.sum(), 1)))
        if name == "vertex trees" and rows.any():
            np.testing.assert_array_equal(
                leaf, np.eye(3)[np.argmin(weights[rows] @ gradients[rows])]
            )


def linear_losses():
    X = np.random.default_rng(0).normal(size=(ROWS, 3))
    gradients = np.sign(X[:, :1]) * [0.5, -0.5, 0]
    return X, gradients, np.ones(ROWS)


def edge(actions, gradients):
    """The gain over the centre, as a share of the most that any map could gain."""
    return np.sum(np.asarray(actions) * gradients) / gradients.min(axis=1).sum()


def spoil(X, how):
    X = X.copy()
    if how in (np.inf, 2e19, 1e-30):
        X[0, 0] = how
    elif how == "missing":
        X[::15, 0], X[:, 2] = np.nan, np.nan
    elif how == "constant":
        X[:, 1:] = [0, 7]
    return X * how if how in (1e6, 1e-6) else X


@pytest.mark.parametrize("how", [None, np.inf, 2e19, 1e-30, "missing", "constant", 1e6, 1e-6])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_has_an_edge_and_stays_in_the_set_on_dirty_contexts(name, how):
    X, gradients, weights = linear_losses()
    _, actions = solve(OPTIMIZERS[name], spoil(X, how), gradients, weights)
    assert np.min(actions) >= 0
    np.testing.assert_allclose(np.sum(actions, axis=1), 1, atol=1e-5)
    assert edge(actions, gradients) > (0.1 if name == "online" else 0.5)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_rows_of_weight_zero_are_ignored(name):
    X, gradients, weights = linear_losses()
    weights[:40] = 0
    other_X, other_gradients = X.copy(), gradients.copy()
    other_X[:40], other_gradients[:40] = 50, 1
    _, actions = solve(OPTIMIZERS[name], X, gradients, weights)
    _, others = solve(OPTIMIZERS[name], other_X, other_gradients, weights)
    np.testing.assert_allclose(actions[40:], others[40:], atol=1e-6)


@pytest.mark.parametrize("name", ["trees", "ridge", "network"])
def test_importances_find_the_feature_that_matters(name):
    hypothesis, _ = solve(OPTIMIZERS[name], *linear_losses())
    importances = np.asarray(jax.jit(OPTIMIZERS[name].importances)(hypothesis))
    assert importances[0] > 2 * importances[1:].sum() >= 0


def test_a_missing_value_never_seen_takes_the_heavier_side():
    X, _, weights = linear_losses()
    for threshold in (-1, 1):
        gradients = np.sign(X[:, :1] - threshold) * [0.5, -0.5, 0]
        tree, _ = solve(OPTIMIZERS["trees"], X, gradients, weights)
        assert tree.missing_right[0] == (threshold < 0)


def test_a_fraction_of_the_features_hides_the_best_one_at_times():
    X, gradients, weights = linear_losses()
    one_of_three = OPTIMIZERS["trees"].replace(feature_fraction=1 / 3)
    for optimizer, expected in ((OPTIMIZERS["trees"], 3), (one_of_three, 1)):
        roots = [
            solve(optimizer, np.roll(X, k, 1), gradients, weights)[0].features[0] for k in range(3)
        ]
        assert len(set(map(int, roots))) == expected


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        (optimizers.Trees, {"depth": 0}),
        (optimizers.Trees, {"depth": 20, "num_bins": 2**14, "num_thresholds": 2**14}),
        (optimizers.Trees, {"levels": 7}),
        (optimizers.Trees, {"leaves": "mean"}),
        (optimizers.Trees, {"feature_fraction": 0.0}),
        (optimizers.Trees, {"num_bins": 1}),
        (optimizers.Ridge, {"l2": -1.0}),
        (optimizers.MLP, {"width": 0}),
        (optimizers.FromOnline, {"learner": optimizers.Ridge()}),
    ],
)
def test_a_bad_setting_is_named(kind, setting):
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        kind(**setting)


@pytest.mark.parametrize(("num_nodes", "num_features"), [(1, 5), (32, 3), (8, 0)])
def test_the_searches_for_a_cpu_and_an_accelerator_agree(num_nodes, num_features):
    rng = np.random.default_rng(0)
    bins = np.where(rng.random((5, 400)) < 0.1, 0, rng.integers(4, 68, (5, 400))).astype(np.uint16)
    # Whole numbers have the same sum in any order.
    terms = np.column_stack([rng.integers(-9, 9, (400, 3)), np.ones(400)])
    nodes = rng.integers(0, num_nodes, 400, np.int32)
    drawn = (num_nodes, num_features, rng.permutation(5), rng.integers(0, 4, 5))
    in_turn, at_once = both_searches(bins, terms, nodes, LevelDraw(*map(np.int32, drawn)))
    assert np.count_nonzero(in_turn.gain) >= min(num_nodes / 2, num_features)
    np.testing.assert_allclose(at_once.gain, in_turn.gain, rtol=1e-5)
    np.testing.assert_array_equal(at_once[1:], in_turn[1:])


@jax.jit
def both_searches(bins, terms, nodes, level):
    grower = Grower(bins, terms, functools.partial(optimizers.Trees()._score, SIMPLEX), 2, 6, 64, 4)
    return grower.search_in_turn(nodes, level), grower.search_at_once(nodes, level)


def test_a_long_tail_gets_cuts_of_its_own_and_an_outlier_takes_few():
    values = np.random.default_rng(0).lognormal(sigma=1.5, size=2000)
    values[0] = 1e20
    (cuts, _), _ = jax.jit(optimizers.Trees().prepare)(KEY, values[:, None], np.ones(2000))
    assert 0.1 < np.mean(cuts > np.quantile(values, 0.99)) < 0.3
    assert np.mean(cuts > 1e6) < 0.1
