"""`run`: what it computes, mini-batches, chunks, interrupts and bad input."""

import contextlib
import functools
import importlib
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import losses, sets
from tests.drivers import cases as drivers
from tests.drivers.cases import ROWS, assert_close, assert_same, compilations

run_module = importlib.import_module("jboost.run._chunked")
BOOSTER = drivers.booster()
CONTEXTS, TARGETS = drivers.regression()


@pytest.fixture(scope="module")
def state():
    return drivers.start(BOOSTER)


@pytest.fixture(scope="module")
def whole(state):
    return jboost.run(BOOSTER, state, CONTEXTS, TARGETS)


def test_run_is_predict_then_update(state, whole):
    actions = []
    for context, target in zip(CONTEXTS, TARGETS, strict=True):
        actions.append(BOOSTER.predict(state, context))
        state, _ = BOOSTER.update(state, context, target)
    actions = np.array(actions)
    assert_close(whole, (state, jboost.Trace(actions, (actions - TARGETS) ** 2, False)))


def test_weight_zero_plays_without_learning_and_weight_one_is_unweighted(state, whole):
    after, trace = jboost.run(BOOSTER, state, CONTEXTS, TARGETS, weights=np.zeros(ROWS))
    assert_same(after, state)
    assert_close(trace.actions[-1], BOOSTER.predict(state, CONTEXTS[-1]))
    assert_same(jboost.run(BOOSTER, state, CONTEXTS, TARGETS, weights=np.ones(ROWS)), whole)


def test_a_mini_batch_is_played_with_one_state_and_the_last_may_be_short(state):
    after, trace = jboost.run(BOOSTER, state, CONTEXTS, TARGETS, batch_size=20)
    for start in range(0, ROWS, 20):
        rows = slice(start, start + 20)
        expected = [BOOSTER.predict(state, context) for context in CONTEXTS[rows]]
        assert_close(trace.actions[rows], np.array(expected))
        state, _ = BOOSTER.update_batch(state, CONTEXTS[rows], TARGETS[rows])
    assert_close(after, state)


def test_a_chunk_never_splits_a_mini_batch(state, monkeypatch):
    with interrupt_at_call(monkeypatch, 1), pytest.raises(jboost.RunInterrupted) as caught:
        jboost.run(BOOSTER, state, CONTEXTS, TARGETS, batch_size=20, chunk_size=30)
    assert caught.value.num_rows == 40
    assert_close(
        jboost.run(BOOSTER, state, CONTEXTS, TARGETS, batch_size=20, chunk_size=41),
        jboost.run(BOOSTER, state, CONTEXTS, TARGETS, batch_size=20),
    )


def test_chunks_change_nothing_and_streams_of_any_length_share_one_compilation(state, whole):
    jboost.run(BOOSTER, state, CONTEXTS[:10], TARGETS[:10], chunk_size=10)
    with compilations() as compiled:
        chunked = jboost.run(BOOSTER, state, CONTEXTS, TARGETS, chunk_size=10)
        _, one_row = jboost.run(BOOSTER, state, CONTEXTS[:1], TARGETS[:1], chunk_size=10)
    assert not compiled
    assert_same(chunked, whole)
    assert_same(one_row.actions, whole[1].actions[:1])


def test_no_length_compiles_again_with_nothing_set(state, whole):
    contexts, targets = jax.device_put(drivers.regression(rows=9000))
    with compilations() as compiled:
        jboost.run(BOOSTER, state, CONTEXTS[:3], TARGETS[:3])
        assert len(jboost.run(BOOSTER, state, contexts, targets)[1].losses) == 9000
    assert not compiled


def test_a_mini_batch_longer_than_the_stream_takes_the_memory_of_the_stream(state):
    def arrays(batch_size):
        run = functools.partial(jboost.run, batch_size=batch_size)
        program = jax.jit(run).lower(BOOSTER, state, CONTEXTS, TARGETS).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert arrays(10**6) < 10**5
    after, _ = jboost.run(BOOSTER, state, CONTEXTS, TARGETS, batch_size=10**10, chunk_size=10**11)
    assert_close(after, BOOSTER.update_batch(state, CONTEXTS, TARGETS)[0])


def watch(algorithm, state, context, target):
    return {"error": algorithm.predict(state, context) - target, "context": context}


@pytest.mark.parametrize("options", [{}, {"batch_size": 20, "delay": 3}])
def test_records_are_taken_with_the_state_that_plays_the_row(state, options):
    run = functools.partial(jboost.run, record=watch, chunk_size=10, **options)
    for play in run, jax.jit(run):
        trace = play(BOOSTER, state, CONTEXTS, TARGETS)[1]
        actions, _, _ = trace
        assert isinstance(trace, jboost.Trace)
        assert_close(trace.records, {"error": actions - TARGETS, "context": CONTEXTS})
    assert_same(pickle.loads(pickle.dumps(trace))._replace(losses=0).records, trace.records)


def test_a_trace_has_no_records_unless_they_are_asked_for(whole):
    assert whole[1].records is None and type(whole[1]) is jboost.Trace


def test_a_long_run_is_chunked_by_default(state, monkeypatch):
    monkeypatch.setattr(run_module, "_MOST_ROWS", 10)
    with interrupt_at_call(monkeypatch, 4), pytest.raises(jboost.RunInterrupted) as caught:
        jboost.run(BOOSTER, state, CONTEXTS, TARGETS)
    assert caught.value.num_rows == 40


@contextlib.contextmanager
def interrupt_at_call(monkeypatch, number):
    scan, calls = run_module._play_chunk, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == number + 1:
            raise KeyboardInterrupt
        return scan(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(run_module, "_play_chunk", interrupted)
        yield


@pytest.mark.parametrize("finished", [0, 3])
def test_an_interrupt_hands_back_the_finished_chunks(state, whole, monkeypatch, finished):
    with interrupt_at_call(monkeypatch, finished), pytest.raises(KeyboardInterrupt) as caught:
        jboost.run(BOOSTER, state, CONTEXTS, TARGETS, chunk_size=10)
    stop, done = caught.value, 10 * finished
    assert stop.num_rows == done
    assert_same(stop.trace.losses, np.asarray(whole[1].losses)[:done])
    resumed, _ = jboost.run(BOOSTER, stop.state, CONTEXTS[done:], TARGETS[done:], chunk_size=10)
    assert_same(resumed, whole[0])


def test_the_progress_bar_counts_rows_and_names_its_extra(state, capsys, monkeypatch):
    jboost.run(BOOSTER, state, CONTEXTS, TARGETS, chunk_size=10, progress=True)
    assert f"{ROWS}/{ROWS}" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"jboost\[progress\]"):
        jboost.run(BOOSTER, state, CONTEXTS, TARGETS, progress=True)


def test_zero_rows_and_one_row(state, whole):
    after, trace = jboost.run(BOOSTER, state, [], [])
    assert_same(after, state)
    assert trace.actions.shape == trace.losses.shape == (0,)
    _, trace = jboost.run(BOOSTER, state, CONTEXTS[:1], TARGETS[:1])
    assert_close(trace.losses, whole[1].losses[:1])


def test_a_column_of_targets_is_not_broadcast(state, whole):
    assert_same(jboost.run(BOOSTER, state, CONTEXTS, TARGETS[:, None]), whole)


def test_targets_may_be_a_pytree(state):
    loss = losses.Custom(lambda action, target: target["scale"] * action)
    booster = jboost.OnlineBooster(sets.Box(-2.0, 2.0), loss, drivers.Descent(), 4)
    _, trace = jboost.run(booster, state, CONTEXTS, {"scale": TARGETS}, chunk_size=10)
    assert_close(trace.losses, TARGETS * np.asarray(trace.actions))


@pytest.mark.parametrize("chunk_size", [None, 10])
@pytest.mark.parametrize(("row", "bad"), [(23, np.nan), (ROWS - 1, np.inf)])
def test_a_bad_target_raises_naming_its_row(state, chunk_size, row, bad):
    targets = np.where(np.arange(ROWS) == row, bad, TARGETS)
    with pytest.raises(ValueError, match=f"target must be finite.*row {row} "):
        jboost.run(BOOSTER, state, CONTEXTS, targets, chunk_size=chunk_size)


def test_under_jit_a_bad_target_is_skipped_and_flagged(state):
    is_bad = np.arange(ROWS) == 23
    targets = np.where(is_bad, np.nan, TARGETS)
    # Nothing is an argument here, so only the results show that the call is traced.
    after, trace = jax.jit(lambda: jboost.run(BOOSTER, state, CONTEXTS, targets, chunk_size=10))()
    assert_same(trace.skipped, is_bad)
    assert_close(after, jboost.run(BOOSTER, state, CONTEXTS, TARGETS, weights=~is_bad)[0])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"targets": TARGETS[:-1]}, ValueError, "lengths differ"),
        ({"targets": np.ones((ROWS, 2))}, ValueError, "target must have the action's shape"),
        ({"contexts": np.ones((ROWS, 3))}, ValueError, "contexts must have shape"),
        ({"contexts": [["a", "b"]] * ROWS}, TypeError, "contexts must be real numbers"),
        ({"weights": np.ones(3)}, ValueError, "weights must have shape"),
        ({"weights": -np.ones(ROWS)}, ValueError, "weight must be .* row 0"),
        ({"masks": np.ones(ROWS)}, TypeError, "takes no masks"),
        ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
        ({"chunk_size": 2.5}, TypeError, "chunk_size must be an integer"),
        ({"record": "errors"}, TypeError, "record must be a function"),
        ({"first_row": -1}, ValueError, "first_row must be at least 0"),
        ({"state": None}, TypeError, "state must come from init"),
        ({"algorithm": drivers.Descent()}, TypeError, "algorithm must be an OnlineBooster"),
    ],
)
def test_bad_arguments_are_named(state, change, error, message):
    arguments = {"algorithm": BOOSTER, "state": state, "contexts": CONTEXTS, "targets": TARGETS}
    with pytest.raises(error, match=message):
        jboost.run(**arguments | change)


def test_a_sweep_of_any_real_setting_compiles_once(state):
    def run(value):
        booster = jboost.OnlineBooster(
            sets.Box(-value, 1 + value),
            losses.Pinball(value),
            drivers.Descent(float(value)),
            num_learners=4,
            gamma=value,
            step_sizes=value,
            delta=value,
            kappa=value,
        )
        return float(np.sum(np.asarray(jboost.run(booster, state, CONTEXTS, TARGETS)[1].losses)))

    totals = {run(0.1)}
    with compilations() as compiled:
        totals |= {run(0.2), run(np.float32(0.3)), run(np.float64(0.4))}
    assert not compiled
    assert len(totals) == 4


@pytest.mark.filterwarnings("error")
def test_a_state_may_hold_python_numbers_keys_and_one_array_twice():
    class Odd(drivers.RunningMean):
        def init(self, key, context):
            twice = jnp.zeros(2)
            return 0, 0.0, key, twice, twice

        def update(self, state, context, target):
            learnt, info = super().update(state, context, target)
            return (*learnt, *state[2:]), info

    first = drivers.start(Odd())
    after, _ = jboost.run(Odd(), first, CONTEXTS, TARGETS, chunk_size=10)
    assert_close(after[:2], (TARGETS.sum(), ROWS))
    assert_same(after[3:], first[3:])


def test_a_baseline_with_only_the_three_methods_is_kept_from_padding_and_bad_rows():
    baseline, is_bad = drivers.RunningMean(), np.arange(ROWS) == 23
    first = drivers.start(baseline)
    (total, count), trace = jboost.run(baseline, first, CONTEXTS, TARGETS, chunk_size=10)
    assert_close((total, count), (TARGETS.sum(), ROWS))
    assert_close(trace.actions[1:], TARGETS.cumsum()[:-1] / np.arange(2, ROWS + 1))

    targets = np.where(is_bad, np.nan, TARGETS)
    with pytest.raises(ValueError, match="target must be finite; row 23 "):
        jboost.run(baseline, first, CONTEXTS, targets, chunk_size=10)
    after, trace = jax.jit(lambda: jboost.run(baseline, first, CONTEXTS, targets, batch_size=20))()
    assert_close(after, (np.nansum(targets), ROWS - 1))
    assert_close(trace.actions[20:40], TARGETS[:20].sum() / 21)
    assert_same(trace.skipped, is_bad)
