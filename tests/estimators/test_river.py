"""The River estimators."""

import copy
import datetime
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from river import checks, evaluate, metrics

from jboost import sklearn
from jboost.river import OnlineClassifier, OnlineRegressor
from tests.estimators.streams import (
    NUM_LEARNERS,
    WIDTH,
    QuickLinear,
    classification,
    late_error,
    regression,
    reloaded,
    snapshot,
)

X, Y = regression(600)
LABELS = classification(600)[1].tolist()
DICTS = [dict(enumerate(row)) for row in X.tolist()]


def new(kind, **settings):
    return kind(num_learners=NUM_LEARNERS, max_features=WIDTH, **settings)


def play(model, dicts, targets):
    predictions = []
    for x, y in zip(dicts, targets, strict=True):
        predictions.append(model.predict_one(x))
        model.learn_one(x, y)
    return np.array(predictions)


@pytest.mark.parametrize("kind", [OnlineRegressor, OnlineClassifier])
@pytest.mark.slow
def test_check_estimator(kind):
    checks.check_estimator(kind(QuickLinear(), num_learners=1))


@pytest.mark.slow
def test_progressive_validation():
    rows = zip(DICTS, Y, strict=True)
    assert evaluate.progressive_val_score(rows, new(OnlineRegressor), metrics.R2()).get() > 0.3
    rows = zip(DICTS, LABELS, strict=True)
    accuracy = evaluate.progressive_val_score(rows, new(OnlineClassifier), metrics.Accuracy())
    assert accuracy.get() > 0.7


def test_it_is_the_scikit_learn_regressor_but_for_the_first_row():
    # Its first row only gives the keys their places.
    array = sklearn.OnlineRegressor(num_learners=NUM_LEARNERS)
    array.partial_fit(np.full((1, WIDTH), np.nan), Y[:1])
    for origin, value in zip(array._origins_, X[0], strict=True):
        origin.see(value)
    expected = array.predict_then_learn(X[1:], Y[1:])
    np.testing.assert_allclose(play(new(OnlineRegressor), DICTS, Y)[1:], expected, atol=1e-4)


def test_a_late_key_and_a_string_are_used():
    dicts = [{"sky": "grey" if a > 0 else "clear", "late": 1e9 + b} for a, b in X[:, :2]]
    for x in dicts[:50]:
        del x["late"]
    targets = 1e6 + 1.0 * (X[:, 0] > 0) + (X[:, 1] > 0)
    assert late_error(play(new(OnlineRegressor), dicts, targets), targets) < 0.4


def test_a_new_key_takes_the_place_of_one_that_has_gone():
    model = new(OnlineRegressor)
    model.learn_one(DICTS[0], 0.0)
    dicts = [{"new": value} for value in np.tile(X[:, 0], 4)]
    targets = np.tile(1.0 * (X[:, 0] > 0), 4)
    with pytest.warns(UserWarning, match="raise max_features") as caught:
        predictions = play(model, dicts, targets)
    assert len(caught) == 1
    assert late_error(predictions[1200:], targets[1200:]) < 0.5
    assert len(model._slots_.taken) == WIDTH


def test_values_of_every_kind_are_taken():
    model = new(OnlineRegressor)
    when = datetime.datetime(2024, 3, 1, tzinfo=datetime.UTC)
    for value in (
        None,
        np.ma.masked,
        np.nan,
        np.inf,
        2e19,
        True,
        np.float32(3),
        when,
        when.date(),
        10**400,
    ):
        model.learn_one({"key": value}, 1)
        model.learn_one({}, 2)
        assert 1 <= model.predict_one({"key": value, "unseen": "text"}) <= 2


@pytest.mark.parametrize(
    ("kind", "row", "message"),
    [
        (OnlineRegressor, ({"new": 1.0}, np.nan), "y must be finite"),
        (OnlineRegressor, ({"new": 1.0}, "3"), "y must be real"),
        (OnlineRegressor, ({"new": 1.0}, 1.0, -1.0), "w must be"),
        (OnlineRegressor, ({"new": 1.0}, 1.0, [1.0, 1.0]), "w must be one number"),
        (OnlineRegressor, ([1.0], 1.0), "x must be a dict"),
        (OnlineClassifier, ({"new": 1.0}, None), "y must be a hashable label"),
        (OnlineClassifier, ({"new": 1.0}, np.nan), "y must be a hashable label"),
        (OnlineClassifier, ({"new": 1.0, "tags": ["a"]}, 5), "'tags'"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_lost(kind, row, message):
    model = new(kind)
    model.learn_one({"old": 1.0}, 1)
    before = snapshot(model)
    with pytest.raises((TypeError, ValueError), match=message):
        model.learn_one(*row)
    model.learn_one({"new": 1.0}, 7, w=0)
    model.predict_one({"new": 2e19, "old": 2e19})
    assert snapshot(model) == before


@pytest.mark.parametrize(("kind", "targets"), [(OnlineRegressor, Y), (OnlineClassifier, LABELS)])
def test_copies_and_checkpoints_go_on_bit_for_bit(kind, targets):
    model = new(kind, seed=3)
    play(model, DICTS[:100], targets[:100])
    twins = [
        copy.copy(model),
        pickle.loads(pickle.dumps(model)),
        reloaded(model),
    ]
    expected = play(model, DICTS[100:150], targets[100:150])
    for twin in twins:
        np.testing.assert_array_equal(play(twin, DICTS[100:150], targets[100:150]), expected)
        assert snapshot(twin) == snapshot(model)


def test_river_needs_no_scikit_learn_and_a_missing_extra_is_named():
    code = "import sys; sys.modules['sklearn'] = None; import jboost.river, jboost.sklearn"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'jboost[sklearn]'" in result.stderr


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(("kind", "targets"), [(OnlineRegressor, Y), (OnlineClassifier, LABELS)])
def test_a_mini_batch_is_its_rows_one_at_a_time(kind, targets, library):
    columns = {"sky": np.where(X[:60, 1] > 0, "grey", "clear").tolist(), "wind": X[:60, 0].tolist()}
    frame, dicts = library.DataFrame(columns), pd.DataFrame(columns).to_dict("records")
    one, many = new(kind), new(kind)
    assert list(many.predict_many(frame[:2])) == [one.predict_one({})] * 2
    play(one, dicts, targets[:60])
    many.learn_many(frame, library.Series(targets[:60]))
    assert snapshot(many) == snapshot(one)
    assert isinstance(many.predict_many(frame), library.Series)
    assert list(many.predict_many(frame)) == pytest.approx(
        [one.predict_one(x) for x in dicts], abs=1e-4
    )
    assert len(many.predict_many(frame[:0])) == 0

    with pytest.raises(ValueError, match=r"y must be .*row 1"):
        many.learn_many(frame[:2], [targets[0], None])
    with pytest.raises(ValueError, match="lengths differ"):
        many.learn_many(frame, targets[:2])
    assert snapshot(many) == snapshot(one)


def test_a_class_weight_is_a_weight():
    weighted, plain = new(OnlineClassifier, class_weight={"a": 4.0}), new(OnlineClassifier)
    for x, y in zip(DICTS[:50], LABELS, strict=False):
        weighted.learn_one(x, y)
        plain.learn_one(x, y, 4.0 if y == "a" else 1.0)
    assert weighted.predict_proba_one(DICTS[0]) == plain.predict_proba_one(DICTS[0])


def test_feature_importances_are_by_key():
    model = new(OnlineRegressor)
    model.learn_many(pd.DataFrame(X), Y)
    shares = model.feature_importances_
    assert set(sorted(shares, key=shares.get)[-2:]) == {0, 1}
    assert sum(shares.values()) == pytest.approx(1)
