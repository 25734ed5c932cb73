"""Algorithm 2, against its pseudocode and its guarantees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import learners, losses, sets
from jboost.bandit import Decision
from tests.drivers.cases import Descent, arm_costs, assert_close, assert_same, quick_jit, start

KEY = jax.random.key(1)
SIMPLEX, BALL = sets.Simplex(3), sets.L2Ball(np.zeros(3), 1.0)


def algorithm_2(decision_set=SIMPLEX, explore=0.4, estimate="printed", **settings):
    settings = {"learner": Descent(), "num_learners": 4, "gamma": 0.5, **settings}
    booster = jboost.OnlineBooster(decision_set, losses.Linear(), **settings)
    return jboost.BanditBooster(booster, explore, estimate=estimate)


def many_decisions(bandit, state, context, count=40_000):
    keys = jax.random.split(KEY, count)
    return quick_jit(jax.vmap(lambda key: bandit.act(state, key, context)))(keys)


def plain_loop(weights, contexts, costs, arms, explore, delta, kappa, gamma=0.5, step=0.05):
    """Algorithms 1 and 2 on the unit ball in NumPy. `arms` gives the draws, −1 for no exploring."""

    def project(x):
        return x / max(np.linalg.norm(x), 1)

    played = []
    for context, cost, arm in zip(contexts, costs, arms, strict=True):
        features, mixes = np.append(context, 1), [np.zeros(3)]
        for i, weight in enumerate(weights, 1):
            eta = 2 / (i + 1)
            mixes.append((1 - eta) * mixes[-1] + eta * project(weight @ features) / gamma)
        estimate = np.zeros(3)
        if arm >= 0:
            played.append(np.eye(3)[arm])
            estimate[arm] = 3 / explore * cost[arm]
        else:
            played.append(project(mixes[-1]))
        for weight, mix in zip(weights, mixes, strict=False):
            moved = mix - delta * estimate
            outside = moved - project(moved)
            pull = outside / max(delta, np.linalg.norm(outside) / kappa)
            weight -= step * np.outer(estimate + pull, features)
    return np.array(played), weights


@pytest.mark.parametrize(
    ("settings", "delta", "kappa"),
    [({"delta": 0.3, "kappa": 9.0}, 0.3, 9.0), ({"delta": "theorem"}, 2 / 7.5, 7.5)],
    ids=["given", "derived from dG over eta"],
)
def test_equals_a_plain_loop(x64, settings, delta, kappa):
    bandit, (contexts, costs) = algorithm_2(BALL, **settings), arm_costs()
    first = start(bandit)
    state, trace = jboost.run(bandit, first, contexts, costs, key=KEY)
    arms = np.asarray(trace.arms)
    assert 10 < np.sum(arms >= 0) < 30
    weights = np.array(first.learners.copies)
    actions, weights = plain_loop(weights, contexts, costs, arms, 0.4, delta, kappa)
    assert_close(trace.actions, actions, 1e-9)
    assert_close(trace.losses, np.sum(actions * costs, axis=1), 1e-9)
    assert_close(state.learners.copies, weights, 1e-9)


@pytest.mark.parametrize("decision_set", [SIMPLEX, BALL], ids=["simplex", "ball"])
def test_the_estimate_is_unbiased_and_arms_have_their_probabilities(decision_set):
    bandit, costs = algorithm_2(decision_set), jnp.array([0.9, -0.4, 0.2])
    decisions = many_decisions(bandit, start(bandit), [2.0, -3.0])
    estimate_each = quick_jit(jax.vmap(bandit.estimate_loss, (0, 0, None)))
    for mean_cost in 0.0, 0.7:
        estimates = estimate_each(decisions, decisions.action @ costs, mean_cost)
        error = np.abs(np.mean(estimates, axis=0) - costs)
        assert np.all(error < 4 * np.std(estimates, axis=0) / len(estimates) ** 0.5)
    shares = np.mean(np.asarray(decisions.arm)[:, None] == np.arange(3), axis=0)
    np.testing.assert_allclose(shares, decisions.probabilities[0], atol=0.01)


def test_a_round_with_the_zero_loss_still_pulls_the_mix_back_to_the_simplex():
    bandit, context = algorithm_2(gamma=0.05), np.array([3.0, -3.0])
    state, decision = start(bandit), Decision(1, [0.2, 0.5, 0.3], [0.0, 1.0, 0.0], 0.0)
    after = bandit.update(state, context, decision, 0.5)[0]
    assert not np.allclose(after.learners.copies, state.learners.copies)
    assert_close(
        after, bandit.booster.replace(kappa=3 / 0.4).update(state, context, np.zeros(3))[0]
    )


def test_regret_per_round_falls():
    contexts = np.random.default_rng(0).choice([-1.0, 1.0], (16_000, 2))
    costs = 1 - np.eye(3)[2 * (contexts[:, 0] > 0)]  # a linear policy costs 0
    bandit = algorithm_2(learner=learners.Ridge(), gamma=1.0)
    regrets = []
    for rounds in 250, 2000, 16_000:
        tuned = bandit.replace(explore=2 * rounds ** (-1 / 3))
        rows = contexts[:rounds], costs[:rounds]
        trace = jboost.run(tuned, start(tuned), *rows, key=KEY, chunk_size=250)[1]
        regrets.append(float(trace.losses.mean()))
    assert regrets[0] > regrets[1] > regrets[2]
    assert regrets[2] < regrets[0] / 2


@pytest.mark.slow
def test_the_default_learner_keeps_its_pace_when_most_losses_are_zero():
    contexts = np.random.default_rng(0).normal(size=(6000, 2))
    costs = 1 - np.eye(3)[np.digitize(contexts[:, 0], [-0.43, 0.43])]
    learner = learners.AdaptiveTrees(depth=3, window=256, candidates=4)
    bandit = algorithm_2(explore=0.1, learner=learner, num_learners=16, gamma=0.1, kappa=0.0)
    trace = jboost.run(bandit, bandit.init(KEY, contexts[0]), contexts, costs, key=KEY)[1]
    assert trace.losses[3000:].mean() < 0.4  # random play costs 2/3


def test_by_default_only_exploring_rounds_teach_and_the_mean_cost_is_taken_off():
    bandit, context = jboost.BanditBooster(algorithm_2().booster, 0.4), np.array([1.0, -1.0])
    exploring = Decision(1, [0.2, 0.5, 0.3], [0.0, 1.0, 0.0], 7.5)
    state = bandit.update(start(bandit), context, exploring, 0.8)[0]
    later = bandit.update(state, context, exploring._replace(importance=0.0), 0.1)[0]
    assert_same(later.learners, state.learners)
    assert_close(later.mean_cost, (0.8 + 0.4 * 0.1) / 1.4)
    after = bandit.update(state, context, exploring, 0.2)[0]
    estimate = 7.5 * (0.2 - 0.8) * np.eye(3)[1] + 0.8 / 0.4
    assert_close(after.learners, bandit.booster.update(state, context, estimate)[0].learners)
    assert_close(after.mean_cost, 0.5)


class Wary(Descent):
    def for_rare_gradients(self):
        return self.replace(step=self.step / 5)


@pytest.mark.parametrize(("estimate", "step"), [("centred", 0.01), ("printed", 0.05)])
def test_a_users_learner_can_suit_itself_to_the_centred_estimate(estimate, step):
    def learnt(learner):
        bandit = algorithm_2(estimate=estimate, learner=learner)
        exploring = Decision(1, [0.2, 0.5, 0.3], [0.0, 1.0, 0.0], 7.5)
        return bandit.update(start(bandit), np.array([1.0, -1.0]), exploring, 0.8)[0].learners

    assert_close(learnt(Wary(0.05)), learnt(Descent(step)))


def test_the_centred_estimate_learns_under_a_common_cost_that_drowns_the_printed_one():
    contexts, costs = arm_costs(rows=2000)

    def late_cost(estimate):
        bandit = algorithm_2(explore=0.2, estimate=estimate, learner=learners.Ridge(), gamma=1.0)
        trace = jboost.run(bandit, start(bandit), contexts, 5 + costs, key=KEY, chunk_size=250)[1]
        return trace.losses[1000:].mean() - 5

    assert late_cost("centred") < 0.4 < 0.5 < late_cost("printed")  # random play costs 2/3


def test_the_theorems_rate():
    bandit = algorithm_2(explore="theorem", num_learners=40_000)
    assert float(bandit.explore_rate) == pytest.approx((4 * 3 / (0.5 * 200)) ** 0.5)
    assert float(bandit.replace(weak_regret=0.01).explore_rate) == pytest.approx(0.24**0.5)
    assert float(algorithm_2(explore="theorem").explore_rate) == 1


@pytest.mark.parametrize(
    "decision_set",
    [sets.CappedSimplex(3, 0.9), sets.Box(0.1, np.ones(3)), sets.L2Ball(np.zeros(3), 0.99)],
    ids=["capped", "box", "ball"],
)
def test_a_set_without_the_simplex_is_refused(decision_set):
    with pytest.raises(ValueError, match="must contain the unit simplex"):
        algorithm_2(decision_set)


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="Linear"):
        jboost.BanditBooster(jboost.OnlineBooster(SIMPLEX, losses.Squared()))
    with pytest.raises(TypeError, match="booster"):
        jboost.BanditBooster(SIMPLEX)
    with pytest.raises(ValueError, match="estimate"):
        algorithm_2(estimate="raw")
    for explore in 0, 1.5, np.nan, "often":
        with pytest.raises(ValueError, match="explore"):
            algorithm_2(explore=explore)


def test_late_feedback_is_scaled_by_the_rate_of_its_own_decision():
    early, late = algorithm_2(explore=1.0), algorithm_2(explore=0.1)
    decision = early.act(start(early), KEY, [0.0, 1.0])
    assert_close(late.estimate_loss(decision, 0.5), 1.5 * decision.action)


@pytest.mark.parametrize("importance", [0.0, 7.5])
def test_a_bad_cost_or_weight_changes_nothing(importance):
    bandit, context = algorithm_2(), np.zeros(2)
    state, decision = start(bandit), Decision(1, [0.2, 0.5, 0.3], [0.0, 1.0, 0.0], importance)
    update = jax.jit(bandit.update)
    for cost, weight, name in (np.nan, 1.0, "cost"), (np.inf, 1.0, "cost"), (0.5, -1.0, "weight"):
        with pytest.raises(ValueError, match=name):
            bandit.update(state, context, decision, cost, weight)
        after, info = update(state, context, decision, cost, weight)
        assert info.skipped
        assert_same(after, state)
    assert_same(bandit.update(state, context, decision, 0.5, weight=0.0)[0], state)
    with pytest.raises(ValueError, match="decision"):
        bandit.update(state, context, decision._replace(arm=3), 0.5)
