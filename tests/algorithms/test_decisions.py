"""The defaults for linear, nearly linear and steep losses, and for a user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from benchmarks._harness.grid import Routes
from benchmarks.accuracy import decisions, paths
from jboost import learners, losses, sets
from tests.drivers.cases import Descent, quick_jit
from tests.geometry.cases import general_set

ROWS = 600


def inner_product(action, costs):
    return jnp.sum(action * costs)


def booster_for(decision_set, loss, learner=None, **settings):
    return jboost.OnlineBooster(decision_set, loss, learner or learners.Ridge(), 8, **settings)


@quick_jit
def play(booster, contexts, targets):
    def step(state, row):
        state, info = booster.update(state, *row)
        return state, info.action

    return jax.lax.scan(step, booster.init(jax.random.key(0), contexts[0]), (contexts, targets))


def regret(problem, booster):
    return decisions.regret(problem, lambda p: np.asarray(play(booster, p.contexts, p.costs)[1]))


@pytest.mark.slow
def test_linear_costs_are_learnt_as_well_as_by_regression_and_better_than_by_the_theorem(x64):
    problem = decisions.polynomial("", general_set("routes"), ROWS, seed=0)
    ours = regret(problem, booster_for(problem.decision_set, losses.Linear()))
    regressor = booster_for(sets.Box(np.zeros(12), problem.costs.max()), losses.Squared())
    predicted = play(regressor, problem.contexts, problem.costs)[1]
    assert ours < decisions.regret(problem, lambda p: decisions.minimise(p, predicted))

    problem = decisions.polynomial("", sets.Simplex(4), ROWS, seed=0)
    booster = booster_for(problem.decision_set, losses.Linear())
    assert regret(problem, booster) < regret(problem, booster.replace(kappa="theorem")) / 2


@pytest.mark.slow
def test_few_rows_of_shortest_paths_are_learnt_as_well_as_by_linear_regression():
    booster = booster_for(paths.ROUTES, losses.Linear(), learners.RandomTrees(3))
    for degree, margin in [(1, 1.0), (6, -2.0)]:
        problem = paths.instance(100, degree, 0.5, seed=2)
        state, _ = play(booster, problem.contexts, problem.costs)
        ours = paths.regret(problem, booster.predict_batch(state, problem.test_contexts))
        assert ours < paths.regret(problem, paths.linear_regression(problem)) + margin


@pytest.mark.parametrize("name", ["routes", "birkhoff"])
def test_a_cost_that_is_constant_on_the_set_changes_no_action(name, x64):
    problem, rng = decisions.polynomial("", general_set(name), ROWS, 0), np.random.default_rng(0)
    if name == "routes":  # a toll for entering each junction, paid back on leaving it
        shifts = rng.normal(size=(ROWS, 9)) @ problem.decision_set.conservation()[0]
    else:
        shifts = rng.normal(size=(ROWS, 3, 1)) + rng.normal(size=(ROWS, 1, 3))
    booster = booster_for(problem.decision_set, losses.Linear())
    plain, shifted = (
        play(booster, problem.contexts, problem.costs + size * shifts)[1] for size in (0, 1000)
    )
    np.testing.assert_allclose(shifted, plain, atol=1e-6)
    assert len(np.unique(plain, axis=0)) > 3


class Diagonal(sets.ConvexSet):
    center, diameter = np.zeros(2), 8**0.5

    def project(self, x):
        return jnp.full(2, jnp.clip(jnp.mean(x), -1, 1))


def test_the_plane_of_a_users_set_is_found_for_a_learner_that_stays_in_the_set(x64):
    rng = np.random.default_rng(0)
    contexts, costs = rng.normal(size=(2, 50, 2))
    booster = booster_for(Diagonal(), losses.Linear(), Descent())
    plain, shifted = (play(booster, contexts, costs + np.array([c, -c]))[1] for c in (0, 100))
    np.testing.assert_allclose(shifted, plain, atol=1e-8)


CALLS = []


class CountedRoutes(Routes):
    def minimize_linear(self, gradient):
        jax.debug.callback(CALLS.append, gradient)
        return super().minimize_linear(gradient)


@pytest.mark.parametrize(
    "loss", [losses.Linear(), losses.Custom(inner_product)], ids=["built in", "own"]
)
@pytest.mark.slow
def test_a_costly_set_is_called_once_a_round(loss):
    problem = decisions.polynomial("", CountedRoutes(2), 30, seed=0)
    CALLS.clear()
    jax.block_until_ready(play(booster_for(problem.decision_set, loss), *problem[2:4]))
    jax.effects_barrier()
    # Finding the plane takes two calls for each of 4 edges. A user's loss is not known to be
    # linear in the first round, when the 8 learners each project the centre.
    first = 0 if isinstance(loss, losses.Linear) else 8
    assert 30 + 8 <= len(CALLS) <= 30 + 8 + first


def with_risk(action, target):
    costs, aversion = target
    return jnp.sum(action * costs + aversion * action**2)


@pytest.mark.slow
def test_a_users_loss_is_regressed_only_while_it_is_nearly_linear(x64):
    simplex, contexts = sets.Simplex(2), np.zeros((3000, 1))
    noise = np.resize([0.15, -0.15], (3000, 1))
    booster = booster_for(simplex, losses.Custom(with_risk))

    def run(gap, aversion):
        costs = 100 + (gap + noise) * np.array([1, -1])
        state, actions = play(booster, contexts, (costs, np.full(3000, aversion)))
        return bool(state.gauge.is_nearly_linear), np.asarray(actions)

    # The best first share is 1/2 − gap/(2·aversion), if that is in the set.
    for gap, aversion, is_regressed in [(0.004, 0.01, True), (0.4, 1.0, False)]:
        regressed, actions = run(gap, aversion)
        assert regressed == is_regressed
        assert actions[1000:, 0].mean() == pytest.approx(0.3, abs=0.05)
    built_in = play(booster_for(simplex, losses.Linear()), contexts, 100 + (0.1 + noise) * [1, -1])
    np.testing.assert_allclose(run(0.1, 0.0)[1], built_in[1], atol=1e-6)


QUANTILES = np.array([0.05, 0.5, 0.95])


def pinball(action, target):
    error = target - action
    return jnp.sum(jnp.maximum(QUANTILES * error, (QUANTILES - 1) * error))


@pytest.mark.parametrize(
    ("own", "built_in", "decision_set"),
    [
        (pinball, losses.Pinball(QUANTILES), sets.Box(np.zeros(3), [1.0, 10.0, 1000.0])),
        (losses.Squared().__call__, losses.Squared(), sets.L2Ball(np.ones(3), 2.0)),
    ],
)
def test_a_users_loss_gets_the_penalty_of_the_built_in_one(own, built_in, decision_set, x64):
    targets = np.array([[0.5, 1, 1], [0, 0, 0], [1, 10, 1000], [-1, 5, 5], [2, 20, -1]])
    found, expected = (
        quick_jit(jax.vmap(lambda target, loss=loss: loss.exit_penalty(target, decision_set)))(
            targets
        )
        for loss in (losses.Custom(own), built_in)
    )
    np.testing.assert_allclose(found, expected, rtol=0.01, atol=0.01)
    assert found[0] < 1e-6


def poisson(action, count):
    return jnp.exp(action) - count * action


class Unguarded(losses.Custom):
    may_be_steep = False


@pytest.mark.parametrize(
    "loss", [losses.Poisson(), losses.Custom(poisson)], ids=["built in", "own"]
)
@pytest.mark.slow
def test_a_steep_loss_is_learnt_in_a_loose_set(loss):
    rng = np.random.default_rng(0)
    contexts = rng.uniform(-1, 1, (1500, 1))
    log_rates = 4 + 2 * contexts[:, 0]
    counts = rng.poisson(np.exp(log_rates)).astype(float)
    booster = booster_for(sets.Box(-30.0, 30.0), loss).replace(num_learners=128)
    assert np.abs(play(booster, contexts, counts)[1] - log_rates)[1000:].mean() < 0.2
    if isinstance(loss, losses.Custom):
        log_rates += 8  # here a bound on one wild gradient is no longer enough
        counts = rng.poisson(np.exp(log_rates)).astype(float)
        guarded = np.abs(play(booster, contexts, counts)[1] - log_rates)[1000:].mean()
        unguarded = play(booster.replace(loss=Unguarded(poisson)), contexts, counts)[1]
        assert np.abs(unguarded - log_rates)[1000:].mean() > max(guarded, 1)


def test_a_row_of_weight_0_or_a_bad_one_leaves_the_measurements_alone():
    booster = booster_for(sets.Simplex(2), losses.NegativeLogWealth())
    update = quick_jit(booster.update)
    state, _ = update(booster.init(jax.random.key(0), [0.0]), np.ones(1), np.array([1.0, 1.1]), 1.0)
    for target, weight in [([1.0, 9.0], 0.0), ([np.nan, 1.0], 1.0)]:
        after, _ = update(state, np.ones(1), np.array(target), weight)
        jax.tree.map(np.testing.assert_array_equal, after, state)
