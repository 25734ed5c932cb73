"""One wild row or a looser set does not ruin a loss, and a misuse of one is not silent."""

import warnings

import jax
import numpy as np
import pytest

import jboost
from jboost import learners, losses, optimizers, sets

KEY, ROWS = jax.random.key(0), 2000
CONTEXTS = np.random.default_rng(0).normal(size=(ROWS, 3))
LOG_RATES = sets.Box(-10.0, 20.0)
WEALTH = losses.NegativeLogWealth()


def counts(slope):
    rates = 5 * np.exp(slope * CONTEXTS[:, 0])
    return rates, np.random.default_rng(1).poisson(rates).astype(float)


def share_of_a_constants_excess(rates, log_rates):
    """Of the deviance in the last quarter of the rows, over that of the true rates."""
    rates, found = rates[-ROWS // 4 :], np.exp(np.asarray(log_rates, float))[-ROWS // 4 :]
    ours, constant = (np.sum(rates * np.log(rates / m) - rates + m) for m in (found, rates.mean()))
    return ours / constant


def online(loss, decision_set, targets, **settings):
    booster = jboost.OnlineBooster(decision_set, loss, **settings)
    return jboost.run(booster, booster.init(KEY, CONTEXTS[0]), CONTEXTS, targets)[1].actions


@pytest.mark.slow
@pytest.mark.parametrize(("slope", "wild_row"), [(0.7, 1), (0.7, 500), (2.5, None)])
def test_poisson_survives_a_wild_count_and_steep_rates(slope, wild_row):
    rates, clean = counts(slope)
    targets = np.where(np.arange(ROWS) == wild_row, 1e7, clean)
    assert share_of_a_constants_excess(rates, online(losses.Poisson(), LOG_RATES, targets)) < 0.25

    batch, seen = jboost.BatchBooster(LOG_RATES, losses.Poisson()), slice(-ROWS // 4)
    with warnings.catch_warnings(record=True, action="always") as caught:
        state = batch.fit(KEY, CONTEXTS[seen], targets[seen])
    assert any("wild counts (1e+07)" in str(one.message) for one in caught) == bool(wild_row)
    assert share_of_a_constants_excess(rates, batch.predict(state, CONTEXTS)) < 0.25


def test_a_batch_believes_large_counts_that_are_common_or_the_only_ones():
    tame = jax.jit(losses.Poisson().tame_targets)
    targets = np.stack([counts(0.7)[1], np.zeros(ROWS), counts(0.7)[1]], axis=1)
    targets[:10, 0], targets[5, 1] = 1e4, 300
    expected = targets.copy()
    targets[[3, 7], 2], expected[[3, 7], 2] = [1e7, 1e5], targets[:, 2].max()
    np.testing.assert_array_equal(tame(targets, np.ones(ROWS)), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss",
    [losses.Squared(), losses.Absolute(), losses.Pinball(0.8), losses.Huber(1.0)],
    ids=lambda loss: type(loss).__name__,
)
def test_units_a_looser_set_or_one_wild_row_change_little(loss):
    truth = CONTEXTS[:, 0] - CONTEXTS[:, 1] / 2
    targets = truth + 0.3 * np.random.default_rng(2).normal(size=ROWS)

    def error(unit=1.0, width=6.0, wild_row=None):
        own = loss.replace(width=unit) if isinstance(loss, losses.Huber) else loss
        given = unit * np.where(np.arange(ROWS) == wild_row, 1e6, targets)
        box = sets.Box(-width * unit, width * unit)
        actions = online(own, box, given, learner=learners.Ridge(), num_learners=16)
        return np.mean(np.abs(actions / unit - truth)[-ROWS // 4 :])

    changes = {"unit": 1e6}, {"unit": 1e-6}, {"width": 60.0}, {"wild_row": 1}, {"wild_row": 500}
    errors = {str(change): error(**change) for change in changes}
    assert max(errors.values()) < error() + 0.15, errors  # a constant's is 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss", [losses.Logistic(), losses.SoftmaxCrossEntropy()], ids=["logistic", "softmax"]
)
def test_a_looser_set_of_logits_changes_little(loss):
    is_first = CONTEXTS[:, 0] + np.random.default_rng(3).logistic(size=ROWS) / 2 > 0
    targets = np.stack([is_first, ~is_first], axis=1).astype(float)

    def late_loss(width):
        box = sets.Box(-width, np.full(2, width))
        actions = online(loss, box, targets, learner=learners.Ridge(), num_learners=16)
        return np.mean(jax.vmap(loss)(actions, targets)[-ROWS // 4 :])

    assert late_loss(800.0) < 1.1 * late_loss(8.0)


@pytest.mark.parametrize(
    "market_neutral",
    [
        lambda: sets.Box(-1.0, np.zeros(3)),
        pytest.param(
            lambda: sets.Polytope(np.eye(3), np.ones(3), np.ones((1, 3)), [0.0]),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["short only", "sum 0"],
)
def test_portfolios_with_no_wealth_are_refused(market_neutral):
    parts, relatives = (market_neutral(), WEALTH), np.ones((ROWS, 3))
    with pytest.raises(ValueError, match="Add cash"):
        jboost.OnlineBooster(*parts).init(KEY, CONTEXTS[0])
    with pytest.raises(ValueError, match="Add cash"):
        jboost.BatchBooster(*parts, optimizers.Ridge()).fit(KEY, CONTEXTS, relatives)
    with pytest.raises(ValueError, match="Add cash"):
        jboost.simulate(jboost.OnlineBooster(*parts), (CONTEXTS, relatives))
    WEALTH.check_decision_set(sets.L1Ball(np.zeros(3), 1.0))  # this one can go long


def test_prices_in_place_of_their_ratios_give_a_warning():
    rng = np.random.default_rng(0)
    relatives = np.exp(0.02 * rng.normal(size=(100, 3)))
    for first in [20, 300, 50], [1, 0.3, 1.1], [1, 1, 2]:
        with pytest.warns(UserWarning, match="look like prices"):
            WEALTH.warn_about_targets(first * relatives.cumprod(axis=0))
    bets, seesaw = 3 * np.eye(3)[rng.integers(3, size=100)], np.tile([[1, 2], [1, 0.5]], (50, 1))
    with warnings.catch_warnings(action="error"):
        for sound in relatives, relatives**20, bets, seesaw, np.full((100, 3), 1.05):
            WEALTH.warn_about_targets(sound)


@pytest.mark.slow
def test_every_way_to_learn_gives_that_warning():
    prices = np.tile([20.0, 300.0, 50.0], (ROWS, 1))
    booster = jboost.OnlineBooster(sets.Simplex(3), WEALTH, learners.Ridge(), 2)
    state = booster.init(KEY, CONTEXTS[0])
    with pytest.warns(UserWarning, match="look like prices"):
        booster.update(state, CONTEXTS[0], prices[0])
    with pytest.warns(UserWarning, match="look like prices"):
        jboost.run(booster, state, CONTEXTS, prices)
    with warnings.catch_warnings(action="error"):  # so that nothing more is compiled
        with pytest.raises(UserWarning, match="look like prices"):
            jboost.simulate(booster, (CONTEXTS, prices))
        with pytest.raises(UserWarning, match="look like prices"):
            jboost.BatchBooster(sets.Simplex(3), WEALTH).fit(KEY, CONTEXTS, prices)
