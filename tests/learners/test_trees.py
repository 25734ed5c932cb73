"""What is particular to the two tree learners. `test_online_pitfalls.py` holds what all share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import learners, losses, sets
from jboost._kernels import random_splits
from jboost._kernels.programs import Program
from jboost._kernels.search import best_splits
from jboost.learners._adaptive import refit
from jboost.learners._adaptive.level import Level
from tests.drivers.cases import assert_close, quick_jit
from tests.learners.every_learner import (
    ROWS,
    WIDTH,
    booster,
    clean_run,
    late_error,
    play,
    start,
    stream,
)


def test_tabulated_splits_equal_the_tests_that_they_tabulate(monkeypatch):
    key, bins = jax.random.key(0), np.random.default_rng(0).integers(0, 33, (20, 5), np.int32)
    table = random_splits.draw_splits(key, 8, 50, 5)
    monkeypatch.setattr(random_splits, "_TABULATED_FEATURES", 0)
    tests = random_splits.draw_splits(key, 8, 50, 5)
    assert type(table) is not type(tests)
    slots = [jax.vmap(kind.slots, (0, None, None))(bins, 8, 50) for kind in (table, tests)]
    np.testing.assert_array_equal(*slots)


@pytest.mark.parametrize("as_kernel", [True, False])
def test_the_search_picks_the_splits_that_a_plain_loop_does(as_kernel):
    rng, filled = np.random.default_rng(0), 150
    columns, residuals = rng.normal(size=(3, 256)), rng.normal(size=(3, 2, 256))
    shape = 3, 6, 2  # levels, candidates, trees
    first = rng.integers(1, 4, shape) * rng.choice([-1, 1], shape)
    tests = np.stack([first, rng.integers(0, 3, shape), *rng.normal(size=(2, *shape))], axis=1)

    def outcomes(one, other, slope, cut):
        rows = columns[:, :filled]
        return np.sign(one) * rows[int(abs(one)) - 1] + slope * rows[int(other)] >= cut

    def gain(leaves, amounts):
        return np.sum(np.bincount(leaves, amounts[:filled]) ** 2 / (np.bincount(leaves) + 6))

    expected = np.zeros((3, 4, 2))
    for tree in range(2):
        leaves = np.zeros(filled, int)
        for level in range(3):
            ways = [2 * leaves + outcomes(*test) for test in tests[level, ..., tree].T]
            best = np.argmax([gain(way, residuals[level, tree]) for way in ways])
            leaves, expected[level, :, tree] = ways[best], tests[level, :, best, tree]
    arguments = *jax.device_put((tests, columns, residuals)), np.int32(filled)
    program = Program(lambda *x: best_splits(*x, 64, 6.0), as_kernel=as_kernel).compile(*arguments)
    assert program.is_kernel == as_kernel
    np.testing.assert_allclose(program(*arguments), expected, rtol=1e-6)


def test_a_new_leaf_takes_its_rows_mean_and_an_empty_one_that_of_a_node_above():
    sums = np.zeros((1, 16, 2))
    sums[0, [0, 1, 8]] = 500 * np.array([[1.0, 1], [3, 1], [-4, 1]])
    values = refit._smoothed_means(jnp.asarray(sums))[0, :, 0]
    np.testing.assert_allclose(values[np.array([0, 1, 2, 8, 9])], [1, 3, 2, -4, -4], atol=0.02)


def test_splits_go_to_the_features_that_matter():
    contexts, targets = stream()
    noisy = np.hstack([contexts, np.random.default_rng(1).normal(size=(ROWS, 36))])
    errors = {}
    for name in "AdaptiveTrees", "RandomTrees":
        algorithm = booster(name).replace(learner=getattr(learners, name)(depth=4))
        state = algorithm.init(jax.random.key(0), noisy[0])
        errors[name] = late_error(play(algorithm, noisy, targets, state)[1], targets)
    assert errors["AdaptiveTrees"] < min(0.15, errors["RandomTrees"] / 2)


def test_steps_grow_under_drift_and_shrink_under_noise():
    contexts, targets = stream()
    drifting = targets * np.cos(np.arange(ROWS) / 40)
    noise = np.random.default_rng(1).uniform(-1, 1, ROWS)
    factors = [
        play(booster("AdaptiveTrees"), contexts, y)[0].learners.shared.statistics.rate.factor
        for y in (drifting, noise)
    ]
    assert factors[0] > 2 and factors[1] < 1


@pytest.mark.parametrize(
    ("level", "most"),
    [
        (np.cumsum(np.random.default_rng(0).normal(0, 1, ROWS)), 2.3),  # at best 1
        (0.05 * np.arange(ROWS), 0.2),
        (100.0 * (np.arange(ROWS) > ROWS // 2), 0.2),
    ],
    ids=["walk", "trend", "jump"],
)
def test_a_moving_level_is_followed(level, most):
    contexts, targets = stream()
    targets = targets + level
    algorithm = booster("AdaptiveTrees", sets.Box(targets.min(), targets.max()))
    assert np.mean((play(algorithm, contexts, targets)[1] - targets)[-500:] ** 2) < most


def test_the_level_jumps_no_further_than_two_residuals_agree():
    def base_after(*last):
        def observe(level, residual):
            return level.observe(residual[None], jnp.ones(()), 1, jnp.array(500.0), False, False)

        residuals = jnp.array([1.0, -1.0] * 1000 + list(last))
        return jax.lax.scan(observe, Level.at(jnp.zeros(1)), residuals)[0].base[0]

    assert base_after(100, 100) > 90
    assert base_after(100, 5000) < 300


@pytest.mark.slow
def test_replays_get_more_from_a_still_stream_and_are_dropped_under_drift():
    contexts = np.random.default_rng(0).uniform(-1, 1, (ROWS, WIDTH))
    still = np.sin(3 * contexts[:, 0] * contexts[:, 1]) / 2 + contexts[:, 2] / 2
    flipping = still * (-1) ** (np.arange(ROWS) // 300)

    def errors(replays):
        learner = learners.AdaptiveTrees(depth=6, window=1024, replays=replays)
        algorithm = booster("AdaptiveTrees").replace(learner=learner)
        return [late_error(play(algorithm, contexts, y)[1], y) for y in (still, flipping)]

    ratios = np.divide(errors(1), errors(0))
    assert ratios[0] < 0.95 and ratios[1] < 1.15


@pytest.mark.parametrize("tails", [3, 100])
def test_on_noise_it_is_as_good_as_a_constant(tails):
    targets = np.random.default_rng(1).standard_t(tails, ROWS)
    algorithm = booster("AdaptiveTrees", sets.Box(targets.min(), targets.max()))
    errors = play(algorithm, stream()[0], targets)[1] - targets
    assert np.mean(errors[500:] ** 2) < 1.015 * np.var(targets[500:])


def test_a_rare_class_counts_for_its_weight():
    targets = np.random.default_rng(0).random(4 * ROWS) < 0.01
    weights = np.where(targets, 1 / targets.mean(), 1 / (1 - targets.mean()))
    algorithm = booster("AdaptiveTrees", sets.Box(0.0, 1.0))
    actions = play(algorithm, np.zeros((len(targets), WIDTH)), targets, weights=weights)[1]
    assert actions[-ROWS:].mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("name", ["AdaptiveTrees", "RandomTrees"])
@pytest.mark.slow
def test_rows_that_meet_in_a_leaf_do_not_overshoot_together(name):
    algorithm, (contexts, targets) = booster(name), stream()
    run = quick_jit(functools.partial(jboost.run, algorithm, start(algorithm), batch_size=100))
    assert np.max(run(0 * contexts, 0 * targets + 0.5)[1].actions) < 0.55
    assert late_error(run(contexts, targets)[1].actions, targets) < clean_run(name)[2] + 0.1


def test_the_code_for_a_gpu_gives_what_the_code_for_a_cpu_gives(monkeypatch):
    algorithm, (contexts, targets) = booster("AdaptiveTrees"), stream()
    on_cpu = play(algorithm, contexts[:20], targets[:20])
    taken = []

    def other_side(*arguments, default, **platforms):
        taken.append(default)
        return default(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", other_side)
    # A subclass has a compilation of its own.
    learner = type("Trees", (learners.AdaptiveTrees,), {})(**vars(algorithm.learner))
    elsewhere = play(algorithm.replace(learner=learner), contexts[:20], targets[:20])
    assert taken
    assert_close(elsewhere[1], on_cpu[1], 1e-4)
    assert_close(elsewhere[0].learners.copies, on_cpu[0].learners.copies, 1e-4)


def test_many_rows_reach_the_leaves_that_each_reaches_alone():
    algorithm, state, contexts = (
        booster("AdaptiveTrees"),
        clean_run("AdaptiveTrees")[0],
        stream(1)[0][:70],
    )
    contexts[::7, 0], contexts[1::7, 1] = np.nan, np.inf
    assert_close(
        algorithm.predict_batch(state, contexts),
        np.array([algorithm.predict(state, row) for row in contexts]),
        1e-5,
    )


def test_leaves_that_cannot_be_numbered_are_refused():
    algorithm = booster("RandomTrees", num_learners=256).replace(learner=learners.RandomTrees(24))
    with pytest.raises(ValueError, match="more leaves than 32 bits"):
        start(algorithm)


def test_the_step_is_found_in_a_set_a_hundred_times_too_wide():
    contexts, targets = stream()
    actions = play(booster("AdaptiveTrees", sets.Box(-50.0, 150.0)), contexts, targets)[1]
    assert late_error(actions, targets) < 0.1


@pytest.mark.slow
def test_quantiles_cover_and_runs_under_vmap_equal_runs_alone():
    contexts, targets = stream()
    targets = targets + np.random.default_rng(1).uniform(-0.1, 0.1, ROWS)

    def actions(quantile, weights, seed):
        algorithm = booster("AdaptiveTrees").replace(loss=losses.Pinball(quantile))
        state = algorithm.init(jax.random.key(seed), contexts[0])
        return jboost.run(algorithm, state, contexts, targets, weights=weights)[1].actions

    quantiles, weights = np.tile([0.1, 0.5, 0.9], 6), np.ones((18, ROWS))
    weights[1, :7] = 0  # so that the runs renew their trees in different rounds
    batched = np.asarray(jax.jit(jax.vmap(actions))(quantiles, weights, np.arange(18)))
    coverage = np.mean((targets <= batched)[:, 500:].reshape(6, 3, -1), axis=(0, 2))
    np.testing.assert_allclose(coverage, quantiles[:3], atol=0.04)
    alone = jax.jit(actions)(quantiles[1], weights[1], 1)
    np.testing.assert_allclose(batched[1, :12], alone[:12], atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (learners.RandomTrees, "depth", 0),
        (learners.RandomTrees, "learning_rate", -1.0),
        (learners.AdaptiveTrees, "depth", 25),
        (learners.AdaptiveTrees, "window", 1),
        (learners.AdaptiveTrees, "candidates", 31),
        (learners.AdaptiveTrees, "replays", -1),
        (learners.AdaptiveTrees, "max_step", 2.0),
        (learners.AdaptiveTrees, "prior", np.nan),
    ],
)
def test_a_wrong_setting_is_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value})


def test_a_prior_is_played_first_and_must_fit_the_set():
    learner = learners.AdaptiveTrees(depth=2, window=8, prior=[0.25, 1.0])
    algorithm = jboost.OnlineBooster(sets.Box(np.zeros(2), 1.0), losses.Squared(), learner, 4)
    state = algorithm.init(jax.random.key(0), np.zeros(WIDTH))
    np.testing.assert_allclose(algorithm.predict(state, np.zeros(WIDTH)), [0.25, 1], atol=1e-5)
    with pytest.raises(ValueError, match="prior"):
        algorithm.replace(decision_set=sets.Simplex(3)).init(jax.random.key(0), np.zeros(WIDTH))
