"""How the batch estimators read categories and times."""

import numpy as np
import pandas as pd
import pytest

import jboost
from jboost._estimators.batch import categories, times
from jboost._estimators.tables import values
from jboost._estimators.tables.times import calendar
from jboost._kernels.loop import Row
from tests.algorithms.batch_data import error
from tests.estimators.test_batch_sklearn import NEW_X, NEW_Y, X, Y, classifier, regressor


def shops(seed, rows=250, count=40):
    """A table whose target is the effect of one of many shops."""
    rng = np.random.default_rng(seed)
    shop, effects = rng.integers(0, count, rows), np.random.default_rng(9).normal(size=count)
    frame = pd.DataFrame({"noise": rng.normal(size=rows), "shop": [f"s{i}" for i in shop]})
    return frame, effects[shop] + 0.1 * rng.normal(size=rows)


def encoded(frame, y):
    hashes = [values.encode(shop, values.CATEGORY) for shop in frame["shop"]]
    rows = Row(np.column_stack([frame["noise"], hashes]), y[:, None], np.ones(len(y)))
    return categories.CategoryEncoder([(1, 5)], [], []).learn(rows, seed=0)


def test_no_encoded_value_depends_on_its_own_target():
    frame, y = shops(0)
    _, before = encoded(frame, y)
    for row in range(0, len(y), 25):
        _, after = encoded(frame, np.where(np.arange(len(y)) == row, 1e9, y))
        np.testing.assert_array_equal(after[row], before[row])
        assert not np.array_equal(after, before, equal_nan=True)
        assert np.corrcoef(after[:, -1], y)[0, 1] > 0.3  # the outlier does not swamp the rest


def test_only_the_most_frequent_values_are_kept(monkeypatch):
    monkeypatch.setattr(values, "MOST_CATEGORIES", 3)
    frame, y = shops(0)
    (table,) = encoded(frame, y)[0].tables
    shares = frame["shop"].value_counts(normalize=True)
    np.testing.assert_allclose(np.sort(table.features[:, 2])[::-1], shares[:3])


def test_many_categories_are_learnt_and_saved(tmp_path):
    (frame, y), (new_frame, new_y) = shops(0), shops(1)
    model = regressor(early_stopping=True).fit(frame, y)
    assert error(model.predict(new_frame), new_y) < 0.25
    assert model.feature_importances_[1] > 0.9
    assert abs(model.predict(new_frame.assign(shop="new")).mean() - y.mean()) < 0.5
    jboost.save(tmp_path / "model", model)
    shuffled = regressor(early_stopping=True).fit(frame[::-1], y[::-1])
    for same in (jboost.load(tmp_path / "model"), shuffled):
        np.testing.assert_array_equal(same.predict(new_frame), model.predict(new_frame))


def test_each_class_has_its_effects():
    (frame, y), (new_frame, new_y) = shops(0), shops(1)
    model = classifier().fit(frame, np.digitize(y, [-0.5, 0.5]))
    assert model.score(new_frame, np.digitize(new_y, [-0.5, 0.5])) > 0.8


@pytest.mark.parametrize("copies", [1, 2])
def test_unique_ids_do_no_harm(copies):
    def with_ids(X, prefix):
        return (
            pd.DataFrame(X).rename(columns=str).assign(id=[f"{prefix}{i}" for i in range(len(X))])
        )

    model = regressor().fit(pd.concat([with_ids(X, "a")] * copies), np.tile(Y, copies))
    assert model.feature_importances_[-1] == 0
    assert error(model.predict(with_ids(NEW_X, "b")), NEW_Y) < 0.06


def test_categories_that_matter_only_together():
    left, right = np.random.default_rng(0).choice(["a", "b"], (2, 250))
    frame, y = pd.DataFrame({"left": left, "right": right}), 1.0 * (left == right)
    assert error(regressor(early_stopping=True).fit(frame, y).predict(frame), y) < 0.05


def test_a_warm_start_keeps_the_categories_that_its_rows_lack():
    frame, y = shops(0)
    model, first = regressor(warm_start=True).fit(frame, y), frame["shop"] < "s2"
    before = model.predict(frame[~first])
    model.set_params(num_stages=24).fit(frame[first], y[first])
    np.testing.assert_allclose(model.predict(frame[~first], num_stages=16), before, atol=1e-5)


def test_later_rows_follow_a_trend_but_not_the_last_days_accident():
    days = np.arange(256)
    contexts = np.column_stack(calendar(86400.0 * days, 86400.0 * days))
    accidents = np.random.default_rng(0).normal(size=256)
    accidents[-1] = 4

    def by_day(effects):
        return lambda rows: [effects[np.minimum(rows[:, 0] // 86400, 255).astype(int)]]

    assert times.recent_times(contexts, 0, by_day(1.0 * days)) is None
    recent = times.recent_times(contexts, 0, by_day(accidents))
    rows = np.array([contexts[7], 2 * contexts[-1], contexts[-1]])
    (found,) = times.predict(rows, [recent], by_day(accidents))
    assert found[[0, 2]].tolist() == accidents[[7, -1]].tolist()
    assert abs(found[1]) < 1.5
