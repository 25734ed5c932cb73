"""Sparse, categorical and list columns, and named targets, by every route."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from river import preprocessing

import jboost
from jboost import river, sklearn
from jboost._estimators.tables import frames
from jboost._estimators.tables.frame_rows import dicts_of
from jboost._estimators.tables.slots import Slots
from tests.estimators.streams import NUM_LEARNERS, WIDTH, late_error, regression
from tests.estimators.test_bandit_service import serve, service
from tests.estimators.test_batch_sklearn import X as BATCH_X
from tests.estimators.test_batch_sklearn import regressor

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def new():
    return river.OnlineRegressor(num_learners=NUM_LEARNERS, max_features=WIDTH)


def learnt(dicts, size=8):
    slots = Slots(size, {})
    for x in dicts:
        slots.note(x)
        slots.see(slots.read(x))
    return slots


def contexts(slots, dicts):
    return np.array([slots.context(slots.read(x)) for x in dicts])


@pytest.mark.parametrize("drop_zeros", [False, True])
@pytest.mark.parametrize("learns_many", [False, True])
def test_one_hot_columns_are_the_same_by_either_route(learns_many, drop_zeros):
    codes = np.random.default_rng(0).integers(4, size=400)
    frame, y = pd.DataFrame({"c": np.array(list("abcd"))[codes]}), pd.Series(codes**2.0)
    dicts, model = frame.to_dict("records"), preprocessing.OneHotEncoder(None, drop_zeros) | new()
    if learns_many:
        model.learn_many(frame, y)
    for x, target in () if learns_many else zip(dicts, y, strict=True):
        model.learn_one(x, target)
    many = model.predict_many(frame[:40]).to_numpy()
    np.testing.assert_allclose([model.predict_one(x) for x in dicts[:40]], many, atol=1e-3)
    assert late_error(many, y[:40].to_numpy()) < 0.02


@pytest.mark.parametrize("width", [3, 80])
@pytest.mark.parametrize("beside", [{}, {"dense": 1.5}])
def test_a_sparse_frame_reads_as_dicts_with_or_without_their_zeros(width, beside):
    dense = pd.DataFrame(np.tile(np.eye(width), (3, 1)))
    rows = dicts_of(dense.astype(pd.SparseDtype(float, 0)).assign(**beside))
    spelt = dense.assign(**beside).to_dict("records")
    bags = [{key: value for key, value in x.items() if value} for x in spelt]
    for first, later in (rows, spelt), (rows, bags), (spelt, rows), (bags, rows):
        slots = learnt(first)
        np.testing.assert_array_equal(contexts(slots, later), contexts(slots, first))


@pytest.mark.parametrize("fill", [NAN, 2.0])
def test_a_sparse_column_keeps_its_own_fill(fill):
    column = pd.arrays.SparseArray([0.0, fill, 1.0], fill_value=fill)
    frame = pd.DataFrame({"c": column})
    np.testing.assert_array_equal([x["c"] for x in dicts_of(frame)], [0, fill, 1])
    np.testing.assert_array_equal(frames.encode(frame, None)[0][:, 0], [0, fill, 1])


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"c": pd.Categorical([3, 7, None])}),
        pd.DataFrame({"c": pd.Categorical(["1.5", "NA", None])}),
        pd.DataFrame({"c": pd.cut([1, 9, NAN], [0, 5, 10])}),
        pl.DataFrame({"c": ["1.5", "NA", None]}, schema={"c": pl.Categorical}),
    ],
)
def test_a_categorical_column_holds_categories_also_in_later_dicts(frame):
    rows = dicts_of(frame)
    slots, expected = learnt(rows), frames.encode(frame, None)[0]
    for route in rows, list(map(dict, rows)):
        assert [list(slots.read(x).values()) for x in route] == [*expected[:2].tolist(), []]


def test_a_key_that_held_numbers_still_does_as_a_categorical():
    (row,) = dicts_of(pd.DataFrame({"c": pd.Categorical([7])}))
    assert list(learnt([{"c": 3}]).read(row).values()) == [7]


def test_128_bit_integers_are_numbers():
    frame = pl.DataFrame({"c": [2**100, None]}, schema={"c": pl.Int128})
    np.testing.assert_array_equal(frames.encode(frame, None)[0][:, 0], [2.0**100, NAN])
    model, y = new(), pl.Series([1, 2], dtype=pl.Int128)
    model.learn_many(frame, y, y)
    for targets in y, y.to_frame():
        online = sklearn.OnlineRegressor(num_learners=NUM_LEARNERS)
        assert online.fit(np.eye(2, WIDTH), targets, y).n_samples_seen_ == 2
    assert model.predict_many(frame).is_between(1, 2).all()


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"c": [[1, 2.5], None, [3, None]]}),
        pd.DataFrame({"c": [np.array([1, 2.5]), NAN, np.array([[3], [NAN]])]}),
        pd.DataFrame({"c": [(1, 2.5), (), (3, pd.NA)]}),
        pl.DataFrame({"c": [[1.0, 2.5], None, [3.0, None]]}),
        pl.DataFrame({"c": [[1.0, 2.5], None, [3.0, None]]}, schema={"c": pl.Array(pl.Float32, 2)}),
    ],
)
def test_a_list_gives_a_feature_for_each_entry(frame):
    features, layout = frames.encode(frame, None)
    np.testing.assert_array_equal(features, [[1, 2.5], [NAN, NAN], [3, NAN]])
    np.testing.assert_array_equal(frames.encode(frame[1:2], layout)[0], features[1:2])
    assert [list(Slots(8, {}).read(x).values()) for x in dicts_of(frame)] == [[1, 2.5], [], [3]]
    for cells in [[1, 2, 3]], [[1, 2], [1]]:
        with pytest.raises(ValueError, match="column 'c'"):
            frames.encode(pd.DataFrame({"c": cells}), layout)


def test_an_embedding_gives_the_model_of_its_columns():
    X, y = regression(200)
    frame = pd.DataFrame({"first": X[:, 0], "rest": list(X[:, 1:])})
    joined, apart = (sklearn.OnlineRegressor(num_learners=NUM_LEARNERS) for _ in range(2))
    np.testing.assert_array_equal(joined.fit(frame, y).predict(frame), apart.fit(X, y).predict(X))
    shares = apart.feature_importances_
    np.testing.assert_allclose(joined.feature_importances_, [shares[0], shares[1:].sum()])


@pytest.mark.parametrize("library", [pd, pl])
def test_targets_in_another_order_are_refused(library):
    X, y = regression(50)
    Y = library.DataFrame({"AAA": y, "BBB": -y})
    online = sklearn.OnlineRegressor(num_learners=NUM_LEARNERS).partial_fit(X, Y)
    for call in (
        lambda swapped: online.partial_fit(X, swapped),
        lambda swapped: online.score(X, swapped),
        lambda swapped: regressor().fit(X, Y, X_val=X, y_val=swapped),
    ):
        with pytest.raises(ValueError, match=r"\['BBB', 'AAA'\], and had \['AAA', 'BBB'\]"):
            call(Y[["BBB", "AAA"]])
    assert online.n_samples_seen_ == 50
    with pytest.warns(UserWarning, match="matched by position"):
        online.partial_fit(X, library.DataFrame({"a": y, "b": -y}))
    online.fit(X, Y[["BBB", "AAA"]]).partial_fit(X, Y.to_numpy()[:, ::-1])


@pytest.mark.parametrize("usual", [0.3, 200])
def test_poisson_is_scored_on_rates_which_may_be_small_or_large(usual):
    rates = usual * np.exp(np.sign(BATCH_X[:, 0]))
    y = np.random.default_rng(0).poisson(rates)
    model = regressor(loss=jboost.losses.Poisson()).fit(BATCH_X, y)
    means = model.predict_mean(BATCH_X)
    np.testing.assert_allclose(np.log(means), model.predict(BATCH_X))
    assert means.mean() == pytest.approx(y.mean(), rel=0.1)
    assert model.score(BATCH_X, y) == pytest.approx(1 - np.mean((means - y) ** 2) / y.var())
    assert model.score(BATCH_X, y) > 0.2


def test_logistic_is_scored_on_probabilities():
    y = np.sign(BATCH_X[:, 0])
    assert regressor(loss=jboost.losses.Logistic()).fit(BATCH_X, y).score(BATCH_X, y) > 0.9


@pytest.mark.parametrize("library", [pd, pl])
def test_the_rows_of_a_frame_are_the_arms(library):
    arms = library.DataFrame({"colour": ["red", "green", "blue"], "size": [1, 2, 3]})
    costs = serve(service(), [(None, arms)] * 50, lambda _, arm: float(arm["colour"] != "green"))
    assert costs[-20:].mean() < 0.2


@pytest.mark.parametrize(
    "texts", [("1.1", "1.10"), ("2.0", "2.00"), ("NA", "none"), (2**60, 2**60 + 1)]
)
def test_arms_that_are_spelt_differently_are_different(texts):
    requests = [(None, [{"version": text} for text in texts])] * 50
    costs = serve(service(), requests, lambda _, arm: float(arm["version"] == texts[0]))
    assert costs[-20:].mean() < 0.2
