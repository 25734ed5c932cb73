"""Derivatives through whole runs."""

import functools

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jboost
from jboost import learners, losses, sets
from tests.drivers import cases as drivers

RIDGE = jboost.OnlineBooster(
    sets.Box(-0.6, 0.7),  # tight, so that the bounds and the penalty matter
    losses.Squared(),
    learners.Ridge(damping=0.5),
    num_learners=4,
    gamma=0.3,
    step_sizes=[0.9, 0.6, 0.5, 0.3],
    delta=0.5,
    kappa=0.2,
)


def mean_loss(booster, contexts, targets):
    state = booster.init(jax.random.key(0), contexts[0])
    return jboost.run(booster, state, contexts, targets)[1].losses.mean()


@functools.cache
def compiled(function):
    """The value, and the gradient in every argument, of a function of a tuple of arguments."""
    program = drivers.quick_jit(jax.value_and_grad(lambda arguments: function(*arguments)))
    return lambda arguments: jax.device_get(program(jax.tree.map(np.asarray, arguments)))


def assert_matches_finite_differences(function, *arguments):
    """Compares the gradient in each leaf, along a random direction, and returns the gradient."""
    program, rng, step = compiled(function), np.random.default_rng(0), 1e-6
    gradient = program(arguments)[1]
    for index, (path, slope) in enumerate(jax.tree.leaves_with_path(gradient)):
        direction, ends = rng.normal(size=slope.shape), []
        for sign in (1, -1):
            leaves, structure = jax.tree.flatten(arguments)
            leaves[index] = leaves[index] + sign * step * direction
            ends.append(program(structure.unflatten(leaves))[0])
        expected = pytest.approx((ends[0] - ends[1]) / (2 * step), rel=1e-4, abs=1e-8)
        assert np.vdot(slope, direction) == expected, jax.tree_util.keystr(path)
    return gradient


@pytest.mark.slow
def test_ridge_matches_finite_differences_in_everything(x64):
    gradient = assert_matches_finite_differences(mean_loss, RIDGE, *drivers.regression())
    assert all(np.abs(leaf).max() > 1e-6 for leaf in jax.tree.leaves(gradient))


@pytest.mark.slow
def test_a_gradient_through_a_kink_is_that_of_a_wide_difference():
    rng = np.random.default_rng(0)
    contexts = rng.normal(size=(4, 2000, 3))
    targets = contexts @ [0.8, -0.5, 0.3] + 0.3 * rng.normal(size=(4, 2000))

    def loss(log_rate, contexts, targets, delta=None):
        learner = learners.Ridge(0.1 * jnp.exp(log_rate))
        booster = jboost.OnlineBooster(
            sets.Box(-5.0, 5.0), losses.Pinball(0.8), learner, 8, delta=delta
        )
        trace = jboost.run(
            booster, booster.init(jax.random.key(0), contexts[0]), contexts, targets
        )[1]
        return trace.losses.mean(), jnp.mean(trace.actions[1000:] > targets[1000:], dtype=float)

    @drivers.quick_jit
    def value_and_slope(log_rate, *rows):
        return jax.jvp(lambda x: loss(x, *rows), (log_rate,), (1.0,), has_aux=True)

    for rows in zip(contexts, targets, strict=True):
        low, (_, slope, coverage), high = (value_and_slope(x, *rows) for x in (-0.25, 0.0, 0.25))
        assert 0.5 < slope / (2 * (high[0] - low[0])) < 2
        assert abs(coverage - loss(0.0, *rows, delta=1e-3)[1]) < 0.02  # which is not rounded


@pytest.mark.slow
def test_descent_on_the_settings_helps_on_a_stream_that_it_did_not_see(x64):
    def booster(logs):
        learning_rate, penalty, gamma = np.exp(logs)
        return RIDGE.replace(learner=learners.Ridge(learning_rate, penalty), gamma=min(gamma, 1))

    first = logs = np.log([0.01, 0.5, 0.3])
    optimizer = optax.adam(0.2)
    moments, update = optimizer.init(logs), drivers.quick_jit(optimizer.update)
    for _ in range(30):
        slopes = compiled(mean_loss)((booster(logs), *drivers.regression(0)))[1][0]
        gradient = np.exp(logs) * [
            slopes.learner.learning_rate,
            slopes.learner.penalty,
            slopes.gamma,
        ]
        updates, moments = update(gradient, moments)
        logs = logs + np.asarray(updates)
    unseen = drivers.regression(1)
    before, after = (compiled(mean_loss)((booster(one), *unseen))[0] for one in (first, logs))
    assert after < 0.6 * before


@pytest.mark.slow
def test_random_trees_match_finite_differences_and_are_flat_in_the_contexts(x64):
    booster = drivers.booster(learners.RandomTrees(depth=2))
    with pytest.warns(UserWarning, match="with RandomTrees .* always 0.*LeastSquares, SoftTrees"):
        slopes, contexts, targets = assert_matches_finite_differences(
            mean_loss, booster, *drivers.regression()
        )
    assert slopes.gamma != 0
    assert np.any(targets)
    assert not np.any(contexts)


class Sign(drivers.Descent):
    """A user's learner that reads only the signs of the features."""

    def predict(self, state, context, decision_set):
        return super().predict(state, jnp.sign(context), decision_set)


@pytest.mark.parametrize(
    ("learner", "argnums", "warns"),
    [
        (learners.AdaptiveTrees(depth=2), 1, True),
        (learners.Stumps(), 1, True),
        (Sign(), 1, True),
        (Sign(), (0, 2), False),
        (drivers.Descent(), 1, False),
    ],
)
@pytest.mark.slow
def test_only_a_derivative_in_the_contexts_of_a_flat_learner_warns(
    learner, argnums, warns, recwarn
):
    booster = drivers.booster(learner)
    state = jax.eval_shape(lambda: drivers.start(booster))

    def loss(booster, contexts, targets, state):
        return jboost.run(booster, state, contexts, targets)[1].losses.mean()

    jax.eval_shape(jax.grad(loss, argnums), booster, *drivers.regression(rows=4), state)
    assert any(type(learner).__name__ in str(one.message) for one in recwarn) == warns


def test_simulate_with_mini_batches_matches_finite_differences(x64):
    def stream(scale, key, t):
        context = jnp.sin(t * jnp.array([1.0, 2.0]))
        return context, scale * context[0]

    def simulated(booster, scale):
        source = jax.tree_util.Partial(stream, scale)
        result = jboost.simulate(booster, source, num_rounds=23, batch_size=2, num_points=3)
        return result.mean_loss.mean().values

    booster, scale = assert_matches_finite_differences(simulated, drivers.booster(), 0.5)
    assert booster.learner.step != 0
    assert scale != 0


def test_forward_mode_matches_finite_differences(x64):
    def loss(gamma):
        return mean_loss(drivers.booster(gamma=gamma), *drivers.regression())

    program = drivers.quick_jit(lambda gamma: jax.jvp(loss, (gamma,), (1.0,)))
    difference = float(program(0.5 + 1e-6)[0]) - float(program(0.5 - 1e-6)[0])
    assert float(program(0.5)[1]) == pytest.approx(difference / 2e-6, rel=1e-4)


def test_a_gradient_keeps_about_the_root_of_t_states():
    """The saved values are read from the traced program, so nothing of this size is run."""
    booster = drivers.booster(num_learners=1000)
    state_size = ravel_pytree(drivers.start(booster))[0].size

    def largest_array(jaxpr):
        sizes = [variable.aval.size for equation in jaxpr.eqns for variable in equation.outvars]
        return max([0, *sizes, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))])

    for rounds in (10_000, 1_000_003):
        rows = jax.ShapeDtypeStruct((rounds, 2), jnp.float32), jnp.zeros(rounds)
        traced = jax.make_jaxpr(jax.grad(mean_loss))(booster, *rows)
        assert rounds**0.5 / 2 <= largest_array(traced.jaxpr) / state_size <= 2 * rounds**0.5 + 1


@pytest.mark.parametrize(
    "learner", [learners.LeastSquares(forgetting=0.9), learners.SoftTrees(2, replay=1, window=8)]
)
@pytest.mark.slow
def test_the_smooth_learners_match_finite_differences_in_everything(x64, learner):
    slopes, contexts, _ = assert_matches_finite_differences(
        mean_loss, drivers.booster(learner), *drivers.regression(rows=16)
    )
    assert np.abs(contexts).max() > 1e-3
    assert all(jax.tree.leaves(slopes.learner))


@pytest.mark.slow
def test_a_run_of_the_default_trees_is_differentiated_in_what_its_loss_closes_over(x64):
    """None of `run`'s arguments is traced, yet it must not use the options of an outermost call."""
    contexts = np.random.default_rng(0).normal(size=(30, 3))

    def loss_with(offset):
        loss = losses.Custom(lambda action, target: (action - target) ** 2 + offset)
        trees = learners.AdaptiveTrees(depth=2, window=16)
        booster = jboost.OnlineBooster(sets.Box(-3.0, 3.0), loss, trees, num_learners=4)
        return mean_loss(booster, contexts, contexts[:, 0])

    assert jax.grad(loss_with)(0.0) == pytest.approx(1.0, abs=1e-3)
