"""Today's set: `within` and `mask`, in the boosters and the drivers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from benchmarks.accuracy import consequences
from jboost import learners, losses, sets
from jboost.today import Soundness

KEY, ROWS = jax.random.key(0), 200
RNG = np.random.default_rng(0)
CONTEXTS, BUDGETS = RNG.normal(size=(ROWS, 2)), RNG.uniform(2, 10, ROWS)
DEMANDS = 5 + CONTEXTS[:, 0]
ORDERS = jboost.OnlineBooster(sets.Box(0.0, 10.0), losses.Pinball(0.8), learners.Ridge(), 4)
STATE = ORDERS.init(KEY, CONTEXTS[0])
MASKS = (RNG.random((ROWS, 3)) < 0.5) | np.eye(3, dtype=bool)[np.arange(ROWS) % 3]
COSTS = np.c_[CONTEXTS, np.zeros(ROWS)]
boxes = jax.vmap(lambda budget: sets.Box(0.0, budget))


@pytest.mark.parametrize("options", [{}, {"batch_size": 4, "delay": 3}])
def test_limits_confine_the_action_and_do_not_bend_what_is_learnt(options):
    free = jboost.run(ORDERS, STATE, CONTEXTS, DEMANDS, **options)[1]
    trace = jboost.run(ORDERS, STATE, CONTEXTS, DEMANDS, within=boxes(BUDGETS), **options)[1]
    np.testing.assert_allclose(trace.actions, np.minimum(free.actions, BUDGETS), atol=1e-3)
    expected = jax.vmap(ORDERS.loss)(trace.actions, DEMANDS)
    np.testing.assert_allclose(trace.losses, expected, atol=1e-5)


def test_one_round_takes_a_set():
    assert ORDERS.predict(STATE, CONTEXTS[0], within=sets.Box(0.0, 2.0)) == 2
    assert ORDERS.update(STATE, CONTEXTS[0], 3.0, within=sets.Box(0.0, 2.0))[1].action == 2


@pytest.mark.parametrize(("budget", "fault"), [(-1.0, "not empty"), (11.0, "inside the booster")])
def test_a_bad_set_is_an_error_that_names_its_row(budget, fault):
    within = boxes(np.where(np.arange(ROWS) == 7, budget, BUDGETS))
    with pytest.raises(ValueError, match=f"{fault}.*row 7"):
        jboost.run(ORDERS, STATE, CONTEXTS, DEMANDS, within=within)
    with pytest.raises(ValueError, match=f"row 7.*{fault}"):
        jboost.simulate(ORDERS, (CONTEXTS, DEMANDS, within))
    one = jax.tree.map(lambda leaf: leaf[7], within)
    with pytest.raises(ValueError, match=fault):
        ORDERS.predict(STATE, CONTEXTS[0], within=one)
    with pytest.raises(ValueError, match=fault):
        ORDERS.update(STATE, CONTEXTS[0], 3.0, within=one)


def test_sets_of_the_wrong_kind_are_refused():
    with pytest.raises(ValueError, match=r"actions of shape \(\)"):
        ORDERS.predict(STATE, CONTEXTS[0], within=sets.Simplex(2))
    with pytest.raises(ValueError, match="200 rows"):
        jboost.run(ORDERS, STATE, CONTEXTS, DEMANDS, within=sets.Box(0.0, 2.0))
    with pytest.raises(TypeError, match="masks on a Simplex"):
        ORDERS.predict(STATE, CONTEXTS[0], mask=[True])


@pytest.mark.parametrize(
    ("whole", "build", "good", "bad"),
    [
        (sets.Box(-np.ones(3), 1), lambda r: sets.L2Ball(np.zeros(3), r), 1.0, [1.1, -0.5]),
        (sets.L2Ball(np.zeros(3), 1), lambda x: sets.Box(np.zeros(3), x), 0.57, [0.6, -0.1]),
        (sets.Simplex(3), lambda cap: sets.CappedSimplex(3, cap), 0.4, [0.3]),
        (
            sets.Simplex(3),
            lambda c: sets.Face(sets.CappedSimplex(3, c), jnp.arange(3) < 2),
            0.5,
            [0.4],
        ),
    ],
)
def test_other_shapes_of_set_are_checked(whole, build, good, bad):
    def holds(size):
        within = build(size)
        return Soundness.of(whole, within, within.center).holds

    assert jax.jit(jax.vmap(holds))(np.array([good, *bad])).tolist() == [True] + [False] * len(bad)


@pytest.mark.parametrize("loss", [losses.Linear(), losses.Squared()])
@pytest.mark.slow
def test_masked_coordinates_get_nothing_and_teach_nothing(loss):
    booster = jboost.OnlineBooster(sets.Simplex(3), loss, learners.Ridge(), 4)
    state = booster.init(KEY, CONTEXTS[0])
    hidden, junk = (
        jboost.run(booster, state, CONTEXTS, np.where(MASKS, COSTS, filler), masks=MASKS)[1]
        for filler in (np.nan, 9.0)
    )
    np.testing.assert_allclose(hidden.actions, junk.actions, atol=1e-4)
    np.testing.assert_allclose(hidden.actions.sum(axis=1), 1, atol=1e-5)
    assert not hidden.actions[~MASKS].any()
    equal = jax.vmap(loss)(MASKS / MASKS.sum(axis=1, keepdims=True), np.where(MASKS, COSTS, 0))
    assert hidden.losses[100:].mean() < equal[100:].mean() - 0.1
    with pytest.raises(ValueError, match="target must be"):
        jboost.run(booster, state, CONTEXTS, np.where(MASKS, np.nan, COSTS), masks=MASKS)


class Shop(jboost.Environment):
    def init(self, key):
        return 3.0, [0.0]

    def step(self, cash, key, order):
        return 3 - order / 2, 9.0, [cash], {"left": cash - order}

    def allowed_set(self, cash):
        return sets.Box(0.0, cash)


def test_environments_and_streams_give_sets_that_comparators_keep_to():
    result = jboost.simulate(ORDERS, Shop(), num_rounds=20, comparators={"all": 9.0, "none": 0.0})
    np.testing.assert_allclose(result.reports["left"].values, 0, atol=1e-6)
    np.testing.assert_allclose(result.regret(hull=True).values, 0, atol=1e-3)

    def stream(key, t):
        return jnp.zeros(1), 9.0, sets.Box(0.0, t / 10.0)

    actions = jboost.simulate(ORDERS, stream, num_rounds=20).trace.actions.values.ravel()
    np.testing.assert_allclose(actions, np.arange(20) / 10, atol=1e-6)


@pytest.mark.slow
def test_the_regret_with_assets_that_come_and_go():
    assert np.mean([consequences.offered(seed) for seed in (7, 100, 101, 102)]) < 0.002


@pytest.mark.slow
def test_the_regret_when_some_assets_are_seldom_on_offer():
    chances = np.array([0.2, 0.9, 0.4, 0.9, 0.6])
    assert consequences.offered(seed=7, chances=chances, num_learners=32) < 0.002


@pytest.mark.slow
def test_a_booster_with_memory_takes_masks():
    booster = jboost.MemoryBooster(
        sets.Simplex(3), consequences.cost_and_fee, learners.Ridge(), 4, memory=2
    )
    targets = {"costs": np.where(MASKS, COSTS, np.nan), "fee": np.full(ROWS, 0.01)}
    _, trace = jboost.run(booster, booster.init(KEY, CONTEXTS[0]), CONTEXTS, targets, masks=MASKS)
    assert not trace.actions[~MASKS].any()
    assert trace.losses[100:].mean() < 0.7 * np.nanmin(targets["costs"], axis=1)[100:].mean()
