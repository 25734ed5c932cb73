"""A model that was learnt in float32 and is opened with x64 on."""

import pickle

import jax
import numpy as np
import pytest

import jboost
from jboost import learners, losses, optimizers, sets
from jboost.sklearn import OnlineRegressor

# Tenths, which float32 and float64 round differently, so that each lies on or beside a cut.
CONTEXTS = np.random.default_rng(0).integers(1, 10, (300, 1)) / 10
TARGETS = np.round(CONTEXTS[:, 0] * 10) % 2
BOX, SQUARED, KEY = sets.Box(0.0, 1.0), losses.Squared(), jax.random.key(0)


@pytest.fixture(params=["file", "pickle"])
def saved(request, tmp_path):
    """Saves now, and returns a call that loads."""

    def saved(*model):
        if request.param == "file":
            jboost.save(tmp_path / "model", *model)
            return lambda: jboost.load(tmp_path / "model")
        data = pickle.dumps(model if len(model) > 1 else model[0])
        return lambda: pickle.loads(data)

    with jax.enable_x64(False):
        yield saved


def test_a_booster_predicts_as_it_did_and_goes_on_learning(saved):
    booster = jboost.OnlineBooster(BOX, SQUARED, learners.RandomTrees(depth=4), 16)
    state, _ = jboost.run(booster, booster.init(KEY, CONTEXTS[0]), CONTEXTS, TARGETS)
    before, load = jboost.run(booster, state, CONTEXTS, TARGETS)[1].actions, saved(booster, state)
    with jax.enable_x64(True):
        booster, state = saved(*load())()  # it can be saved again
        after = jboost.run(booster, state, CONTEXTS, TARGETS)[1].actions
    assert after.dtype == np.float64
    np.testing.assert_allclose(after, before, atol=1e-4)


@pytest.mark.slow
def test_an_estimator_predicts_as_it_did_and_goes_on_learning(saved):
    model = OnlineRegressor(num_learners=16, random_state=0).fit(CONTEXTS, TARGETS)
    before, load = model.predict(CONTEXTS), saved(model)
    with jax.enable_x64(True):
        model = load()
        np.testing.assert_allclose(model.predict(CONTEXTS), before, atol=1e-4)
        assert np.mean((model.predict_then_learn(CONTEXTS, 1 - TARGETS) + TARGETS - 1) ** 2) < 0.25


def test_a_batch_tree_keeps_midpoints_and_infinities_on_their_side(saved):
    batch = jboost.BatchBooster(BOX, SQUARED, optimizers.Trees(depth=2), num_stages=8)
    state = batch.fit(KEY, np.where(TARGETS[:, None] * CONTEXTS > 0.6, np.nan, CONTEXTS), TARGETS)
    probes = np.array([*np.arange(21) / 20, np.inf, -np.inf, 1e300, np.nan])[:, None]
    before, load = batch.predict(state, probes), saved(batch, state)
    with jax.enable_x64(True):
        batch, state = load()
        np.testing.assert_allclose(batch.predict(state, probes), before, atol=1e-5)
