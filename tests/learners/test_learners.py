"""The weak learners: vector sets, derivatives, mini-batches, and what each one promises."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jboost
from jboost import learners, losses, sets
from jboost._core.features.scaling import Scaler
from tests.drivers.cases import assert_close, quick_jit
from tests.learners.every_learner import (
    NAMES,
    ROWS,
    booster,
    build,
    clean_run,
    late_error,
    play,
    start,
    stream,
)

VECTOR_SETS = [
    sets.Simplex(3),
    sets.L1Ball([1.0, -2.0, 3.0], 0.5),
    sets.CappedSimplex(3, 0.5),
    sets.L2Ball([1.0, -2.0, 3.0], 0.5),
    sets.Box([0.0, 1.0, 5.0], [1.0, 1.5, 5.0]),
]


SET_FOR = {"AdaptiveTrees": 1, "Hedge": 2, "RandomTrees": 3, "Ridge": 4, "Weakened": 1, "Damped": 2}
SET_FOR["LinearBase"] = 3


@quick_jit
def alone(learner, decision_set, contexts, gradients):
    """One copy's actions through the public protocol, and their projections."""

    def step(state, row):
        action = learner.predict(state, row[0], decision_set)
        return learner.update(state, *row, decision_set), (action, decision_set.project(action))

    state = learner.init(jax.random.key(0), contexts[0], decision_set)
    return jax.lax.scan(step, state, (contexts, gradients))[1]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_one_copy_learns_linear_losses_inside_a_vector_set(name):
    decision_set = VECTOR_SETS[SET_FOR.get(name, 0)]
    contexts, _ = stream()
    gradients = np.sign(contexts[:, :1]) * np.cos(np.arange(3))[None] + 0.3
    actions, projected = alone(build(name, (3,)), decision_set, contexts, gradients)
    assert_close(actions, projected)
    best = jax.jit(jax.vmap(decision_set.minimize_linear))(gradients)
    center = np.asarray(decision_set.center)
    gains = [np.sum((gradients * (center - np.asarray(x)))[-500:]) for x in (actions, best)]
    assert gains[0] > 0.05 * gains[1]


def total_loss(state, algorithm, *rows):
    return jax.lax.scan(lambda state, row: algorithm.update(state, *row), state, rows)[1].loss.sum()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_a_derivative_is_finite_when_the_first_gradients_are_zero(name):
    contexts, targets = (array[:8] for array in stream())
    targets[:2], contexts[:, 3], contexts[5, 3], contexts[4, 2] = 0, 0, 1e-30, np.nan
    algorithm = booster(name)
    if name == "MLP":  # unlike the default, it takes the root of a zero moment
        algorithm = algorithm.replace(learner=learners.MLP(optax.adam(1e-2), width=1))
    if name == "Weakened":
        algorithm = algorithm.replace(learner=learners.Weakened(build("Hedge"), 0.5))
    differentiate = quick_jit(jax.grad(total_loss, (1, 2, 3)))
    derivatives = differentiate(start(algorithm), algorithm, contexts, targets)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(derivatives))
    assert np.any(derivatives[2])


@pytest.mark.parametrize("name", NAMES)
def test_strict_promotion_of_types_is_no_obstacle(name):
    algorithm, (contexts, targets) = booster(name), stream()
    with jax.numpy_dtype_promotion("strict"):
        run = functools.partial(jboost.run, batch_size=20)
        trace = jax.eval_shape(run, algorithm, start(algorithm), contexts, targets)[1]
    assert trace.actions.dtype == jnp.result_type(float)


def test_ridge_has_the_derivatives_of_finite_differences(x64):
    rng, algorithm = np.random.default_rng(0), booster("Ridge", num_learners=3)
    point = algorithm, rng.normal(size=(30, 4)), rng.uniform(-1, 1, 30)
    leaves, treedef = jax.tree.flatten(jax.tree.map(np.asarray, point))

    @quick_jit
    def value_and_slope(state, leaves, direction):
        return jax.jvp(lambda x: total_loss(state, *treedef.unflatten(x)), (leaves,), (direction,))

    for moved in leaves:
        direction = [rng.normal(size=leaf.shape) * (leaf is moved) for leaf in leaves]
        (low, _), (_, slope), (high, _) = (
            value_and_slope(start(algorithm), optax.tree.add_scale(leaves, h, direction), direction)
            for h in (-1e-6, 0, 1e-6)
        )
        assert slope != 0
        assert float(slope) == pytest.approx(float(high - low) / 2e-6, rel=1e-4)


@pytest.mark.parametrize("name", ["Ridge", "Stumps", "Hedge"])
def test_mini_batches_learn_about_as_well(name):
    contexts, targets = stream()
    weights = np.arange(ROWS) >= 12  # the first batch is empty and the second partly so
    algorithm = booster(name)
    run = quick_jit(functools.partial(jboost.run, batch_size=10))
    _, trace = run(algorithm, start(algorithm), contexts, targets, weights=weights)
    assert late_error(np.asarray(trace.actions), targets) < clean_run(name)[2] + 0.05


def test_the_scaler_learns_the_same_from_a_batch_with_gaps():
    rng = np.random.default_rng(0)
    rows = rng.normal([5, 0, 0.1], [2, 1e-3, 0], (400, 3)).astype(jnp.result_type(float))
    rows[rng.random(rows.shape) < 0.3] = np.nan
    observe, live = jax.jit(Scaler.observe), rng.random(400) < 0.8
    one_by_one = Scaler.empty(3)
    for row, is_live in zip(rows, live, strict=True):
        one_by_one = observe(one_by_one, row[None], is_live[None])
    at_once = observe(Scaler.empty(3), rows, live)
    assert_close(at_once[:3], one_by_one[:3])
    np.testing.assert_allclose(at_once.spread, one_by_one.spread, rtol=0.05)
    assert np.nanstd(np.where(np.isnan(rows), np.nan, at_once.standardize(rows)), 0) == (
        pytest.approx([1, 1, 0], abs=0.15)
    )


def test_damping_is_what_lets_two_copies_work():
    (contexts, targets), run, errors = stream(), quick_jit(jboost.run), []
    for damping in (1.0, 0.0):
        pair = booster("Ridge", num_learners=2).replace(learner=learners.Ridge(damping=damping))
        errors.append(late_error(run(pair, start(pair), contexts, targets)[1].actions, targets))
    assert errors[0] < 0.15 < 1 < errors[1]


def test_stumps_find_the_one_useful_feature_among_many():
    rng = np.random.default_rng(0)
    contexts = rng.normal(size=(3000, 30)) * 10.0 ** rng.integers(-6, 6, 30)
    best = np.where(contexts[:, 17] > 0.5 * contexts[:, 17].std(), 3.0, 1.0)
    gradients = 2 - best + rng.normal(size=3000)
    actions, _ = alone(learners.Stumps(), sets.Box(1.0, 3.0), contexts, gradients)
    gains = [np.sum((gradients * (2 - np.asarray(x)))[1000:]) for x in (actions, best)]
    assert gains[0] > 0.9 * gains[1]


def test_more_stumps_do_no_harm_on_a_noisy_stream():
    contexts, targets = stream()
    targets = 0.3 * targets + np.random.default_rng(1).uniform(-0.7, 0.7, ROWS)
    few, many = (
        np.mean((play(booster("Stumps", num_learners=n), contexts, targets)[1] - targets) ** 2)
        for n in (32, 512)
    )
    assert many < 1.01 * few


def test_steps_grow_on_a_drifting_stream_and_not_on_its_shuffled_rows():
    (contexts, _), rng = stream(), np.random.default_rng(0)
    labels = np.cumsum(rng.random(ROWS) < 0.05) % 2.0  # runs of about twenty rows
    algorithm = booster("Stumps", sets.Box(-5.0, 5.0)).replace(loss=losses.Logistic())
    drifting, still = (
        np.mean(np.logaddexp(0, (1 - 2 * y) * play(algorithm, contexts, y)[1])[500:])
        for y in (labels, rng.permutation(labels))
    )
    assert drifting < 0.52  # 0.57 with the steps of a still stream
    assert still < 0.73  # a constant has 0.69


def test_hedge_meets_its_regret_bound_on_a_stream_that_fools_the_leader():
    hedge = learners.Hedge([lambda context: context[0], lambda context: 1 - context[0]])
    gradients = np.concatenate([[0.5], np.resize([-1.0, 1.0], 999), np.ones(1000)])
    actions, _ = alone(hedge, sets.Box(0.0, 1.0), np.ones((2000, 1)), gradients)
    assert gradients @ np.asarray(actions) - min(0, gradients.sum()) < np.sqrt(2 * 2000 * np.log(2))


@pytest.mark.parametrize("decision_set", [sets.Box(1.0, 4.0), sets.Simplex(3)])
def test_a_weakened_guess_is_in_the_set_and_has_the_centre_as_its_mean(decision_set):
    corner = decision_set.minimize_linear(jnp.arange(1.0, 4)[: decision_set.center.size].squeeze())
    learner = learners.Weakened(learners.Hedge([lambda _: corner]), 0.25)
    zeros = np.zeros((20_000, *corner.shape))
    actions, projected = map(np.asarray, alone(learner, decision_set, zeros, zeros))
    assert_close(actions, projected)
    center = np.asarray(decision_set.center)
    assert_close(actions.mean(0) - center, 0.25 * (np.asarray(corner) - center), 0.015)
    series = actions.reshape(len(actions), -1)[:, 0]
    assert abs(np.corrcoef(series[1:], series[:-1])[0, 1]) < 0.03


def test_a_rebuilt_default_network_is_the_same_program():
    rebuilt = learners.MLP(learning_rate=0.5)
    assert jax.tree.structure(rebuilt) == jax.tree.structure(learners.MLP())
    contexts, targets = stream()
    actions = play(booster("MLP").replace(learner=rebuilt), contexts, targets)[1]
    assert np.any(actions != clean_run("MLP")[1])


@pytest.mark.parametrize(
    ("kind", "settings", "name"),
    [
        (learners.Ridge, {"learning_rate": 0.0}, "learning_rate"),
        (learners.Ridge, {"penalty": -1.0}, "penalty"),
        (learners.Stumps, {"bins": 1}, "bins"),
        (learners.Stumps, {"damping": 2.0}, "damping"),
        (learners.MLP, {"width": 0}, "width"),
        (learners.MLP, {"optimizer": optax.adam}, "optimizer"),
        (learners.MLP, {"optimizer": optax.sgd(0.1), "learning_rate": 0.5}, "learning_rate"),
        (learners.MLP, {"optimizer": optax.lbfgs()}, "optimizer"),
        (learners.Hedge, {"hypotheses": []}, "hypotheses"),
        (learners.Weakened, {"learner": learners.Ridge(), "gamma": 0.0}, "gamma"),
        (learners.Weakened, {"learner": None, "gamma": 0.5}, "learner"),
    ],
)
def test_a_wrong_setting_is_named(kind, settings, name):
    with pytest.raises((ValueError, TypeError), match=f"^{name} "):
        kind(**settings)


def test_hypotheses_of_the_wrong_shape_are_refused():
    algorithm = jboost.OnlineBooster(sets.Simplex(3), losses.Linear(), learners.Hedge(jnp.sign), 2)
    with pytest.raises(ValueError, match=r"hypotheses must give one action of shape \(3,\)"):
        start(algorithm)
