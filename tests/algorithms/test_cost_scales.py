"""Under a linear loss, no one cost, row or unit sets the scale for the others."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jboost
from jboost import learners, losses, optimizers, sets

KEY, ROWS, LATE = jax.random.key(0), 2000, slice(1000, None)
RNG = np.random.default_rng(0)
FLAG = RNG.random(ROWS) < 0.3
CONTEXTS = np.column_stack([RNG.normal(size=(ROWS, 3)), FLAG])
MEANS = (
    5
    + CONTEXTS[:, :3] @ RNG.normal(size=(3, 16)) / 2
    + np.abs(CONTEXTS[:, :1]) * RNG.normal(size=16)
)
NOISE = 0.3 * RNG.normal(size=MEANS.shape)
AT_RANDOM = RNG.random(ROWS) < 0.05
ASSIGNMENTS = sets.Birkhoff(4)


def online(decision_set, costs, loss=None):
    learner = learners.AdaptiveTrees(depth=4, window=512, candidates=6)
    booster = jboost.OnlineBooster(decision_set, loss or losses.Linear(), learner, 16)
    return jboost.run(booster, booster.init(KEY, CONTEXTS[0]), CONTEXTS, costs)[1].actions[LATE]


def batch(decision_set, costs, loss=None):
    trees = optimizers.Trees(depth=3)
    booster = jboost.BatchBooster(
        decision_set, loss or losses.Linear(), trees, 20, learning_rate=0.3
    )
    return booster.predict(booster.fit(KEY, CONTEXTS[:1000], costs[:1000]), CONTEXTS[LATE])


def assignment_regret(method, costs, means):
    actions = np.asarray(method(ASSIGNMENTS, costs.reshape(-1, 4, 4)), float).reshape(-1, 16)
    means = np.minimum(means[LATE], 1e9)
    best = [cells[linear_sum_assignment(cells)].sum() for cells in means.reshape(-1, 4, 4)]
    return np.mean(np.sum(actions * means, axis=1) - best)


@functools.cache
def clean_regret(method):
    regret = assignment_regret(method, MEANS + NOISE, MEANS)
    assert regret < 0.1  # the best constant has 2
    return regret


def changed(values, rows, cells, cost):
    values = values.copy()
    values[np.ix_(np.arange(ROWS)[rows], cells)] = cost
    return values


ALWAYS = slice(None)
# The rows and the cells that get a cost, that cost, and the rows in which it can be foreseen.
CLOSURES = {
    "100": (ALWAYS, [5], 100, ALWAYS),
    "1e4": (ALWAYS, [5], 1e4, ALWAYS),
    "1e6 on the diagonal": (ALWAYS, [0, 5, 10, 15], 1e6, ALWAYS),
    "infinite": (ALWAYS, [5, 6], np.inf, ALWAYS),
    "a reward of 1e6": (ALWAYS, [5], -1e6, ALWAYS),
    "by a flag": (FLAG, [5], 1e4, FLAG),
    "infinite by a flag": (FLAG, [5, 8], np.inf, FLAG),
    "at random": (AT_RANDOM, [5], 1e4, ALWAYS),
    "once, in row 0": ([0], [5], 1e6, []),
    "once, in row 500": ([500], [5], 1e6, []),
    "one reward in row 0": ([0], [5], -1e6, []),
    "one reward in row 500": ([500], [5], -1e6, []),
}


@pytest.mark.parametrize("name", CLOSURES)
@pytest.mark.parametrize("method", [online, batch])
@pytest.mark.slow
def test_an_extreme_cell_leaves_the_other_choices_as_good(method, name):
    rows, cells, cost, foreseen = CLOSURES[name]
    costs, means = changed(MEANS + NOISE, rows, cells, cost), changed(MEANS, foreseen, cells, cost)
    assert assignment_regret(method, costs, means) < 2 * clean_regret(method) + 0.01


@pytest.mark.parametrize(
    ("rows", "factor"),
    [(ALWAYS, 1e9), (ALWAYS, 1e-9), (slice(300), 1e3), (slice(300), 1e-3), (0, 1e6), (500, 1e6)],
)
@pytest.mark.parametrize("method", [online, batch])
def test_rows_in_other_units_do_no_lasting_harm(method, rows, factor):
    costs = MEANS + NOISE
    costs[rows] *= factor
    # In a batch the 300 large rows are all that count, and the regret is that of so few.
    allowed = 4 if method is batch and factor == 1e3 else 2
    assert assignment_regret(method, costs, MEANS) < allowed * clean_regret(method) + 0.01


def test_a_dear_worker_is_still_given_the_job_that_suits():
    costs = MEANS + NOISE + 1e4 * (np.arange(16) < 4)
    assert assignment_regret(online, costs, MEANS) < 1.2 * clean_regret(online)


def test_a_rare_large_cost_that_keeps_coming_is_believed():
    costs = np.zeros((ROWS, 16)) - 0.01 * np.eye(4).ravel() + NOISE / 300
    costs[50::100] += 5 * np.eye(4).ravel()
    assert np.mean(np.asarray(online(ASSIGNMENTS, costs.reshape(-1, 4, 4))) * np.eye(4)) < 0.01


def budget(units):
    """0 ≤ x ≤ units, with the shares x/units summing to at most 1.5."""
    rows = np.vstack([-np.eye(3), np.eye(3), np.ones(3)]) / units
    return sets.Polytope(rows, [0, 0, 0, 1, 1, 1, 1.5])


def box(units):
    return sets.Box(np.zeros(3), units)


@pytest.mark.parametrize(
    ("method", "make", "loss"),
    [
        (online, box, None),
        pytest.param(online, box, losses.Custom(jnp.vdot), marks=pytest.mark.slow),
        pytest.param(batch, budget, None, marks=pytest.mark.slow),
    ],
)
def test_each_coordinate_may_have_its_own_units(method, make, loss):
    means, noise, even = MEANS[:, :3] - 5, NOISE[:, :3], make(np.ones(3))
    best = np.asarray(jax.vmap(even.minimize_linear)(means[LATE]))

    def regrets(units, factors):
        actions = method(make(np.array(units)), (means + noise) * factors / units, loss)
        return np.mean((np.asarray(actions) / units - best) * means[LATE], axis=0)

    plain = regrets([1.0, 1, 1], 1).sum()
    assert plain < 0.03
    assert regrets([1e5, 1, 1e-3], 1).sum() < 1.5 * plain + 0.003
    if make is box:  # there each coordinate is a problem of its own
        assert regrets([1.0, 1, 1], np.array([1, 1e6, 1])).sum() < 2 * plain + 0.01


def test_an_infinite_cost_is_a_loss_only_where_it_is_used():
    loss, costs = losses.Linear(), jnp.array([1.0, jnp.inf])
    assert (loss([1.0, 0.0], costs), loss([0.5, 0.5], costs)) == (1, jnp.inf)
    booster = jboost.OnlineBooster(sets.Simplex(2), loss, learners.Ridge(), 2)
    with pytest.raises(ValueError, match="finite, or"):
        booster.update(booster.init(KEY, [0.0]), [0.0], -costs)
