"""The contextual bandit: what it learns, and what a deployment throws at it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost.bandit import Decision, EpsilonGreedy, InverseGap, PaperScheme
from tests.drivers.cases import Descent, arm_costs, assert_close, assert_same, quick_jit, start

KEY = jax.random.key(1)
ROWS = 600
CONTEXTS, COSTS = arm_costs(rows=ROWS)
SMALL = jboost.ContextualBandit(3, learner=Descent(), num_learners=4, gamma=0.5)
PAPER = SMALL.replace(exploration=PaperScheme(0.5))
DEFAULT = jboost.ContextualBandit(num_arms=3)
DECISION = Decision(1, np.array([0.2, 0.5, 0.3]), np.array([0.0, 1.0, 0.0]), 6.0)
both_schemes = pytest.mark.parametrize("bandit", [SMALL, PAPER], ids=["inverse gap", "paper"])


def play(bandit, contexts=CONTEXTS, costs=COSTS, state=None, **options):
    state = start(bandit) if state is None else state
    costs = np.asarray(costs, float)
    return jboost.run(bandit, state, contexts, costs, key=KEY, chunk_size=ROWS, **options)


@functools.cache
def trained(bandit):
    return play(bandit)[0]


@functools.cache
def jitted(name):
    return quick_jit(getattr(jboost.ContextualBandit, name))


def uniform_log():
    arms = np.random.default_rng(1).integers(3, size=ROWS)
    return arms, COSTS[np.arange(ROWS), arms], np.full(ROWS, 1 / 3)


@pytest.mark.slow
def test_the_default_learns_what_no_linear_model_can():
    contexts = np.random.default_rng(0).uniform(-1, 1, (ROWS, 2))
    costs = 1 - np.eye(3)[(contexts.prod(axis=1) > 0).astype(int)]
    trace = play(DEFAULT, contexts, costs)[1]
    assert trace.losses[300:].mean() < 0.15


@pytest.mark.slow
def test_it_finds_a_small_gap_in_noise_and_follows_a_change():
    rng = np.random.default_rng(0)
    means = np.repeat([[0.95, 0.85, 0.95], [0.95, 0.85, 0.6]], 3000, axis=0)
    arms = play(DEFAULT, rng.normal(size=(6000, 2)), rng.random(means.shape) < means)[1].arms
    assert np.mean(arms[1500:3000] == 1) > 0.6
    assert np.mean(arms[5000:] == 2) > 0.8


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x * 1e6,
        lambda x: x * 1e-6,
        lambda x: np.where(np.arange(ROWS)[:, None] == 0, [np.inf, 2e19], x),
        lambda x: np.where(np.arange(ROWS)[:, None] % 50 == 7, np.nan, x),
    ],
    ids=["huge", "tiny", "outliers", "missing"],
)
def test_raw_contexts(spoil):
    state, trace = play(DEFAULT, spoil(CONTEXTS))
    assert trace.losses[300:].mean() < play(DEFAULT)[1].losses[300:].mean() + 0.05
    assert np.isfinite(state.baseline.regressions.covariances).all()


def test_constant_contexts_give_the_best_arm():
    trace = play(DEFAULT, 0 * CONTEXTS, np.tile([0.6, 0.9, 0.5], (ROWS, 1)))[1]
    assert np.mean(trace.arms[300:] == 2) > 0.95


def test_wide_contexts_keep_the_baseline_small():
    state = jax.eval_shape(SMALL.init, KEY, np.zeros((10, 100)))
    after = jax.eval_shape(SMALL.update, state, np.zeros((10, 100)), DECISION, 0.5)[0]
    assert after.baseline.regressions.covariances.shape == (3, 65, 65)


@both_schemes
def test_costs_of_arms_not_played_change_nothing(bandit):
    state, trace = play(bandit)
    hidden = np.where(np.asarray(trace.actions) > 0, COSTS, np.nan)
    assert_same(play(bandit, costs=hidden), (state, trace))


@pytest.mark.parametrize(
    "exploration", [InverseGap(0.1), EpsilonGreedy(0.3), PaperScheme(0.5)], ids=type
)
def test_arms_are_drawn_with_the_reported_probabilities(exploration):
    bandit = SMALL.replace(exploration=exploration)
    state = trained(PAPER if isinstance(exploration, PaperScheme) else SMALL)
    act = jax.vmap(lambda key, mask: bandit.act(state, key, CONTEXTS[0], mask), (0, None))
    act, keys = quick_jit(act), jax.random.split(KEY, 20_000)
    for mask in np.array([[1, 1, 1], [1, 0, 1], [0, 0, 1]]):
        decisions = act(keys, mask)
        chances, counts = decisions.probabilities[0], np.bincount(decisions.arm, minlength=3)
        np.testing.assert_allclose(counts / len(keys), chances, atol=0.012)
        assert_same((chances > 0, counts > 0), (mask > 0, mask > 0))
        assert_same(decisions.action, np.eye(3)[decisions.arm])


def test_the_rules_follow_their_formulas():
    estimates, allowed = jnp.array([0.0, 0.2, 0.2, 0.7]), jnp.array([False, True, True, True])
    worst = 1 / (3 + 2 * 3 * 10 * 0.5)
    expected = np.array([0, (1 - worst) / 2, (1 - worst) / 2, worst])
    assert_close(InverseGap(2.0).probabilities(estimates, allowed, 99.0), expected)
    expected = np.array([0, 0.45, 0.45, 0.1])
    assert_close(EpsilonGreedy(0.3).probabilities(estimates, allowed, 99.0), expected)


@pytest.mark.parametrize("mask", [[0, 0, 0], [1, np.nan, 1], [0.5, 1, 1]], ids=str)
def test_a_bad_mask(mask):
    state, mask = trained(SMALL), np.array(mask, float)
    with pytest.raises(ValueError, match="mask must be"):
        SMALL.act(state, KEY, CONTEXTS[0], mask)
    decision = jitted("act")(SMALL, state, KEY, CONTEXTS[0], mask)
    after, info = jitted("update")(SMALL, state, CONTEXTS[0], decision, 0.5, 1.0)
    assert decision.arm == -1
    assert info.skipped
    assert_same(after, state)


@both_schemes
@pytest.mark.parametrize(
    ("changes", "cost", "weight", "message"),
    [
        *(({}, cost, 1.0, "cost_range") for cost in (np.nan, np.inf, -0.1, 1.1)),
        *(({}, 0.5, weight, "weight") for weight in (np.nan, -1.0)),
        *(({"arm": arm}, 0.5, 1.0, "decision") for arm in (-1, 3)),
        *(
            ({"probabilities": np.array([0.5, chance, 0.5])}, 0.5, 1.0, "decision")
            for chance in (0, 1.5, np.nan)
        ),
    ],
)
def test_bad_feedback_is_refused_or_skipped(bandit, changes, cost, weight, message):
    arguments = trained(bandit), CONTEXTS[0], DECISION._replace(**changes), cost, weight
    with pytest.raises(ValueError, match=message):
        bandit.update(*arguments)
    after, info = jitted("update")(bandit, *arguments)
    assert info.skipped
    assert info.loss == 0
    assert_same(after, trained(bandit))


@pytest.mark.parametrize("bandit", [DEFAULT, PAPER], ids=["inverse gap", "paper"])
def test_weight_0_changes_nothing(bandit):
    for state in start(bandit), trained(bandit):
        assert_same(play(bandit, state=state, weights=np.zeros(ROWS))[0], state)


def test_a_cost_range_only_changes_the_units():
    bandit = SMALL.replace(cost_range=(-8, 8))
    state, trace = play(bandit, costs=16 * COSTS - 8)
    assert_same(state.replace(units=None), trained(SMALL).replace(units=None))
    assert_same(trace.arms, play(SMALL)[1].arms)
    expected = 16 * SMALL.predict(trained(SMALL), CONTEXTS[0]) - 8
    assert_close(bandit.predict(state, CONTEXTS[0]), expected)
    assert_close(bandit.replace(cost_range=(-99, 8)).predict(state, CONTEXTS[0]), expected)
    with pytest.raises(ValueError, match=r"cost_range \[0.0, 1.0\]; row 0"):
        play(SMALL, costs=COSTS - 2)


def test_feedback_that_is_late_out_of_order_or_lost():
    state, rng, costs = start(SMALL), np.random.default_rng(0), []
    keys = list(jax.random.split(KEY, ROWS))
    for rows in np.arange(ROWS).reshape(-1, 30):
        decisions = {row: SMALL.act(state, keys[row], CONTEXTS[row]) for row in rows}
        costs += [COSTS[row, int(decision.arm)] for row, decision in decisions.items()]
        for row in rng.permutation(rows)[:20]:
            stored = Decision(*(field.tolist() for field in decisions[row]))
            state, _ = SMALL.update(state, CONTEXTS[row], stored, costs[row])
    assert state.rounds == 400
    assert np.mean(costs[300:]) < 0.25


def test_the_papers_scheme_divides_a_logged_cost_by_its_own_probability():
    printed = PAPER.replace(exploration=PaperScheme(0.5, "printed"))

    def learn(costs, probabilities):
        return printed.warm_start(start(printed), CONTEXTS[:2], [0, 2], costs, probabilities)[0]

    state = learn([0.5, 1.0], [0.25, 1.0])
    assert_same(learn([1.0, 0.5], [0.5, 0.5]), state)
    swapped = learn([0.5, 1.0], [1.0, 0.25])
    assert not np.allclose(swapped.booster.learners.copies, state.booster.learners.copies)


def test_only_the_papers_scheme_needs_a_logs_probabilities():
    arms, costs, probabilities = uniform_log()
    expected = SMALL.warm_start(start(SMALL), CONTEXTS, arms, costs, probabilities)
    assert_same(SMALL.warm_start(start(SMALL), CONTEXTS, arms, costs), expected)
    with pytest.raises(TypeError, match="probability"):
        PAPER.warm_start(start(PAPER), CONTEXTS, arms, costs)


def test_a_warm_start_on_its_own_log_repeats_the_run():
    state, trace = play(SMALL)
    log = trace.arms, trace.losses, trace.probabilities
    assert_close(SMALL.warm_start(start(SMALL), CONTEXTS, *log)[0], state, 1e-3)


def test_a_warm_start_gives_a_good_policy_that_evaluation_recognises():
    state, info = SMALL.warm_start(start(SMALL), CONTEXTS, *uniform_log())
    assert_close(info.estimates[0], SMALL.predict(start(SMALL), CONTEXTS[0]))
    contexts, costs = arm_costs(seed=1, rows=ROWS)
    truth = play(SMALL, contexts, costs, state, weights=np.zeros(ROWS))[1].losses.mean()
    assert truth < 0.35  # random play costs 2/3
    arms, _, probabilities = uniform_log()
    result = SMALL.evaluate(state, contexts, arms, costs[np.arange(ROWS), arms], probabilities)
    assert result.doubly_robust.lower < truth < result.doubly_robust.upper < 0.45


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        *((0, arm, "arms") for arm in (-1, 3, 0.5)),
        *((1, cost, "cost") for cost in (np.nan, 2.0)),
        *((2, chance, "probabilities") for chance in (0, 1.5, np.nan)),
    ],
)
def test_a_bad_logged_row_is_refused_or_skipped(column, value, message):
    log, state, others = np.array(uniform_log()), start(SMALL), np.arange(ROWS) != 5
    expected = jitted("warm_start")(SMALL, state, CONTEXTS, *log, others)[0]
    log[column, 5] = value
    with pytest.raises(ValueError, match=f"{message}.*row 5"):
        SMALL.warm_start(state, CONTEXTS, *log)
    after, info = jitted("warm_start")(SMALL, state, CONTEXTS, *log, np.ones(ROWS, bool))
    assert_same((after, info.skipped), (expected, ~others))


def test_an_empty_log_and_wrong_shapes():
    state = trained(SMALL)
    assert_same(SMALL.warm_start(state, [], [], [], [])[0], state)
    with pytest.raises(ValueError, match="lengths differ"):
        SMALL.warm_start(state, CONTEXTS[:2], [0, 1], [0.5], [1.0, 1.0])
    with pytest.raises(ValueError, match="cost must have shape"):
        SMALL.update(state, CONTEXTS[0], DECISION, COSTS[0])
    with pytest.raises(ValueError, match="costs must have shape"):
        play(SMALL, costs=COSTS[:, :2])
    with pytest.raises(ValueError, match="mask must have shape"):
        SMALL.act(state, KEY, CONTEXTS[0], [True])


def test_learning_goes_on_when_the_counter_is_full():
    state, trace = play(DEFAULT, state=start(DEFAULT).replace(rounds=jnp.full((), 2.0**24, float)))
    assert state.rounds == 2**24
    assert trace.losses[300:].mean() < 0.25


def test_settings_can_be_swept_under_jit_and_vmap():
    masks = np.tile([True, True, False], (40, 1))

    def arms(greed):
        bandit = SMALL.replace(exploration=InverseGap(greed))
        rows = CONTEXTS[:40], COSTS[:40]
        return jboost.run(bandit, start(bandit), *rows, key=KEY, masks=masks)[1]

    trace = quick_jit(jax.vmap(arms))(jnp.array([1e-6, 30.0]))
    np.testing.assert_allclose(trace.probabilities[0], masks / 2, atol=1e-4)
    assert trace.probabilities[1].max() > 0.95
    assert trace.arms.max() == 1


@pytest.mark.slow
def test_saving_and_going_on(tmp_path):
    jboost.save(tmp_path / "bandit", DEFAULT, trained(DEFAULT))
    bandit, state = jboost.load(tmp_path / "bandit")
    assert_same(play(bandit, state=state), play(DEFAULT, state=trained(DEFAULT)))


@both_schemes
def test_a_round_keeps_the_states_types_in_float64(x64, bandit):
    state = jax.eval_shape(start, bandit)
    after = jax.eval_shape(bandit.update, state, CONTEXTS[0], DECISION, 0.5)[0]
    assert jax.tree.leaves(after) == jax.tree.leaves(state)


@pytest.mark.parametrize(
    "setting",
    [
        {"num_arms": 0},
        {"num_arms": 2.5},
        {"exploration": "greedy"},
        {"exploration": 0.1},
        {"cost_range": (1, 1)},
        {"cost_range": (0, np.inf)},
        {"cost_range": 1.0},
        {"learner": "trees"},
        {"num_learners": 0},
        {"gamma": 1.5},
        {"baseline": "no"},
    ],
    ids=str,
)
def test_bad_settings_are_refused(setting):
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        SMALL.replace(**setting)
