"""Inputs and JAX modes that once broke `run`, `simulate` or the checks that every call shares."""

import multiprocessing
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jboost
from jboost import sets
from jboost._core import checks, memory
from tests.drivers import cases as drivers
from tests.drivers.cases import ROWS, assert_close, assert_same

BOOSTER, BASELINE = drivers.booster(), drivers.RunningMean()
CONTEXTS, TARGETS = drivers.regression()
GAP = np.arange(ROWS) == 7


def test_large_integer_targets_are_learnt_as_floats_are():
    booster = BOOSTER.replace(decision_set=sets.Box(3e9, 4e9))
    state, targets = drivers.start(booster), np.int64(3.5e9 + 1e8 * TARGETS)
    expected = jboost.run(booster, state, CONTEXTS, targets.astype(float))[1].losses
    assert_close(jboost.run(booster, state, CONTEXTS, targets)[1].losses, expected)
    first = [booster.update(state, CONTEXTS[0], kind(targets[0]))[1].loss for kind in (int, float)]
    assert first[0] == first[1] > 0
    result = jboost.simulate(BASELINE, (CONTEXTS, targets), keep_states=True)
    assert_close(result.state()[0], targets.sum())
    assert checks.arrays("labels", np.arange(3)).dtype.kind == "i"


@pytest.mark.parametrize(
    "targets",
    [
        np.ma.array(TARGETS, mask=GAP),
        np.ma.array(np.arange(ROWS), mask=GAP),
        list(np.ma.array(TARGETS, mask=GAP)),
        pd.Series(range(ROWS), dtype="Int64").mask(GAP),
        pd.Series(pd.to_timedelta(np.arange(ROWS), "s")).mask(GAP),
        np.array([np.timedelta64("NaT" if gap else 1, "s") for gap in GAP], object),
    ],
)
def test_a_masked_or_missing_target_is_refused_with_its_row(targets):
    with pytest.raises(ValueError, match="row 7 is not"):
        jboost.run(BOOSTER, drivers.start(BOOSTER), CONTEXTS, targets)


def test_a_masked_feature_is_missing():
    rows = np.ma.array([[1, 2], [3, 4]], mask=[[0, 1], [0, 0]])
    for given in rows, list(rows):
        assert_same(checks.floats("contexts", given), np.array([[1, np.nan], [3, 4]]))


class Jitter(jboost.Struct):
    """It keeps a random key in its state."""

    def init(self, key, context):
        return {"key": key}

    def predict(self, state, context):
        return jax.random.normal(jax.random.fold_in(state["key"], 0))

    def update(self, state, context, target):
        action = self.predict(state, context)
        info = types.SimpleNamespace(action=action, loss=(action - target) ** 2)
        return {"key": jax.random.fold_in(state["key"], 1)}, info


@pytest.mark.parametrize(("impl", "progress"), [("threefry2x32", True), ("rbg", False)])
def test_each_run_starts_from_its_own_seed_and_a_key_in_its_state_is_kept(impl, progress):
    with jax.default_prng_impl(impl):
        options = {"seeds": 2, "keep_states": True, "progress": progress}
        result = jboost.simulate(Jitter(), (CONTEXTS, TARGETS), **options)
        state, trace = jboost.run(Jitter(), drivers.start(Jitter(), 1), CONTEXTS, TARGETS)
    assert_close(result.trace.actions.values[1, 0], trace.actions)
    assert result.state(seed=1)["key"] == state["key"]


def test_the_drivers_work_in_jax_s_strict_modes():
    bandit, (contexts, costs) = drivers.Softmax(), jax.device_put(drivers.arm_costs())
    state, key = drivers.start(bandit), jax.random.key(0)
    masks = jax.device_put(np.ones((ROWS, 3), np.int32))
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard("disallow"),
        jax.debug_key_reuse(True),
    ):
        options = {"batch_size": 2, "delay": 3}
        _, trace = jboost.run(
            bandit, state, contexts, costs, key=key, masks=masks, chunk_size=20, **options
        )
        result = jboost.simulate(bandit, (contexts, costs), seeds=2, comparators=1, **options)
    assert_close(trace.losses, np.asarray(costs)[np.arange(ROWS), trace.arms])
    assert_close(result.comparator_loss.values[..., -1], np.sum(costs[:, 1]))


def _predict_in_child(state, connection):
    try:
        connection.send(str(BOOSTER.predict(state, CONTEXTS[0])))
    except RuntimeError as error:
        connection.send(str(error))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_use_spawn():
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=_predict_in_child, args=(drivers.start(BOOSTER), theirs))
    child.start()
    try:
        assert ours.poll(30) and "spawn" in ours.recv()
    finally:
        child.kill()
        child.join()


def test_the_memory_check_reads_the_device_that_will_be_used(monkeypatch):
    small = jax.devices()[1]
    monkeypatch.setattr(memory, "device_bytes", lambda device: 8 if device == small else 2**30)
    drivers.start(BOOSTER)
    with jax.default_device(small), pytest.raises(MemoryError):
        drivers.start(BOOSTER)
    with pytest.raises(MemoryError):
        memory.check_fits(lambda: jnp.zeros(9), "", inputs=jax.device_put(0, small))
    with pytest.raises(MemoryError):
        jboost.simulate(BASELINE, (CONTEXTS, TARGETS), devices=[small])
