"""`MemoryBooster`: its round, its drivers, and the problems that it is for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from benchmarks.accuracy import consequences
from jboost import learners, losses, sets

KEY, ROWS = jax.random.key(0), 41
CONTEXTS = np.random.default_rng(0).normal(size=(ROWS, 2)).astype(np.float32)
TARGETS = CONTEXTS @ [0.5, 0.2] + 1
SHARES = np.array([0.2, 0.3, 0.5])


class Blend(losses.Loss):
    """The last three actions should add up to the target."""

    hessian_bound = 1.0

    def __call__(self, actions, target):
        return (jnp.asarray(SHARES, float) @ actions - target) ** 2


class Tally(learners.WeakLearner):
    """Plays a function of the context, and adds up its gradients times the context."""

    def init(self, key, context, decision_set):
        return jnp.zeros_like(context)

    def predict(self, state, context, decision_set):
        return 1 + 0.01 * jnp.tanh(context[0])

    def update(self, state, context, gradient, decision_set):
        return state + gradient * context


def booster_with(learner):
    box = sets.Box(-1.0, 3.0)
    return jboost.MemoryBooster(box, Blend(), learner, 4, memory=3, delta=1e-4, kappa=5.0)


BOOSTER = booster_with(learners.Ridge())


def real_losses(actions):
    actions = np.r_[1, 1, actions]
    return (np.correlate(actions, SHARES) - TARGETS[: len(actions) - 2]) ** 2


def run(booster=BOOSTER, rows=slice(None), state=None, **options):
    state = booster.init(KEY, CONTEXTS[0]) if state is None else state
    return jboost.run(booster, state, CONTEXTS[rows], TARGETS[rows], **options)


def assert_close(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-3, 1e-4), found, expected)


def test_each_copy_is_charged_for_all_its_actions_at_the_mixes_before_it():
    state, _ = run(booster_with(Tally()))
    mix, expected = np.ones(ROWS), []
    for i in range(1, 5):
        errors = np.correlate(np.r_[1, 1, mix], SHARES) - TARGETS
        expected.append(2 * np.correlate(errors, SHARES[::-1]) @ CONTEXTS[:-2])
        mix += 2 / (i + 1) * (1 + 0.1 * np.tanh(CONTEXTS[:, 0]) - mix)
    np.testing.assert_allclose(state.learners.copies, expected, rtol=2e-3)


def test_a_memory_of_one_is_algorithm_1():
    parts = sets.Box(-1.0, 3.0), losses.Squared(), learners.Ridge(), 4
    assert_close(
        run(jboost.MemoryBooster(*parts, memory=1))[1], run(jboost.OnlineBooster(*parts))[1]
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch_size": 4},
        {"delay": 5},
        {"delay": 5, "batch_size": 4},
        {"weights": np.arange(ROWS) % 3},
    ],
)
def test_the_loss_is_that_of_the_actions_played(options):
    _, trace = run(**options)
    assert_close(trace.losses, real_losses(trace.actions))
    assert np.ptp(trace.actions) > 0.3


@pytest.mark.parametrize("delay", [0, pytest.param(5, marks=pytest.mark.slow)])
def test_padding_and_pauses_leave_no_trace(delay):
    whole = run(delay=delay, waiting=jboost.Waiting())
    staged = jax.jit(lambda: run(delay=delay, waiting=jboost.Waiting()))()  # 41 rows are padded
    assert_close(staged[:2], whole[:2])
    state, _, waiting = run(rows=slice(20), delay=delay, waiting=jboost.Waiting())
    assert_close(run(rows=slice(20, None), state=state, delay=delay, waiting=waiting)[0], whole[0])


def test_a_saved_booster_goes_on_where_it_was(tmp_path):
    jboost.save(tmp_path / "model", BOOSTER, run(rows=slice(20))[0])
    booster, state = jboost.load(tmp_path / "model", loss=Blend())
    _, trace = run(booster, slice(20, None), state)
    np.testing.assert_array_equal(trace.losses, run()[1].losses[20:])
    assert_close(booster.predict(state, CONTEXTS[20]), trace.actions[0])


def test_comparators_are_scored_on_their_own_last_actions():
    comparators = {"first": lambda context: context[0], "two": 2.0}
    result = jboost.simulate(BOOSTER, (CONTEXTS, TARGETS), comparators=comparators)
    ours = result.trace.losses.values.ravel()
    assert_close(ours, run()[1].losses)
    theirs = min(real_losses(each).sum() for each in (CONTEXTS[:, 0], np.full(ROWS, 2.0)))
    assert_close(result.regret().values.ravel()[-1], ours.sum() - theirs)
    best = min(real_losses(w * CONTEXTS[:, 0] + 2 - 2 * w).sum() for w in np.linspace(0, 1, 999))
    assert_close(result.regret(hull=True).values.ravel()[-1], ours.sum() - best)


@pytest.mark.slow
def test_a_run_has_a_gradient():
    def total(rate):
        return run(booster_with(learners.Ridge(rate)))[1].losses.sum()

    slope = (total(0.31) - total(0.29)) / 0.02
    np.testing.assert_allclose(jax.grad(total)(0.3), slope, rtol=0.05)


def test_bad_settings_and_states_are_refused():
    with pytest.raises(ValueError, match="memory must be at least 1"):
        BOOSTER.replace(memory=0)
    with pytest.raises(ValueError, match="it has a memory of 3"):
        BOOSTER.replace(memory=2).predict(BOOSTER.init(KEY, CONTEXTS[0]), CONTEXTS[0])
    with pytest.raises(ValueError, match="target must be finite"):
        BOOSTER.update(BOOSTER.init(KEY, CONTEXTS[0]), CONTEXTS[0], np.nan)


@pytest.mark.slow
def test_control_is_no_worse_than_lqr_and_uses_what_can_be_foreseen():
    for name, most in ("Independent", 1.023), ("Correlated", 0.67), ("Nonlinear", 0.55):
        plain, ours = consequences.control(name, seed=100, num_learners=64)
        assert ours < most * plain, name


@pytest.mark.slow
def test_it_switches_only_where_that_pays():
    for fee, least_gain in (0.3, 0.024), (0.6, 0.095):
        greedy, ours = consequences.switching(fee, seed=7, num_learners=32)
        assert ours < greedy - least_gain
