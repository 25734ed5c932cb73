"""What users of `BatchBooster` do with it, and what they get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import losses, optimizers, sets
from jboost.batch import _rows
from tests.algorithms.batch_data import (
    KEY,
    ROWS,
    STAGES,
    Finite,
    booster,
    error,
    fit,
    fitted,
    regression,
)
from tests.drivers.cases import assert_same, compilations

X, Y = regression()
NEW_X, NEW_Y = regression(seed=1)


def test_learns_and_reports_each_stage():
    batch, state = booster(), fitted()
    assert error(batch.predict(state, NEW_X), NEW_Y) < 0.04
    for stages in (1, 7, STAGES):
        predictions = batch.predict(state, X, num_stages=stages)
        assert np.mean((predictions - Y) ** 2) == pytest.approx(
            float(state.train_losses[stages - 1]), 1e-4
        )
    np.testing.assert_allclose(batch.predict(state, X, num_stages=0), Y.mean(), rtol=1e-4)
    np.testing.assert_allclose(batch.predict(state, X[3]), batch.predict(state, X)[3], rtol=1e-5)
    assert 0 < state.gaps[-1] < state.gaps[0] / 10


def test_feature_importances():
    shares = np.asarray(booster().feature_importances(fitted()))
    np.testing.assert_allclose(shares, [0.25, 0.75, 0, 0], atol=0.06)


def test_stops_early_and_keeps_the_best_stage():
    batch, noisy = booster(), regression(noise=3)
    held = regression(seed=1, noise=3)
    whole, stopped = fit(batch, *noisy, validation=held), fit(batch, *noisy, None, held, patience=8)
    best = int(np.argmin(whole.validation_losses)) + 1
    assert (whole.num_stages, stopped.num_stages, stopped.stages_run) == (STAGES, best, best + 8)
    assert best + 8 < STAGES
    kept = batch.predict(stopped, held[0])
    np.testing.assert_array_equal(kept, batch.predict(whole, held[0], num_stages=best))
    assert np.mean((kept - held[1]) ** 2) == pytest.approx(
        float(stopped.validation_losses.min()), 1e-4
    )
    last = batch.predict(stopped, held[0], num_stages=STAGES)
    np.testing.assert_array_equal(last, batch.predict(whole, held[0], num_stages=best + 8))
    assert stopped.validation_losses[-1] == whole.validation_losses[best + 7]


def test_adding_stages_equals_fitting_them_at_once():
    batch = jboost.BatchBooster(
        sets.Box(-1.0, 1.0), losses.Squared(), Finite(), 20, 0.5, "harmonic"
    )
    settings = {"validation": (NEW_X, NEW_Y), "patience": None}
    whole = batch.fit(KEY, X, Y, **settings)
    first = batch.fit(KEY, X, Y, last_stage=8, **settings)
    resumed = batch.fit(KEY, X, Y, resume=first, **settings)
    np.testing.assert_allclose(resumed.train_losses, whole.train_losses, rtol=1e-5)
    assert resumed.num_stages == 20
    np.testing.assert_allclose(resumed.validation_losses, whole.validation_losses, rtol=1e-5)
    with pytest.raises(ValueError, match="num_stages must be at least the 20"):
        batch.replace(num_stages=8).fit(KEY, X, Y, resume=whole)


def test_weights():
    assert_same(fit(booster(), X, Y, np.full(ROWS, 1e-20)), fitted())
    dropped = np.arange(ROWS) % 3 == 0
    wild_X, wild_y = np.where(dropped[:, None], 9, X), np.where(dropped, 1e9, Y)
    assert_same(fit(booster(), wild_X, wild_y, ~dropped), fit(booster(), X, Y, ~dropped))
    state = fit(booster(), 0 * X, dropped * 1.0, np.where(dropped, 6, 1))
    np.testing.assert_allclose(booster().predict(state, 0 * X), 0.75, atol=0.01)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_data_does_not_matter(scale):
    batch = booster(decision_set=sets.Box(-2 * scale, 4 * scale))
    state = fit(batch, X * scale, Y * scale)
    assert error(batch.predict(state, NEW_X * scale), NEW_Y * scale) < 0.04


@pytest.mark.parametrize("bounds", [(-2.0, 1e6), (-1e6, 1e6), (0.0, 1.0)])
def test_a_loose_or_a_tight_set(bounds):
    batch = booster(decision_set=sets.Box(*bounds))
    predictions = batch.predict(fit(batch, X, Y), NEW_X)
    assert bounds[0] <= predictions.min() <= predictions.max() <= bounds[1]
    assert error(predictions, NEW_Y) < error(NEW_Y.clip(*bounds), NEW_Y) + 0.04


def test_constant_targets_and_one_live_row():
    for y, weights in ((np.full(ROWS, 1.0), None), (Y, np.arange(ROWS) == 0)):
        state = fit(booster(), X, y, weights)
        np.testing.assert_allclose(booster().predict(state, X), y[0], rtol=1e-5)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_other_settings_and_data_compile_nothing():
    fitted()
    with compilations() as compiled:
        for gamma in np.linspace(0.01, 1, 5):
            assert fit(booster(gamma=gamma), NEW_X, NEW_Y).num_stages == STAGES
    assert not compiled


@pytest.mark.slow
def test_a_loss_of_the_users_own_with_a_pytree_target():
    def newsvendor(order, day):
        return order - day["price"] * jnp.minimum(order, day["demand"])

    days = {"demand": np.where(X[:, 0] > 0, 9.0, 2.0), "price": np.full(ROWS, 3.0)}
    batch = jboost.BatchBooster(
        sets.Box(0.0, 6.0), losses.Custom(newsvendor), optimizers.Trees(depth=1), learning_rate=0.5
    ).replace(num_stages=20)
    orders = batch.predict(batch.fit(KEY, X, days), X)
    assert np.median(np.abs(orders - np.minimum(days["demand"], 6))) < 0.1
    assert orders.max() <= 6


def test_a_subsample_is_uniform_and_has_no_repeats():
    draw = jax.jit(jax.vmap(lambda key: _rows.subsample(key, jnp.arange(10), 0.7)))
    draws = np.asarray(draw(jax.random.split(KEY, 2000)))
    assert all(len(set(row)) == 7 for row in draws)
    np.testing.assert_allclose(np.bincount(draws.ravel()) / 2000, 0.7, atol=0.04)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"targets": np.where(np.arange(ROWS) == 5, np.nan, Y)}, "targets must.*NaN.*row 5"),
        ({"targets": np.where(np.arange(ROWS) == 5, np.inf, Y)}, "targets must be finite.*row 5"),
        ({"targets": Y[1:]}, "lengths differ"),
        ({"targets": X}, "shape"),
        ({"contexts": X[:0], "targets": Y[:0]}, "zero rows"),
        ({"contexts": X[:, :0]}, "feature"),
        ({"weights": -np.ones(ROWS)}, "weights must be finite and at least 0"),
        ({"weights": np.zeros(ROWS)}, "weights must not all be zero"),
        ({"weights": np.ones(3)}, "weights must have shape"),
        ({"validation": (X[:, :2], Y)}, "validation contexts must have shape"),
        ({"validation": (X, Y * np.nan)}, "validation targets must"),
        ({"validation": (X, Y), "patience": 0}, "patience"),
    ],
)
def test_bad_data_is_refused_with_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        booster().fit(KEY, **{"contexts": X, "targets": Y} | change)


@pytest.mark.parametrize(
    "setting",
    [
        {"gamma": 0.0},
        {"gamma": 1.5},
        {"num_stages": 0},
        {"delta": 0.0},
        {"subsample": 1.5},
        {"learning_rate": 0.0},
        {"step_sizes": "fast"},
        {"step_sizes": np.ones(3)},
    ],
)
def test_a_bad_setting_is_refused_at_construction(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        booster(**setting)


def test_predict_refuses_a_wrong_shape_or_too_many_stages():
    with pytest.raises(ValueError, match="context must have shape"):
        booster().predict(fitted(), X[:, :3])
    with pytest.raises(ValueError, match="num_stages must be from 0 to 60"):
        booster().predict(fitted(), X, num_stages=61)


def test_a_state_too_large_for_memory_is_refused():
    batch = booster(num_stages=10**6).replace(optimizer=optimizers.Trees(depth=20))
    with pytest.raises(MemoryError, match="GiB"):
        batch.fit(KEY, X, Y)


def test_large_integer_targets_are_read_as_floats():
    counts, batch = (3.5e9 + 1e8 * Y).astype(np.int64), booster(decision_set=sets.Box(3e9, 4e9))
    assert_same(fit(batch, X, counts), fit(batch, X, counts.astype(float)))
    assert error(batch.predict(fit(batch, X, counts), X), counts) < 0.04


def test_masked_targets_are_refused():
    with pytest.raises(ValueError, match="row 5"):
        fit(booster(), X, np.ma.masked_array(Y, np.arange(ROWS) == 5))


def test_works_under_the_strictest_flags():
    batch = booster(num_stages=3)
    key, contexts, targets = jax.device_put((jax.random.key(0), X, Y))
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_key_reuse(True),
        jax.transfer_guard("disallow"),
    ):
        state = batch.fit(key, contexts, targets, validation=(contexts, targets))
        predictions = batch.predict(state, contexts, num_stages=3)
        shares = batch.feature_importances(state)
    assert error(predictions, Y) < 0.6
    assert np.argmax(shares) == 1
