"""The bandit whose arms have features."""

import functools

import jax
import numpy as np
import pytest

import jboost
from jboost import learners
from jboost.bandit import Decision, EpsilonGreedy
from tests.drivers.cases import assert_close, assert_same, compilations, quick_jit

KEY = jax.random.key(1)
ROUNDS, COUNT = 300, 6
BANDIT = jboost.CandidateBandit(learner=learners.Ridge(), num_learners=4)


def offers(seed):
    """Rows of a request's feature and a candidate's two. The mean cost is a product."""
    rng = np.random.default_rng(seed)
    rows = rng.uniform(-1, 1, (ROUNDS, COUNT, 3))
    rows[..., 0] = rows[:, :1, 0]
    return rows, 0.5 + 0.4 * rows[..., 0] * rows[..., 1]


CONTEXTS, COSTS = offers(0)
ROWS = CONTEXTS[0]


def start():
    return BANDIT.init(jax.random.key(0), ROWS)


def play(contexts=CONTEXTS, costs=COSTS, state=None, **options):
    state = start() if state is None else state
    return jboost.run(BANDIT, state, contexts, costs, key=KEY, **options)


@functools.cache
def trained():
    return play()[0]


def late_regret(trace, costs=COSTS):
    return np.mean((costs[np.arange(ROUNDS), trace.arms] - costs.min(axis=1))[ROUNDS // 2 :])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x,
        lambda x: x * [[[1e6, 1e-6, 1]]] + [[[0, 0, 1e4]]],
        lambda x: np.where(np.arange(ROUNDS)[:, None, None] == 0, [np.inf, 2e19, np.nan], x),
    ],
    ids=["plain", "any scale", "outliers"],
)
def test_it_learns_a_product_quickly_from_candidates_that_never_repeat(spoil):
    assert late_regret(play(spoil(CONTEXTS))[1]) < 0.01  # random play has 0.14


def test_a_flag_that_was_never_played_is_tried_even_without_noise():
    rows, costs = np.tile(np.eye(3), (ROUNDS, 2, 1)), np.tile([0.2, 0.9, 0.0], (ROUNDS, 2))
    masks = np.tile([True, True, False], (ROUNDS, 2)) | (np.arange(ROUNDS) >= 200)[:, None]
    trace = play(rows, costs, masks=masks)[1]
    assert trace.losses[100:200].mean() < 0.25
    assert trace.losses[220:].mean() < 0.05


def test_permuting_the_candidates_permutes_the_probabilities():
    order = np.array([3, 0, 5, 1, 4, 2])
    chances = BANDIT.act(trained(), KEY, ROWS).probabilities
    assert len(np.unique(chances)) == COUNT
    assert_close(BANDIT.act(trained(), KEY, ROWS[order]).probabilities, chances[order])


def test_padding_and_masked_rows_change_nothing():
    state, decision = trained(), BANDIT.act(trained(), KEY, ROWS)
    assert_close(quick_jit(BANDIT.act)(state, KEY, ROWS), decision)  # under jit nothing is padded
    longer = np.concatenate([ROWS, np.full((2, 3), np.nan), np.full((2, 3), -1e30), -ROWS])
    masked = BANDIT.act(state, KEY, longer, np.arange(len(longer)) < COUNT)
    assert_same(masked.probabilities, np.pad(decision.probabilities, (0, 10)))
    learnt = BANDIT.update(state, ROWS, decision, 0.3)[0]
    assert_same(BANDIT.update(state, longer, masked, 0.3)[0], learnt)


def test_arms_are_drawn_with_the_reported_probabilities():
    bandit, state = BANDIT.replace(exploration=EpsilonGreedy(0.5)), trained()
    mask, keys = np.arange(COUNT) != 2, jax.random.split(KEY, 20_000)
    decisions = quick_jit(jax.vmap(lambda key: bandit.act(state, key, ROWS, mask)))(keys)
    shares = np.bincount(decisions.arm, minlength=COUNT) / len(keys)
    np.testing.assert_allclose(shares, decisions.probabilities[0], atol=0.012)
    assert_close(np.sort(decisions.probabilities[0]), np.array([0, 0.1, 0.1, 0.1, 0.1, 0.6]))


def test_costs_of_arms_not_played_change_nothing():
    state, trace = play()
    assert_same(play(costs=np.where(trace.actions, COSTS, np.nan)), (state, trace))


def test_counts_share_compilations_and_one_state():
    def one_round(state, count):
        rows = jax.device_put(CONTEXTS.reshape(-1, 3)[:count].astype(jax.numpy.result_type(float)))
        decision = BANDIT.act(state, KEY, rows, mask=jax.device_put(np.ones(count, bool)))
        assert BANDIT.predict(state, rows).shape == decision.probabilities.shape == (count,)
        return BANDIT.update(state, rows, decision, 0.5)[0]

    state = one_round(trained(), COUNT)
    with compilations() as names:
        for count in range(1, 33):
            state = one_round(state, count)
    assert names == []
    assert jax.tree.map(np.shape, state.booster.learners) == jax.tree.map(
        np.shape, BANDIT.init(KEY, np.zeros((1000, 3))).booster.learners
    )


@pytest.mark.slow
def test_a_log_with_no_probabilities_gives_a_policy_that_evaluation_recognises():
    arms = np.random.default_rng(1).integers(COUNT, size=ROUNDS)
    state, _ = BANDIT.warm_start(start(), CONTEXTS, arms, COSTS[np.arange(ROUNDS), arms])
    contexts, costs = offers(1)
    trace = play(contexts, costs, state, weights=np.zeros(ROUNDS))[1]
    assert late_regret(trace, costs) < 0.01
    log = arms, costs[np.arange(ROUNDS), arms], np.full(ROUNDS, 1 / COUNT)
    estimate = BANDIT.evaluate(state, contexts, *log).doubly_robust
    assert estimate.lower < trace.losses.mean() < estimate.upper < 0.45


@pytest.mark.slow
def test_mini_batch_rounds_learn_as_well():
    assert late_regret(play(batch_size=20)[1]) < 0.01


def test_saving_and_going_on(tmp_path):
    jboost.save(tmp_path / "bandit", BANDIT, trained())
    bandit, state = jboost.load(tmp_path / "bandit")
    assert_same(jboost.run(bandit, state, CONTEXTS, COSTS, key=KEY), play(state=trained()))


@pytest.mark.parametrize(
    ("rows", "message"),
    [(np.zeros((0, 3)), "at least one candidate"), (np.zeros((4, 2)), r"shape \(any, 3\)")],
)
def test_bad_rows_are_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        BANDIT.act(trained(), KEY, rows)
    with pytest.raises(ValueError, match=message):
        BANDIT.update(trained(), rows, BANDIT.act(trained(), KEY, ROWS), 0.5)


def test_bad_feedback_and_settings_are_refused():
    decision = BANDIT.act(trained(), KEY, ROWS)
    with pytest.raises(ValueError, match=r"decision\.probabilities must have shape"):
        BANDIT.update(trained(), ROWS[:4], decision, 0.5)
    with pytest.raises(ValueError, match="decision must be one from act"):
        BANDIT.update(trained(), ROWS, Decision(COUNT, *decision[1:]), 0.5)
    with pytest.raises(ValueError, match="cost_range"):
        BANDIT.update(trained(), ROWS, decision, 1.5)
    with pytest.raises(ValueError, match=r"\(candidates, features\)"):
        BANDIT.init(KEY, ROWS[0])
    with pytest.raises(ValueError, match="paper's scheme"):
        BANDIT.replace(exploration="paper")
