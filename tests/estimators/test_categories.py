"""Categories and words, which the online estimators encode by what they predict."""

import pickle

import numpy as np
import pandas as pd
import pytest

from jboost import river
from jboost._estimators.online import additive
from jboost._estimators.online.driver import Driver
from jboost.sklearn import OnlineClassifier, OnlineRegressor
from tests.estimators.streams import (
    NUM_LEARNERS,
    ROWS,
    WIDTH,
    late_error,
    pieces,
    regression,
    snapshot,
)

X, Y = regression()
RNG = np.random.default_rng(1)
USERS = RNG.integers(150, size=ROWS)
TASTES = RNG.normal(size=150)[USERS]


def table(codes):
    """It has the width of the other estimator tests."""
    return pd.DataFrame({"user": [f"u{code}" for code in codes], "a": X[:, 0], "b": X[:, 1]})


def new(kind=OnlineRegressor, **settings):
    return kind(num_learners=NUM_LEARNERS, **settings)


def new_river(kind):
    return kind(num_learners=NUM_LEARNERS, max_features=WIDTH)


def test_many_ids_are_learnt_from_a_few_rows_each():
    targets = TASTES + 0.3 * X[:, 0]
    model = new()
    assert late_error(model.predict_then_learn(table(USERS), targets), targets) < 0.35
    assert model.feature_importances_[0] > 0.5

    for users in table(USERS), table(USERS).assign(user=USERS.astype(str)):
        model = new_river(river.OnlineRegressor)
        model.learn_many(users[:1000], targets[:1000])
        assert late_error(model.predict_many(users[1000:]), targets[1000:]) < 0.35


@pytest.mark.parametrize("edges", [[0], [-0.5, 0.5]])
def test_many_ids_tell_classes_apart(edges):
    labels = np.digitize(TASTES, edges)
    predictions = new(OnlineClassifier).predict_then_learn(table(USERS), labels, np.unique(labels))
    assert np.mean((predictions == labels)[ROWS // 2 :]) > 0.9


def test_a_category_that_only_interacts_is_learnt():
    targets = np.where(USERS % 2, 1, -1) * X[:, 0]
    assert late_error(new().predict_then_learn(table(USERS % 4), targets), targets) < 0.3


def test_unique_ids_do_no_harm():
    with_ids = new().predict_then_learn(table(range(ROWS)), Y)
    without = new().predict_then_learn(table(range(ROWS)).assign(user=None), Y)
    assert late_error(with_ids, Y) < 1.15 * late_error(without, Y)


@pytest.mark.parametrize("delay", [0, 7])
def test_no_encoded_value_depends_on_a_target_that_has_not_arrived(monkeypatch, delay):
    learn, shown = Driver.learn, []

    def spy(driver, contexts, targets, weights):
        shown.append(contexts)
        return learn(driver, contexts, targets, weights)

    def play(targets):
        """Each row from the 100th on, as the booster first saw it, and its prediction."""
        shown.clear()
        frame = table(USERS % 5)[:300].assign(b=np.arange(300))
        predictions = new().predict_then_learn(frame, targets[:300], delay=delay)
        rows = np.concatenate(shown)
        first = np.unique(rows[:, -1], return_index=True)[1]
        return np.column_stack([rows[first][-200:], predictions[-200:]])

    monkeypatch.setattr(Driver, "learn", spy)
    expected, got = play(Y), play(np.where(np.arange(ROWS) < 200, Y, 0.5))
    np.testing.assert_array_equal(got[: 101 + delay], expected[: 101 + delay])
    assert got[101 + delay, 1] != expected[101 + delay, 1]


@pytest.mark.parametrize("delay", [0, 7])
@pytest.mark.parametrize("kind", [OnlineRegressor, OnlineClassifier])
def test_pieces_with_a_pickle_between_them_equal_the_whole(kind, delay):
    frame, whole, parts, got = table(USERS)[:800], new(kind), new(kind), []
    targets = (TASTES > 0)[:800] if kind is OnlineClassifier else TASTES[:800]
    frame.loc[::9, "user"], weights = None, np.arange(1, 801) % 3
    expected = whole.predict_then_learn(frame, targets, sample_weight=weights, delay=delay)
    for p in pieces(800):
        got.append(
            parts.predict_then_learn(frame[p], targets[p], sample_weight=weights[p], delay=delay)
        )
        parts = pickle.loads(pickle.dumps(parts))
    np.testing.assert_array_equal(np.concatenate(got), expected)
    np.testing.assert_array_equal(parts.predict(frame), whole.predict(frame))


def test_predict_gives_what_the_next_round_plays():
    frame = table(USERS % 40)
    model = new().partial_fit(frame[:300], TASTES[:300])
    before = snapshot(model)
    predicted = model.predict(frame[300:])[0]
    assert snapshot(model) == before
    assert model.predict_then_learn(frame[300:301], [0.0])[0] == pytest.approx(predicted, abs=1e-4)


def test_memory_is_bounded_and_frequent_values_stay(monkeypatch):
    monkeypatch.setattr(additive, "MOST_CATEGORIES", 64)
    codes = np.where(np.arange(ROWS) % 2, USERS % 8, 1000 + np.arange(ROWS))
    frame, targets = table(codes), np.where(codes < 8, codes % 3 - 1.0, 0)
    model = new().partial_fit(frame[:200], targets[:200])
    size = len(pickle.dumps(model))
    assert late_error(model.predict_then_learn(frame[200:], targets[200:]), targets[200:]) < 0.1
    assert len(pickle.dumps(model)) == pytest.approx(size, abs=100)


@pytest.mark.parametrize("value", [2e19, -1e308, np.inf])
def test_one_wild_number_beside_a_category_costs_nothing_later(value):
    frame, targets = table(USERS), TASTES + X[:, 0]
    frame.loc[5, "a"] = value
    assert late_error(new().predict_then_learn(frame, targets), targets) < 0.2


def test_a_bag_of_words_is_learnt_nearly_as_by_naive_bayes():
    from river.naive_bayes import MultinomialNB

    rng = np.random.default_rng(0)
    odds = np.exp(0.8 * rng.normal(size=(2, 300)))
    labels = rng.integers(2, size=800).tolist()
    bags = [
        dict.fromkeys(rng.choice(300, 8, p=odds[y] / odds[y].sum()).tolist(), 1) for y in labels
    ]
    hits = []
    with pytest.warns(UserWarning, match="raise max_features"):
        for model in new_river(river.OnlineClassifier), MultinomialNB():
            for bag, label in zip(bags, labels, strict=True):
                hits.append(model.predict_one(bag) == label)
                model.learn_one(bag, label)
    ours, bayes = np.reshape(hits, (2, -1))[:, 300:].mean(axis=1)
    assert ours > bayes - 0.05 > 0.7
