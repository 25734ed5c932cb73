"""Late targets in `run` and `simulate`."""

import jax
import numpy as np
import pytest

import jboost
from tests.drivers import cases as drivers
from tests.drivers.cases import ROWS, assert_close, assert_same, compilations

BOOSTER, BASELINE, BANDIT = drivers.booster(), drivers.RunningMean(), drivers.Softmax()
CONTEXTS, TARGETS = drivers.regression()
COSTS = drivers.arm_costs()[1]
DELAY = 5


def run(algorithm=BOOSTER, targets=TARGETS, **options):
    options = {"delay": DELAY, "key": jax.random.key(1), "chunk_size": 13} | options
    return jboost.run(algorithm, drivers.start(algorithm), CONTEXTS, targets, **options)


def test_row_t_is_learnt_just_after_row_t_plus_delay_is_played():
    state, actions = drivers.start(BOOSTER), []
    for t in range(ROWS):
        actions.append(BOOSTER.predict(state, CONTEXTS[t]))
        if t >= DELAY:
            state, _ = BOOSTER.update(state, CONTEXTS[t - DELAY], TARGETS[t - DELAY])
    actions = np.array(actions)
    assert_close(run(), (state, jboost.Trace(actions, (actions - TARGETS) ** 2, False)))


@pytest.mark.parametrize(("algorithm", "targets"), [(BOOSTER, TARGETS), (BANDIT, COSTS)])
def test_no_action_depends_on_the_last_targets(algorithm, targets):
    changed = targets.copy()
    changed[20:] += 1
    before, after = (run(algorithm, rows)[1] for rows in (targets, changed))
    field = "probabilities" if algorithm is BANDIT else "actions"
    differs = np.asarray(getattr(before, field) != getattr(after, field)).reshape(ROWS, -1)
    assert differs.any(axis=1).argmax() == 20 + DELAY + 1


@pytest.mark.parametrize(("algorithm", "targets"), [(BOOSTER, TARGETS), (BANDIT, COSTS)])
def test_waiting_rows_carry_over_to_the_next_call_and_compile_nothing(algorithm, targets):
    whole = run(algorithm, targets)
    state, waiting, losses = drivers.start(algorithm), jboost.Waiting(), []
    options = {"delay": DELAY, "key": jax.random.key(1), "chunk_size": 13}
    with compilations() as compiled:
        for start, stop in [(0, 3), (3, 30), (30, ROWS)]:
            rows = CONTEXTS[start:stop], targets[start:stop]
            state, trace, waiting = jboost.run(
                algorithm, state, *rows, first_row=start, waiting=waiting, **options
            )
            losses.append(trace.losses)
    assert "jit(play_rounds)" not in compiled
    assert_same((state, np.concatenate(losses)), (whole[0], whole[1].losses))


def test_waiting_rows_are_saved_beside_the_state(tmp_path):
    booster = jboost.OnlineBooster(BOOSTER.decision_set, BOOSTER.loss, jboost.learners.Ridge(), 4)
    state, _, waiting = run(booster, waiting=jboost.Waiting())
    jboost.save(tmp_path / "run", booster, (state, waiting))
    assert_same(jboost.load(tmp_path / "run")[1], (state, waiting))


def test_mini_batches_learn_the_rows_that_are_due_and_no_delay_learns_the_rest():
    state, trace, waiting = run(BASELINE, batch_size=3, waiting=jboost.Waiting())
    learnt = np.maximum(np.arange(ROWS) // 3 * 3 - DELAY, 0)
    assert_close(trace.actions, np.append(0, TARGETS.cumsum())[learnt] / (learnt + 1))
    assert_close(state, (TARGETS[:-DELAY].sum(), ROWS - DELAY))
    state, _, waiting = jboost.run(BASELINE, state, CONTEXTS[:0], TARGETS[:0], waiting=waiting)
    assert_close(state, (TARGETS.sum(), ROWS))


def test_a_delay_longer_than_the_run_learns_nothing():
    assert_same(run(BASELINE, delay=10**12)[0], drivers.start(BASELINE))


def test_simulate_sweeps_the_delay_and_agrees_with_run():
    result = jboost.simulate(
        BASELINE,
        (CONTEXTS, TARGETS),
        settings={"delay": [0, DELAY]},
        num_points=5,
        keep_states=True,
    )
    for delay in 0, DELAY:
        state, trace = run(BASELINE, delay=delay)
        assert_close(result.trace.losses.select(seed=0, delay=delay, stream=0).values, trace.losses)
        assert_close(result.state(delay=delay), state)


def test_bad_rows_and_bad_arguments_are_named():
    with pytest.raises(ValueError, match=f"target must be finite.*row {ROWS - 1} "):
        run(targets=np.append(TARGETS[:-1], np.nan))
    with pytest.raises(ValueError, match="delay must be at least 0"):
        run(delay=-1)
    with pytest.raises(TypeError, match=r"waiting must be jboost\.Waiting"):
        run(waiting=True)
    with pytest.raises(ValueError, match="waiting holds rows of shapes"):
        run(BANDIT, COSTS, waiting=run(waiting=jboost.Waiting())[2])
