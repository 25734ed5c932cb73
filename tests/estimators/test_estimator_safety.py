"""An estimator stays whole under threads, signals, forks and JAX's flags, and can be copied."""

import concurrent.futures
import copy
import multiprocessing
import pickle
import signal

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import jboost
from jboost import learners, river
from jboost._estimators.online.resident import Resident
from jboost._kernels import inline
from jboost._kernels.programs import Compiled
from jboost.checkpoint import _upgrades
from jboost.sklearn import OnlineClassifier, OnlineRegressor
from tests.estimators.streams import (
    NUM_LEARNERS,
    WIDTH,
    QuickLinear,
    regression,
    reloaded,
    snapshot,
)

X, Y = regression(200)
DICTS = [dict(enumerate(row)) for row in X.tolist()]


class SklearnRows:
    """Learns and predicts by row number, as `RiverRows` does."""

    def __init__(self):
        self.model = OnlineRegressor(num_learners=NUM_LEARNERS)

    def learn(self, row):
        self.model.partial_fit(X[[row]], Y[[row]])

    def predict(self, row):
        return self.model.predict(X[[row]])[0]

    def count(self):
        return self.model.n_samples_seen_


class RiverRows:
    def __init__(self):
        self.model = river.OnlineRegressor(num_learners=NUM_LEARNERS, max_features=WIDTH)

    def learn(self, row):
        self.model.learn_one(DICTS[row], Y[row])
        self.predict(row)  # which takes the row out of the queue

    def predict(self, row):
        return self.model.predict_one(DICTS[row])

    def count(self):
        return self.model._slots_.rows + len(self.model._unseen_)


@pytest.fixture(params=[SklearnRows, RiverRows])
def rows(request):
    rows = request.param()
    rows.learn(0)
    rows.predict(0)
    return rows


def test_threads_raise_nothing_and_lose_no_row(rows):
    def work(start):
        for row in range(start, 200, 4):
            rows.learn(row)
            assert np.isfinite(rows.predict(row))
            if not row % 25:
                pickle.dumps(rows.model)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert rows.count() == 201


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGALRM])
def test_a_handler_that_raises_at_the_worst_moment_finds_the_row_learnt(
    rows, number, monkeypatch, request, tmp_path
):
    def stop(*arguments):
        jboost.save(tmp_path / "model", rows.model)
        raise SystemExit

    def interrupted(*arguments):
        result = learn(*arguments)
        signal.raise_signal(number)  # the old state is gone, and the new one is not yet stored
        return result

    twin, learn, handler = copy.deepcopy(rows), Compiled.__call__, signal.signal(number, stop)
    request.addfinalizer(lambda: signal.signal(number, handler))
    twin.learn(1)
    monkeypatch.setattr(Compiled, "__call__", interrupted)
    with pytest.raises(SystemExit):
        rows.learn(1)
    assert snapshot(rows.model) == snapshot(twin.model) == snapshot(jboost.load(tmp_path / "model"))
    assert signal.getsignal(number) is stop


@pytest.mark.parametrize("flag", ["debug_nans", "debug_infs", "transfer_guard", "enable_x64"])
def test_a_flag_of_jax_changes_nothing(rows, flag):
    twin = copy.deepcopy(rows)
    twin.learn(1)
    with getattr(jax, flag)("disallow" if flag == "transfer_guard" else True):
        rows.learn(1)
        prediction = rows.predict(2)
    assert prediction == twin.predict(2)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_gets_an_error_that_names_spawn(rows):
    context = multiprocessing.get_context("fork")
    with context.Pool(1) as pool, pytest.raises(RuntimeError, match="spawn"):
        pool.apply_async(rows.predict, (0,)).get(timeout=30)


def test_a_pickle_opened_with_x64_predicts_the_same():
    features = np.round(np.abs(X), 1)
    with jax.enable_x64(False):
        model = OnlineRegressor(num_learners=NUM_LEARNERS).fit(features, features[:, 0])
        pickled, expected = pickle.dumps(model), model.predict(features)
    with jax.enable_x64(True):
        np.testing.assert_allclose(pickle.loads(pickled).predict(features), expected, atol=1e-3)


def test_a_pickle_is_upgraded_as_a_checkpoint_is(rows, monkeypatch):
    def step(content):
        settings = dict(content["model"]["dict"])
        return content | {"model": {"dict": [*settings.items(), ("upgraded", True)]}}

    pickled = pickle.dumps(rows.model)
    monkeypatch.setitem(_upgrades._STEPS, max(_upgrades._STEPS) + 1, (step,))
    assert pickle.loads(pickled).upgraded


class Noisy(QuickLinear):
    """Keeps its random key in its state."""

    def init(self, key, context, decision_set):
        return key, super().init(key, context, decision_set)

    def predict(self, state, context, decision_set):
        return super().predict(state[1], context, decision_set)

    def update(self, state, context, gradient, decision_set):
        key, draw = jax.random.split(state[0])
        return key, super().update(
            state[1], context, gradient * jax.random.uniform(draw), decision_set
        )


@pytest.mark.parametrize("learner", [Noisy(), learners.MLP(optax.adam(0.01), width=2)])
def test_a_learner_with_keys_or_closures_is_copied_pickled_and_saved(learner, tmp_path):
    model = OnlineClassifier(learner=learner, num_learners=2).fit(X[:20], Y[:20] > 1)
    jboost.save(tmp_path / "model", model)
    twins = [
        copy.copy(model),
        copy.deepcopy(model),
        jboost.load(tmp_path / "model", learner=learner),
    ]
    expected = model.predict_proba_then_learn(X[20:30], Y[20:30] > 1)
    for twin in twins:
        np.testing.assert_array_equal(
            twin.predict_proba_then_learn(X[20:30], Y[20:30] > 1), expected
        )
    twin = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(twin.predict_proba(X[:1]), model.predict_proba(X[:1]))


def test_river_counts_the_memory_of_the_state():
    rows = RiverRows()
    rows.learn(0)
    assert 0.9 < rows.model._raw_memory_usage / len(pickle.dumps(rows.model)) < 2


def test_a_clone_with_attributes_goes_on_as_the_original_does():
    rows = RiverRows()
    for row in range(5):
        rows.learn(row)
    rows.model.learn_one(DICTS[5], Y[5])  # which still waits
    twin = copy.copy(rows)
    twin.model = rows.model.clone(include_attributes=True)
    for one in twin, rows:
        one.learn(6)
    assert snapshot(twin.model) == snapshot(rows.model) and twin.count() == 7
    assert rows.model.clone().predict_one(DICTS[0]) == 0


def test_the_first_prediction_after_loading_compiles_no_round(rows):
    for row in range(1, 40):
        rows.learn(row)
    expected = [rows.predict(row) for row in range(40, 60)]
    rows.model = reloaded(rows.model)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(Resident, "play")
        assert [rows.predict(row) for row in range(40, 60)] == expected


def test_the_size_of_a_file_follows_the_categories_learnt(tmp_path):
    def size(categories):
        table = pd.DataFrame(X[:, 4:]).rename(columns=str)
        table["name"] = [f"name {'abcdefghij'[row % 10]}{row % categories}" for row in range(200)]
        model = OnlineRegressor(learner=QuickLinear(), num_learners=2).fit(table, Y)
        jboost.save(tmp_path / "model", model)
        return (tmp_path / "model").stat().st_size

    assert size(10) < size(200) < 50_000


def test_it_learns_the_same_where_jax_has_no_device_that_runs_inline(rows, monkeypatch):
    assert inline.device() not in (None, *jax.devices())
    monkeypatch.setattr(inline, "device", lambda: None)
    twin = type(rows)()
    for row in range(30):
        twin.learn(row)
    for row in range(1, 30):
        rows.learn(row)
    assert twin.predict(30) == rows.predict(30)


def test_a_mesh_of_the_caller_changes_nothing(rows):
    twin = copy.deepcopy(rows)
    with jax.set_mesh(jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Auto,))):
        found = [(rows.predict(row), rows.learn(row)) for row in range(1, 30)]
    assert found == [(twin.predict(row), twin.learn(row)) for row in range(1, 30)]
