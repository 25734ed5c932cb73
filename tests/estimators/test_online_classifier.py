"""`OnlineClassifier`: labels, probabilities, and classes that come late."""

import pickle

import numpy as np
import pytest
from sklearn.metrics import log_loss
from sklearn.utils.class_weight import compute_sample_weight

from jboost._estimators.calibration import Calibration
from jboost.sklearn import OnlineClassifier
from tests.estimators.streams import (
    NUM_LEARNERS,
    ROWS,
    WIDTH,
    classification,
    pieces,
    reloaded,
    snapshot,
)

X, Y = classification()
CLASSES = ["c", "a", "b"]


def new(**settings):
    return OnlineClassifier(num_learners=NUM_LEARNERS, **settings)


def late_accuracy(predictions, labels):
    return np.mean((predictions == labels)[len(labels) // 2 :])


@pytest.mark.parametrize("classes", [CLASSES, None])
@pytest.mark.slow
def test_pieces_equal_the_whole(classes):
    whole, parts = new(), new()
    expected = whole.predict_then_learn(X, Y, classes)
    got = [parts.predict_then_learn(X[piece], Y[piece], classes) for piece in pieces(ROWS)]
    np.testing.assert_array_equal(np.concatenate(got), expected)
    assert snapshot(parts) == snapshot(whole)
    assert late_accuracy(expected, Y) > 0.8
    assert whole.classes_.tolist() == ["a", "b", "c"]
    assert whole.score(X, Y) > 0.8


@pytest.mark.parametrize("names", [(False, True), (7, -1), (0.0, 1.0), ("no", "yes")])
def test_labels_come_back_as_they_went_in(names):
    labels = np.array(names)[1 * (X[:, 0] > 0)]
    predictions = new().predict_then_learn(X, labels, classes=names)
    assert predictions.dtype == labels.dtype
    assert late_accuracy(predictions, labels) > 0.85


@pytest.mark.parametrize("classes", [CLASSES, None])
def test_no_probability_depends_on_its_own_label_or_a_later_row(classes):
    labels = Y.copy()
    labels[300:] = "d"
    expected = new().predict_proba_then_learn(X, Y, classes)
    got = new().predict_proba_then_learn(X, labels, classes)
    np.testing.assert_allclose(got[:301], np.pad(expected[:301], ((0, 0), (0, 1))), atol=1e-5)


def test_a_declared_class_has_its_column_before_it_is_seen():
    labels = np.where((np.arange(ROWS) < 500) & (Y == "a"), "b", Y)
    probabilities = new().predict_proba_then_learn(X, labels, CLASSES)
    assert probabilities.shape == (ROWS, 3)
    assert probabilities.min() > 0
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert np.mean(probabilities[1000:].argmax(axis=1)[Y[1000:] == "a"] == 0) > 0.7


@pytest.mark.parametrize("arrival", [300, 1500])
def test_an_undeclared_class_is_learnt_and_nothing_is_lost(arrival):
    features, labels = classification(4000)
    labels = labels.astype("U9")
    labels[(np.arange(4000) >= arrival) & (features[:, 1] > 0.7)] = "ancient"
    first = np.flatnonzero(labels == "ancient")[0]
    model = new().partial_fit(features[:first], labels[:first].tolist(), CLASSES)
    before = model.score(X, Y)
    model.partial_fit(features[first : first + 1], labels[first : first + 1])
    assert model.classes_.tolist() == ["a", "ancient", "b", "c"]
    assert model.score(X, Y) > before - 0.1

    model = pickle.loads(pickle.dumps(model))
    predictions = model.predict_then_learn(features[first + 1 :], labels[first + 1 :])[-1000:]
    assert np.mean(predictions[labels[-1000:] == "ancient"] == "ancient") > 0.7
    assert np.mean(predictions == labels[-1000:]) > 0.75
    np.testing.assert_allclose(model.predict_proba(X).sum(axis=1), 1)


def test_fit_learns_every_class_from_rows_sorted_by_class():
    order = np.argsort(Y)
    assert new().fit(X[order], Y[order]).score(X, Y) > 0.9


def test_label_noise_leaves_probabilities_unsure():
    flipped = np.random.default_rng(1).random(ROWS) < 0.3
    probabilities = new().fit(X, (X[:, 0] > 0) ^ flipped).predict_proba(X)
    assert 0.55 < probabilities.max(axis=1).mean() < 0.85


def test_wild_and_offset_features_cost_nothing_later():
    features = 1e-3 * X + 1e6
    features[0, 0], features[1, 0], features[400, 0], features[:, 5] = 2e19, np.nan, np.inf, np.nan
    assert late_accuracy(new().predict_then_learn(features, Y, CLASSES), Y) > 0.8


def test_weight_zero_leaves_no_trace_not_even_a_class():
    live = np.arange(ROWS) % 3 > 0
    masked = new().partial_fit(X, np.where(live, Y, "z"), CLASSES, 1.0 * live)
    assert snapshot(masked) == snapshot(new().partial_fit(X[live], Y[live], CLASSES))


def test_zero_rows_may_declare_classes():
    model = new().partial_fit(X[:0], [], CLASSES)
    np.testing.assert_allclose(model.predict_proba(X[:2]), 1 / 3)
    assert new().predict_then_learn(X[:0], Y[:0]).shape == (0,)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a", None], "missing; row 1"),
        (["a", np.nan], "missing; row 1"),
        (["a", 1], "mix strings"),
        ([0, 1], "mix strings"),
        ([0.5, 1.0], "continuous"),
        (["a"], "lengths differ"),
    ],
)
def test_bad_labels_are_refused_and_nothing_is_lost(labels, message):
    model = new().fit(X[:50], Y[:50])
    before = snapshot(model)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(X[:2], labels, classes=["a", "new"])
    assert snapshot(model) == before


def test_a_checkpoint_goes_on_bit_for_bit():
    model = new().fit(X[:700], Y[:700].astype(object))
    restored = reloaded(model)
    assert restored.get_params() == model.get_params()
    np.testing.assert_array_equal(
        restored.predict_proba_then_learn(X[700:], Y[700:]),
        model.predict_proba_then_learn(X[700:], Y[700:]),
    )


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("one_in", [50, 200])
def test_a_balanced_rare_class_gets_half(method, one_in):
    labels = np.random.default_rng(0).permutation(10_000) % one_in == 0
    model = getattr(new(class_weight="balanced"), method)(np.zeros((10_000, WIDTH)), labels)
    assert model.predict_proba(np.zeros((1, WIDTH)))[0, 1] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("class_weight", ["balanced", {"a": 3.0, "c": 0.5}])
def test_class_weights_are_sample_weights(class_weight):
    weights = compute_sample_weight(class_weight, Y[:200])
    np.testing.assert_allclose(
        new(class_weight=class_weight).fit(X[:200], Y[:200]).predict_proba(X),
        new().fit(X[:200], Y[:200], weights).predict_proba(X),
        atol=1e-6,
    )


@pytest.mark.parametrize("class_weight", ["even", {"a": -1}, {"A": 2.0}, dict.fromkeys("abc", 0)])
def test_a_bad_class_weight_is_named(class_weight):
    with pytest.raises(ValueError, match="class_weight"):
        new(class_weight=class_weight).fit(X, Y)


def test_a_masked_label_is_refused_with_its_row():
    with pytest.raises(ValueError, match="row 1"):
        new().fit(X[:2], np.ma.masked_equal([1, -9], -9))


def test_calibration_lowers_the_log_loss_and_keeps_the_labels():
    model, raw = new(), new().partial_fit(X[:0], [], CLASSES)
    raw._model_.calibration = None
    found, scores = (m.predict_proba_then_learn(X, Y, CLASSES) for m in (model, raw))
    np.testing.assert_array_equal(found.argmax(axis=1), scores.argmax(axis=1))
    assert log_loss(Y, found) < 0.9 * log_loss(Y, scores)


def test_under_a_delay_the_calibration_is_judged_by_what_was_played():
    features, labels = classification(300)
    weights = np.arange(300) % 7 > 0
    model, twin = OnlineClassifier(num_learners=NUM_LEARNERS), Calibration()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Calibration, "apply", lambda self, scores: scores)
        scores = model.predict_proba_then_learn(features, labels, ["a", "b", "c"], weights, delay=5)
    twin.learn(scores[:-5], np.searchsorted(model.classes_, labels[:-5]), 1.0 * weights[:-5])
    np.testing.assert_allclose(model._model_.calibration.losses, twin.losses)
