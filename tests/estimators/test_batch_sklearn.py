"""The batch estimators, inside scikit-learn and on the data that people have."""

import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jboost import losses, optimizers, sets
from jboost.sklearn import BatchClassifier, BatchRegressor, _batch
from tests.algorithms.batch_data import error, regression
from tests.drivers.cases import compilations
from tests.estimators.streams import reloaded

X, Y = regression()
NEW_X, NEW_Y = regression(seed=1)
LABELS = np.array(["a", "b", "c"])[np.digitize(Y, [0, 2])]

SMALL = {"optimizer": optimizers.Trees(depth=2, min_leaf_weight=1), "num_stages": 16}
regressor = functools.partial(BatchRegressor, **SMALL, learning_rate=0.5, early_stopping=False)
classifier = functools.partial(BatchClassifier, **SMALL, learning_rate=0.5, early_stopping=False)


@parametrize_with_checks([regressor(early_stopping=True), classifier(early_stopping=True)])
@pytest.mark.slow
def test_check_estimator(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("kind", "y"), [(regressor, Y), (classifier, LABELS)])
def test_grid_search_pickle_and_checkpoint(kind, y):
    grid = {f"{kind.func.__name__.lower()}__learning_rate": [0.001, 0.5]}
    search = GridSearchCV(make_pipeline(StandardScaler(), kind()), grid, cv=2, error_score="raise")
    assert search.fit(X, y).best_score_ > 0.8
    model = search.best_estimator_[-1]
    assert model.learning_rate == 0.5
    for copy in (
        pickle.loads(pickle.dumps(model)),
        reloaded(model),
    ):
        np.testing.assert_array_equal(copy.predict(NEW_X), model.predict(NEW_X))


def test_fifty_fits_compile_once():
    model = regressor().fit(X, Y)
    with compilations() as compiled:
        for rows in range(200, 250):
            clone(model).set_params(gamma=rows / 1000).fit(X[:rows], Y[:rows])
    assert not compiled


@pytest.mark.parametrize("cell", [np.nan, np.inf, 2e19, 1e-30, 1e300])
def test_one_bad_cell_and_useless_columns(cell):
    def widen(X):
        return np.column_stack([X, np.full((len(X), 3), [np.nan, 0, 1])])

    dirty = widen(X)
    dirty[0, 0] = cell
    assert error(regressor().fit(dirty, Y).predict(widen(NEW_X)), NEW_Y) < 0.06


@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e-6, 0), (1, 1e6), (1e-3, 1.7e9)])
def test_scale_and_offset_lose_nothing(scale, offset):
    model = regressor().fit(X * scale + offset, Y * scale + offset)
    assert error(model.predict(NEW_X * scale + offset), NEW_Y * scale + offset) < 0.06


def test_zero_contexts_one_row_and_one_class():
    np.testing.assert_allclose(regressor().fit(0 * X, Y).predict(X), Y.mean(), atol=0.01)
    assert regressor(early_stopping=True).fit(X[:1], Y[:1]).predict(X[:2]).tolist() == [Y[0]] * 2
    assert classifier().fit(X, ["a"] * len(X)).predict_proba(X[:2]).tolist() == [[1.0]] * 2


@pytest.mark.parametrize("library", [pd, pl])
def test_frames(library):
    rng = np.random.default_rng(0)
    town, day = rng.choice(["ayr", "bude", "cork"], 250), rng.integers(0, 90, 250)
    y = 2.0 * (town == "bude") + (day > 45)
    when = (np.datetime64("2024-01-01") + day).astype("datetime64[ms]")
    frame = library.DataFrame({"town": town.tolist(), "when": when, "flag": [True, None] * 125})
    model = regressor().fit(frame, y)
    assert error(model.predict(frame), y) < 0.02
    np.testing.assert_allclose(model.feature_importances_, [0.8, 0.2, 0], atol=0.08)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[["when", "town", "flag"]])


def test_several_outputs_keep_their_shape_and_scale():
    outputs = np.column_stack([Y, 1e5 * X[:, 2]])
    model = regressor().fit(X, outputs)
    predictions = model.predict(X)
    assert max(map(error, predictions.T, outputs.T)) < 0.05
    assert model.train_losses_[-1] == pytest.approx(
        np.sum((predictions - outputs) ** 2) / len(X), 0.01
    )
    assert regressor().fit(X, Y[:, None]).predict(X).shape == (len(X), 1)


def test_quantiles_cover_despite_an_outlier():
    X, y = regression(noise=1)
    y[0] = 1e12
    held_X, held_y = regression(seed=1, rows=500, noise=1)
    predictions = regressor(quantile=[0.8, 0.2], learning_rate=0.2).fit(X, y).predict(held_X)
    assert np.all(predictions[:, 0] >= predictions[:, 1])
    np.testing.assert_allclose(
        np.mean(held_y[:, None] <= predictions, axis=0), [0.8, 0.2], atol=0.1
    )
    assert np.corrcoef(predictions[:, 0], held_y)[0, 1] > 0.6


def test_a_set_of_the_users_own():
    shares = np.column_stack([Y + 1.5, 3.5 - Y]) / 5
    predictions = regressor(decision_set=sets.Simplex(2)).fit(X, shares).predict(X)
    np.testing.assert_allclose(predictions.sum(axis=1), 1, atol=1e-6)
    assert error(predictions, shares) < 0.06


def test_held_out_rows_stop_a_fit_to_noise():
    noise = np.random.default_rng(0).normal(size=len(X))
    stopped, whole = regressor(early_stopping=True).fit(X, noise), regressor().fit(X, noise)
    assert stopped.n_stages_ == stopped.validation_losses_.argmin() + 1 < 4
    assert (whole.n_stages_, whole.validation_losses_) == (16, None)
    given = regressor(early_stopping=True).fit(X, Y, X_val=NEW_X, y_val=NEW_Y)
    loss = np.mean((given.predict(NEW_X) - NEW_Y) ** 2)
    assert given.validation_losses_.min() == pytest.approx(loss, 1e-3)


@pytest.mark.parametrize("levels", [(1, 2), (2, 1)])
def test_held_out_rows_choose_the_depth(monkeypatch, levels):
    monkeypatch.setattr(_batch, "_TREES", SMALL["optimizer"])
    monkeypatch.setattr(_batch, "_LEVELS", levels)
    y = X[:, 0] * X[:, 1]  # stumps can explain none of it
    assert regressor(optimizer=None, early_stopping=True).fit(X, y).score(X, y) > 0.5


def test_a_table_of_repeated_rows_is_learnt():
    cells = np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (500, 1))
    y = cells[:, 0] + 2.0 * cells[:, 0] * cells[:, 1]
    assert error(regressor(early_stopping=True).fit(cells, y).predict(cells), y) < 0.01


def test_staged_predictions_and_warm_start():
    model = regressor(warm_start=True).fit(X, Y)
    staged = list(model.staged_predict(X))
    assert len(staged) == 16
    np.testing.assert_allclose(staged[4], model.predict(X, num_stages=5), atol=1e-5)
    model.set_params(num_stages=24).fit(X, Y)
    np.testing.assert_allclose(staged[-1], model.predict(X, num_stages=16), atol=1e-5)
    assert model.n_stages_ == 24
    assert model.train_losses_[-1] < model.train_losses_[15]


def test_noisy_labels_give_moderate_probabilities():
    flipped = np.random.default_rng(0).random(len(X)) < 0.3
    model = classifier(early_stopping=True).fit(X, (X[:, 1] > 0) ^ flipped)
    assert (
        np.mean(np.abs(model.predict_proba(NEW_X)[:, 1] - (0.3 + 0.4 * (NEW_X[:, 1] > 0)))) < 0.12
    )


def test_a_rare_class_has_its_column():
    labels = np.where(np.arange(len(X)) == 200, "rare", np.where(X[:, 1] > 0, "up", "down"))
    probabilities = classifier(early_stopping=True).fit(X, labels).predict_proba(NEW_X)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert np.mean((probabilities.argmax(axis=1) == 2) == (NEW_X[:, 1] > 0)) > 0.97


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({}, {"y": np.where(Y > 2.9, np.nan, Y)}, "NaN"),
        ({}, {"y": Y[1:]}, "lengths differ"),
        ({}, {"X": X[:0], "y": Y[:0]}, "0 rows"),
        ({}, {"X_val": X}, "together"),
        ({}, {"X_val": X, "y_val": X}, "1 outputs"),
        ({"gamma": 2}, {}, "gamma"),
        ({"quantile": 0.5, "loss": losses.Absolute()}, {}, "only one"),
        ({"warm_start": True, "num_stages": 3}, {}, "at least the 16"),
    ],
)
def test_a_refused_fit_keeps_the_old_model(settings, arguments, message):
    model = regressor().fit(X, Y)
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**settings).fit(**{"X": X, "y": Y} | arguments)
    np.testing.assert_array_equal(model.predict(X), before)


@pytest.mark.parametrize("class_weight", ["balanced", {True: 49}])
def test_class_weights_give_a_rare_class_its_share(class_weight):
    labels = np.arange(10_000) % 50 == 0
    model = classifier(early_stopping=True, class_weight=class_weight)
    model.fit(np.ones((len(labels), 1)), labels)
    np.testing.assert_allclose(model.predict_proba([[1.0]]), 0.5, atol=0.01)


def test_a_validation_set_may_lack_a_weighted_class():
    model = classifier(early_stopping=True, class_weight={"a": 2})
    model.fit(X, LABELS, X_val=X[LABELS != "a"], y_val=LABELS[LABELS != "a"])
    assert model.n_stages_ > 3


def test_the_optimizers_fields_can_be_set():
    assert regressor().set_params(optimizer__l2=3).optimizer.l2 == 3
    assert BatchClassifier().set_params(optimizer__depth=2).optimizer.depth == 2


def test_many_rows_are_fitted_once_by_each_of_two_members(monkeypatch):
    monkeypatch.setattr("jboost._estimators.batch.rows.MANY_ROWS", 100)
    monkeypatch.setattr("jboost._estimators.batch.ensembles.MANY_ROWS", 100)
    monkeypatch.setattr("jboost._estimators.batch.rows._HELD_ENOUGH", 10)
    model = regressor(early_stopping=True).fit(X, Y)
    (states,) = model._states_
    assert [state.validated for state in states] == [True, True]
    assert model.n_stages_ == model.validation_losses_.argmin() + 1
    assert error(model.predict(NEW_X), NEW_Y) < 0.06
    *_, last = model.staged_predict(NEW_X)
    np.testing.assert_allclose(last, model.predict(NEW_X), atol=1e-5)


def test_copied_rows_do_not_flatter_a_fit_to_noise():
    noise, drawn = np.random.default_rng(0).normal(size=len(X)), np.arange(2 * len(X)) % len(X)
    assert regressor(early_stopping=True).fit(X[drawn], noise[drawn]).n_stages_ < 4


def test_threads_that_predict_never_meet_a_half_fitted_model():
    model = regressor().fit(X, Y)
    expected = model.predict(X)
    with ThreadPoolExecutor(2) as threads:
        fits = threads.submit(lambda: [model.fit(X, Y) for _ in range(5)])
        while not fits.done():
            np.testing.assert_array_equal(model.predict(X), expected)
    assert fits.result()


def test_jax_debugging_flags_allow_missing_values():
    holed = np.where(X > 0.9, np.nan, X)
    with jax.debug_nans(True), jax.transfer_guard("disallow"):
        predictions = regressor(early_stopping=True).fit(holed, Y).predict(holed)
    assert error(predictions, Y) < 0.1
