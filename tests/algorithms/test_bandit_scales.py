"""No one number sets a bandit's scale: not the stated range, the unit or a wild cost."""

import functools

import jax
import numpy as np
import pytest

import jboost
from jboost import learners, losses, sets
from jboost.bandit import InverseGap, PaperScheme

KEY, ROWS, ARMS = jax.random.key(1), 1200, 4
_RNG = np.random.default_rng(0)
CONTEXTS = _RNG.normal(size=(ROWS, 2))
MEANS = -10 - 4 * np.tanh(CONTEXTS @ [[1, -1, 1, -1], [1, 1, -1, -1]])  # revenue near 10
COSTS = MEANS + _RNG.normal(size=MEANS.shape).clip(-4, 4)
RANDOM_PLAY = np.mean(MEANS.mean(axis=1) - MEANS.min(axis=1))
SIZE = {"learner": learners.Ridge(), "num_learners": 8}
BANDITS = {
    "default": jboost.ContextualBandit(ARMS),
    "epsilon": jboost.ContextualBandit(ARMS, "epsilon_greedy", **SIZE),
    "paper": jboost.ContextualBandit(ARMS, PaperScheme(0.3), **SIZE),
    "candidates": jboost.CandidateBandit(InverseGap(10.0), **SIZE),
    "algorithm 2": jboost.BanditBooster(
        jboost.OnlineBooster(sets.Simplex(ARMS), losses.Linear(), **SIZE), explore=0.3
    ),
}
SLOW = "default", "epsilon", "paper"
every_bandit = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in BANDITS]
)


def play(name, costs, cost_range):
    bandit, contexts = BANDITS[name], CONTEXTS
    if name == "algorithm 2":
        bandit = bandit.replace(cost_bound=max(map(abs, cost_range)))
    else:
        bandit = bandit.replace(cost_range=cost_range)
    if name == "candidates":
        flags = np.broadcast_to(np.eye(ARMS), (ROWS, ARMS, ARMS))
        contexts = np.concatenate([CONTEXTS[:, None].repeat(ARMS, axis=1), flags], axis=2)
    state = bandit.init(jax.random.key(0), contexts[0])
    return bandit, *jboost.run(bandit, state, contexts, costs, key=KEY)


def regret(name, costs=COSTS, cost_range=(-20, 0)):
    chances = np.asarray(play(name, costs, cost_range)[2].probabilities)
    return np.mean((np.sum(chances * MEANS, axis=1) - MEANS.min(axis=1))[ROWS // 2 :])


def explores(row):
    return jax.random.bernoulli(jax.random.split(jax.random.fold_in(KEY, row))[0], 0.3)


@functools.cache
def about_as_good(name):
    tight = regret(name)
    assert tight < RANDOM_PLAY / 2
    return tight + RANDOM_PLAY / 20


@every_bandit
def test_a_looser_range_or_other_units_change_little(name):
    assert regret(name, cost_range=(-4000, 0)) < about_as_good(name)
    assert regret(name, cost_range=(-1e9, 1e9)) < about_as_good(name)
    assert regret(name, 1e-6 * COSTS, (-1, 1)) < about_as_good(name)
    assert regret(name, 1e6 * COSTS, (-1e10, 0)) < about_as_good(name)


@every_bandit
def test_one_wild_row_changes_little(name):
    explored = np.flatnonzero(jax.vmap(explores)(np.arange(ROWS)))  # by Algorithm 2
    for row in 0, 2, explored[0], explored[100]:
        costs = np.where(np.arange(ROWS)[:, None] == row, -1e6, COSTS)
        assert regret(name, costs, (-1e6, 0)) < about_as_good(name)


def test_large_costs_that_keep_coming_count_in_full():
    costs = COSTS - 400 * (np.arange(ROWS)[:, None] % 10 == 9) * (np.arange(ARMS) == 2)
    bandit, state, trace = play("candidates", costs, (-1e6, 0))
    assert np.mean(trace.arms[ROWS // 2 :] == 2) > 0.8
    estimate = bandit.predict(state, np.concatenate([np.zeros((ARMS, 2)), np.eye(ARMS)], axis=1))
    assert estimate[2] == pytest.approx(-50, rel=0.3)
