"""`OnlineRegressor`: what it promises, and the messy input that it must survive."""

import copy
import pickle
import signal

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import jboost
from jboost import learners, losses, sets
from jboost._estimators.online.driver import Driver
from jboost.sklearn import OnlineRegressor
from tests.drivers.cases import compilations
from tests.estimators.streams import (
    NUM_LEARNERS,
    ROWS,
    late_error,
    pieces,
    regression,
    reloaded,
    snapshot,
)

X, Y = regression()


def new(**settings):
    return OnlineRegressor(num_learners=NUM_LEARNERS, **settings)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.fixture(scope="module")
def clean():
    return new().predict_then_learn(X, Y)


@pytest.fixture
def model():
    return new().partial_fit(X[:700], Y[:700])


def test_learns_as_well_as_a_booster_that_is_told_the_range(clean):
    booster = jboost.OnlineBooster(
        sets.Box(Y.min(), Y.max()), losses.Squared(), num_learners=NUM_LEARNERS
    )
    told = Driver.of(booster, booster.init(jax.random.key(0), X[0])).learn(X, Y, np.ones(ROWS))
    assert late_error(clean, Y) < min(0.6, 1.25 * late_error(told, Y))


def test_pieces_equal_the_whole_and_compile_nothing(clean):
    features = changed(changed(X, (0, 0), 2e19), (slice(0, 50), 1), np.nan)
    targets = changed(Y * np.linspace(1, 50, ROWS), [0, 900], 2e19)
    weights = np.random.default_rng(1).integers(0, 3, ROWS)
    whole, parts = new(), new()
    expected = whole.predict_then_learn(features, targets, weights)
    with compilations() as compiled:
        got = [parts.predict_then_learn(features[p], targets[p], weights[p]) for p in pieces(ROWS)]
    np.testing.assert_array_equal(np.concatenate(got), expected)
    assert snapshot(parts) == snapshot(whole)
    assert not compiled


def test_refits_and_a_sweep_of_gamma_compile_nothing(clean):
    with compilations() as compiled:
        for gamma in np.linspace(0.05, 1, 50):
            new(gamma=gamma).fit(X[:20], Y[:20])
    assert not compiled
    with compilations() as compiled:
        jax.jit(lambda x: x + 1)(1)
    assert compiled


def test_fit_shuffles_sorted_rows_unless_told_not_to():
    rows = X[np.argsort(Y)], np.sort(Y)
    assert new().fit(*rows).score(X, Y) > 0.8
    assert new(shuffle=True).fit(*rows).score(X, Y) > 0.8
    in_order = new(shuffle=False)
    assert snapshot(in_order.fit(*rows)) == snapshot(new(shuffle=False).partial_fit(*rows))


def test_predict_gives_what_the_next_round_plays(model, clean):
    np.testing.assert_allclose(model.predict(X)[700], clean[700], atol=1e-4)


@pytest.mark.parametrize("row", [0, 1, 2, 5, 300])
@pytest.mark.parametrize("target", [-20.0, 1e4])
def test_no_prediction_depends_on_its_own_target_or_a_later_row(clean, row, target):
    features = changed(X, slice(row + 1, None), 7.0)
    predictions = new().predict_then_learn(features, changed(Y, slice(row, None), target))
    np.testing.assert_allclose(predictions[: row + 1], clean[: row + 1], atol=1e-5)


def test_predictions_lie_among_past_targets(clean):
    assert np.all(clean[1:] >= np.minimum.accumulate(Y)[:-1])
    assert np.all(clean[1:] <= np.maximum.accumulate(Y)[:-1])


@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e-6, 0), (1, 1e6), (1e-3, -1e9)])
def test_scale_and_offset_cost_nothing(scale, offset):
    def error(features, targets):  # rounding alone sends so few trees another way, as a seed does
        runs = (new(random_state=seed).predict_then_learn(features, targets) for seed in range(3))
        return np.mean([late_error(predictions, targets) for predictions in runs])

    assert error(scale * X + offset, scale * Y + offset) == pytest.approx(error(X, Y), rel=0.1)


@pytest.mark.parametrize("row", [0, 1, 400])
@pytest.mark.parametrize("value", [np.nan, np.inf, 2e19, -1e300, 1e-30])
def test_one_wild_feature_costs_nothing_later(clean, row, value):
    predictions = new().predict_then_learn(changed(X + 1.7e9, (row, 0), value), Y)
    assert late_error(predictions, Y) < 1.25 * late_error(clean, Y)


@pytest.mark.parametrize("value", [2e19, 1e-30])
def test_a_wild_first_row_is_hidden_from_a_learner_that_scales_its_features(value):
    features = changed(X + 1.7e9, (0, 0), value)
    assert late_error(new(learner=learners.Ridge()).predict_then_learn(features, Y), Y) < 0.3


@pytest.mark.parametrize("row", [0, 1, 2, 20, 400])
@pytest.mark.parametrize("value", [2e19, -1e308, 1e-30, 1e6 + 1e4])
def test_one_wild_target_costs_nothing_later(clean, row, value):
    predictions = new().predict_then_learn(X, changed(Y + 1e6, row, value))
    assert late_error(predictions - 1e6, Y) < 1.25 * late_error(clean, Y)


@pytest.mark.parametrize("blank_rows", [0, 100])
def test_a_timestamp_and_a_flag_are_both_used(blank_rows):
    minute, flag = np.arange(ROWS) % 2, X[:, 0] > 0  # float32 cannot tell these two times apart
    features = np.zeros_like(X)
    features[:, 0], features[:, 1] = 1.7e9 + 60 * minute + X[:, 1], flag
    features[:blank_rows, 0] = 0
    targets = minute + 1.0 * flag
    assert late_error(new().predict_then_learn(features, targets), targets) < 0.25


@pytest.mark.parametrize(
    "features", [np.zeros_like(X), np.full_like(X, np.nan), X > 9, np.ones(X.shape, int)]
)
def test_blank_features_give_the_best_constant(features):
    assert late_error(new().predict_then_learn(features, Y), Y) < 1.15


def test_missing_features_do_not_stop_learning():
    features = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    features[:, -1] = np.nan
    assert late_error(new().predict_then_learn(features, Y), Y) < 0.7


def test_a_constant_target_is_predicted_exactly():
    np.testing.assert_array_equal(new().predict_then_learn(X, np.full(ROWS, 0.1))[1:], 0.1)


def test_a_target_that_is_constant_at_first_is_learnt_later(clean):
    targets = changed(Y, slice(200), 0)
    assert late_error(new().predict_then_learn(X, targets), Y) < 2 * late_error(clean, Y)


@pytest.mark.parametrize(("scale", "offset"), [(1e4, 0), (1e30, 0), (1, 1e12)])
def test_the_range_follows_a_huge_jump(scale, offset):
    features, targets = regression(4000)
    targets[300:] = scale * targets[300:] + offset
    assert late_error(new().predict_then_learn(features, targets), targets) < 0.8


def test_a_new_level_is_taken_for_outliers_only_until_it_is_confirmed():
    predictions = new().predict_then_learn(X, Y + 1000 * (np.arange(ROWS) >= 300))
    assert predictions[:308].max() <= Y.max()
    assert np.median(predictions[350:400]) == pytest.approx(1000, rel=0.1)


def test_the_range_grows_without_bound():
    targets = 1.05 ** np.arange(ROWS)  # up to 6e31
    predictions = new().predict_then_learn(X, targets)
    assert np.median(predictions[100:] / targets[100:]) > 0.3


def test_rare_spikes_are_clipped_unless_they_are_wanted():
    targets = changed(Y, [300, 600, 900], 1e4)
    assert new().predict_then_learn(X, targets).max() <= Y.max()
    assert new(clip_outliers=False).predict_then_learn(X, targets).max() > 10 * Y.max()


def test_a_sparse_target_is_not_taken_for_outliers():
    targets = np.where(np.arange(ROWS) % 100 == 99, 1000.0 + X[:, 0], 0)
    targets[50] = 1
    assert new().predict_then_learn(X, targets).max() > 10


def test_outputs_of_any_scales_are_each_learnt_as_if_alone(clean):
    model = new()
    predictions = model.predict_then_learn(X, np.column_stack([1e9 * X[:, 2], Y]))
    np.testing.assert_array_equal(predictions[:, 1], clean)
    assert late_error(predictions[:, 0], 1e9 * X[:, 2]) < 0.6
    assert model.predict(X[:5]).shape == (5, 2)


def test_a_column_of_targets_is_not_broadcast(clean):
    np.testing.assert_array_equal(new().predict_then_learn(X, Y[:, None]), clean[:, None])


def test_quantiles_cover_and_do_not_cross():
    features, targets = regression(6000)
    levels = [0.9, 0.1, 0.5]
    model = new(quantile=levels)
    predictions = model.predict_then_learn(features, targets)
    np.testing.assert_allclose((targets[:, None] <= predictions)[3000:].mean(0), levels, atol=0.04)
    assert np.all(np.diff(predictions[:, np.argsort(levels)]) >= 0)
    assert model.predict(X[:5]).shape == (5, 3)
    assert new(quantile=0.9).predict_then_learn(X[:5], Y[:5]).shape == (5,)
    assert new(quantile=levels).predict_then_learn(X[:5], X[:5, :2]).shape == (5, 2, 3)


@pytest.mark.parametrize("cap", [0.3, 0.5, 0.7, 0.9, 1.1, 1.3])
def test_a_quantile_reaches_exactly_a_cap_that_many_targets_share(cap):
    targets = np.minimum(Y, cap)
    targets[:2] = -4.1, cap  # so that the set ends at the cap
    predictions = new(quantile=0.9).predict_then_learn(X, targets)
    assert np.mean(predictions == cap) > 0.3


def test_weight_one_is_unweighted_and_weight_zero_leaves_no_trace(clean):
    live = np.arange(ROWS) % 3 > 0
    masked = new().fit(np.where(live[:, None], X, 1e9), np.where(live, Y, -50), 1.0 * live)
    assert snapshot(masked) == snapshot(new().fit(X[live], Y[live]))
    np.testing.assert_array_equal(new().predict_then_learn(X, Y, np.ones(ROWS)), clean)


def test_weights_pull_the_prediction():
    targets = np.arange(ROWS) % 2
    predictions = new().predict_then_learn(np.zeros_like(X), targets, 0.25 + 0.75 * targets)
    assert predictions[ROWS // 2 :].mean() == pytest.approx(0.8, abs=0.07)


def test_zero_rows_and_predictions_change_nothing(model):
    before = snapshot(model)
    assert model.predict_then_learn(X[:0], Y[:0]).shape == model.predict(X[:0]).shape == (0,)
    assert np.isfinite(model.predict(changed(X, 3, 2e19))).all()
    assert snapshot(model) == before
    assert snapshot(new().partial_fit(X[:0], Y[:0])) == snapshot(new())


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ((X, changed(Y, 9, np.nan)), "y must be finite.*row 9"),
        ((X, changed(Y, 9, np.inf)), "y must be finite"),
        ((X, Y[:-1]), "lengths differ"),
        ((X, Y, changed(np.ones(ROWS), 9, -1)), "sample_weight must be.*row 9"),
        ((X, Y, np.full(ROWS, 1e300)), "sample_weight must be"),
        ((X, Y, np.ones((ROWS, 1))), "sample_weight must have shape"),
        ((X[0], Y[:1]), "Expected 2D array"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_lost(model, method, rows, message):
    for estimator in (model, new()):
        before = snapshot(estimator)
        with pytest.raises(ValueError, match=message):
            getattr(estimator, method)(*rows)
        assert snapshot(estimator) == before


def test_the_number_of_outputs_cannot_change(model):
    with pytest.raises(ValueError, match="y has 2 outputs"):
        model.partial_fit(X, X[:, :2])


@pytest.mark.parametrize(
    "setting",
    [
        {"gamma": 0},
        {"num_learners": 0},
        {"quantile": [0.5, 1]},
        {"random_state": -1},
        {"shuffle": "no"},
    ],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        OnlineRegressor(**setting).fit(X, Y)


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.copy,
        copy.deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
        reloaded,
    ],
)
def test_a_copy_and_its_original_each_go_on_bit_for_bit(model, clean, duplicate):
    for estimator in (duplicate(model), model):
        np.testing.assert_array_equal(estimator.predict_then_learn(X[700:], Y[700:]), clean[700:])


def test_learning_reuses_the_state_and_does_not_grow_it(model):
    def addresses():
        arrays = model._models_[0][0].driver.arrays
        # The first array joins all the small leaves, and is made again at each renewal.
        return [a.shape for a in arrays], [
            a.unsafe_buffer_pointer() for a in arrays if a.size > 256
        ]

    before = addresses()
    model.partial_fit(X[:700], Y[:700])
    assert addresses() == before and before[1]


def test_an_interrupt_leaves_a_whole_number_of_rows_learnt(monkeypatch, request):
    # A process that was started in the background ignores Ctrl-C.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    features, targets = regression(3000)
    expected, model, learn = new().predict_then_learn(features, targets), new(), Driver.learn

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return learn(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Driver, "learn", interrupted)
        for method in (model.partial_fit, model.fit):
            with pytest.raises(KeyboardInterrupt):
                method(features, targets)
    done = model.n_samples_seen_
    assert 0 < done < 3000
    resumed = model.predict_then_learn(features[done:], targets[done:])
    np.testing.assert_array_equal(resumed, expected[done:])


def test_the_order_of_a_table_does_not_matter_to_fit():
    features = changed(X, (slice(None), 0), np.arange(ROWS) * 4 // ROWS)
    targets = np.where(features[:, 0] % 2, 1, -1) * features[:, 1]
    model, order = new().fit(features, targets), np.random.default_rng(0).permutation(ROWS)
    assert snapshot(model) == snapshot(new().fit(features[order], targets[order]))
    assert model.score(features, targets) > 0.7


@pytest.mark.parametrize(
    "targets",
    [
        np.ma.masked_equal([1.0, -999.0], -999),
        np.array([60, "NaT"], "timedelta64[s]"),
        pd.Series(pd.to_timedelta([60, None], "s")),
        pd.Series([1, None], dtype="Int64"),
        pd.Series(["1.5", "?"]),
    ],
)
def test_a_hidden_target_is_refused_with_its_row(targets):
    with pytest.raises(ValueError, match=r"y must be finite.*row 1"):
        new().fit(X[:2], targets)


def test_a_delay_is_a_loop_that_learns_each_row_late():
    model, plain, expected = new(), new().partial_fit(X[:5], Y[:5], 0), []
    for row in range(30):
        expected.append(plain.predict(X[[row]])[0])
        if row >= 4:
            with learners.late_by(4):
                plain.partial_fit(X[[row - 4]], Y[[row - 4]])
    np.testing.assert_allclose(
        model.predict_then_learn(X[:30], Y[:30], delay=4), expected, atol=1e-4
    )
    assert model.n_samples_seen_ == 26
    assert snapshot(model.partial_fit(X[:0], Y[:0])) == snapshot(
        plain.partial_fit(X[26:30], Y[26:30])
    )
    with pytest.raises(ValueError, match="delay must be at least 0"):
        model.predict_then_learn(X, Y, delay=-1)


@pytest.mark.parametrize("has_categories", [False, True])
@pytest.mark.parametrize("stream", ["correlated noise", "cycle"])
def test_late_targets_leave_it_no_worse_than_a_constant(stream, has_categories):
    rng, rows = np.random.default_rng(1), np.arange(4000)
    noise = scipy.signal.lfilter([1], [1, -0.9], rng.normal(size=len(rows)))
    targets = np.sin(2 * np.pi * rows / 48) if stream == "cycle" else noise
    table = pd.DataFrame(regression(len(rows))[0]).rename(columns=str)
    if has_categories:  # it takes the place of four numbers
        table = table.iloc[:, 4:].assign(town=rng.choice(list("abcdefgh"), len(rows)))
    assert late_error(new().predict_then_learn(table, targets, delay=24), targets) < 1.05


def test_feature_importances_pick_out_the_columns_that_matter(model):
    shares = model.feature_importances_
    assert shares.sum() == pytest.approx(1)
    assert shares[:2].min() > 2 * shares[2:].max() >= 0
    assert not hasattr(new(), "feature_importances_")
