"""pandas and Polars frames as people have them."""

import datetime
import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jboost._estimators.tables import frames
from jboost.sklearn import OnlineRegressor, _columns
from tests.estimators.streams import NUM_LEARNERS, ROWS, late_error, pieces, reloaded, snapshot

NAN = np.nan
NOON = datetime.datetime(2024, 3, 1, 12)  # a Friday, and day 60 counting from 0
NOON_FEATURES = [1709294400, 12, 4, 60]


def features(table):
    return frames.encode(_columns.as_table(table, None), None)[0]


def new():
    return OnlineRegressor(num_learners=NUM_LEARNERS)


def shop(library):
    """Sales in three towns and then a fourth. It has the width of the other estimator tests."""
    rng = np.random.default_rng(0)
    town = np.where(np.arange(ROWS) < 300, rng.integers(3, size=ROWS), rng.integers(4, size=ROWS))
    is_open = rng.random(ROWS) < 0.5
    frame = library.DataFrame(
        {
            "town": np.array(["Ayr", "Bath", "Cork", "Derry"])[town].tolist(),
            "open": is_open,
            "price": rng.normal(size=ROWS),
        }
    )
    return frame, np.array([0.0, 2.0, 1.0, 4.0])[town] + is_open


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pd.Series([3, None], dtype="Int64"), [3]),
        (pd.Series([3.5, None], dtype="Float32"), [3.5]),
        (pd.Series([True, None], dtype="boolean"), [1]),
        (pd.Series([True, None], dtype=object), [1]),
        (pd.Series([decimal.Decimal("1.5"), pd.NA]), [1.5]),
        (pd.Series([datetime.timedelta(minutes=2), None]), [120]),
        (pd.Series([NOON, None]), NOON_FEATURES),
        (pd.Series([NOON, pd.NaT], dtype=object), NOON_FEATURES),
        (pd.Series([NOON, None]).dt.tz_localize("Etc/GMT-1"), [1709290800, 12, 4, 60]),
        (pd.Series([NOON, None]).dt.to_period("h"), NOON_FEATURES),
        (pl.Series([3, None], dtype=pl.UInt8), [3]),
        (pl.Series([True, None]), [1]),
        (pl.Series([decimal.Decimal("1.5"), None]), [1.5]),
        (pl.Series([datetime.timedelta(minutes=2), None]), [120]),
        (pl.Series([datetime.time(0, 2), None]), [120]),
        (pl.Series([NOON, None]), NOON_FEATURES),
        (pl.Series([NOON, None]).dt.replace_time_zone("Etc/GMT-1"), [1709290800, 12, 4, 60]),
        (pl.Series([NOON.date(), None]), [1709251200, 0, 4, 60]),
    ],
)
def test_each_type_gives_its_value_and_then_missing(column, expected):
    got = features(column.to_frame())
    np.testing.assert_allclose(got[0, :3], expected[:3], rtol=0)
    np.testing.assert_allclose(got[0, 3:], expected[3:], atol=1.5)
    assert np.isnan(got[1]).all()


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"c": ["x", None, "y"]}, dtype=object),
        pd.DataFrame({"c": ["x", None, "y"]}, dtype="string"),
        pd.DataFrame({"c": pd.Categorical(["x", None, "y"], ["z", "y", "x"])}),
        pl.DataFrame({"c": ["x", None, "y"]}),
        pl.DataFrame({"c": ["x", None, "y"]}, schema={"c": pl.Categorical}),
        pl.DataFrame({"c": ["x", None, "y"]}, schema={"c": pl.Enum(["y", "x"])}),
        [["x"], [NAN], ["y"]],
    ],
)
def test_a_category_depends_on_its_value_alone(table):
    y, x = features(np.array([["y"], ["x"]]))
    np.testing.assert_array_equal(features(table), [x, [NAN] * 4, y])
    assert np.all(x != y)


def test_the_hash_of_a_category_never_changes():
    # Saved models depend on it.
    np.testing.assert_array_equal(features([["x"]]) * 2**16, [[57162, 26435, 28409, 20312]])


@pytest.mark.parametrize("library", [pd, pl])
def test_a_category_first_seen_midstream_is_learnt(library):
    frame, sales = shop(library)
    expected, model = new().predict_then_learn(frame, sales), new()
    got = [model.predict_then_learn(frame[p], library.Series(sales[p])) for p in pieces(ROWS)]
    np.testing.assert_array_equal(np.concatenate(got), expected)
    assert late_error(expected, sales) < 0.2
    assert model.feature_names_in_.tolist() == ["town", "open", "price"]
    assert model.n_features_in_ == 3


@pytest.mark.parametrize("library", [pd, pl])
def test_wrong_columns_are_refused_and_nothing_is_lost(library):
    frame, sales = shop(library)
    model = new().fit(frame, sales)
    model = reloaded(model)
    before = snapshot(model)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[["price", "open", "town"]])
    with pytest.raises(ValueError, match="now missing:\n- price"):
        model.partial_fit(frame[["town", "open"]], sales)
    with pytest.raises(ValueError, match="'price' of X held numbers before"):
        model.partial_fit(
            library.DataFrame({"town": ["Ayr"], "open": [True], "price": ["ask"]}), [1]
        )
    assert snapshot(model) == before


def test_a_file_read_in_pieces_may_change_its_types():
    text = "code,note\nA1,\n7,\n7,late\n,\n"
    layout, rows = None, []
    for piece in pd.read_csv(io.StringIO(text), chunksize=1):
        row, layout = frames.encode(piece, layout)
        rows.append(row[0])
    np.testing.assert_array_equal(rows[1], [*features([["7"]])[0, 1:], NAN])
    assert rows[2][4] == features([["late"]])[0, 0]
    assert np.isnan(rows[3]).all()


def test_masked_cells_are_missing():
    np.testing.assert_array_equal(features(np.ma.masked_equal([[1, -9]], -9)), [[1, NAN]])


@pytest.mark.parametrize(
    ("table", "message"),
    [(pl.DataFrame({"tags": [["a", "b"]]}), "'tags'"), (pl.LazyFrame({"a": [1]}), "collect")],
)
def test_what_cannot_be_a_feature_is_named(table, message):
    with pytest.raises(TypeError, match=message):
        features(table)
