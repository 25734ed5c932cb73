"""A user's network on equal terms with the built-in learners."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jboost
from jboost import learners, losses, sets

BOX, STEP = sets.Box(-1.0, 1.0), 0.02
CONTEXTS = np.random.default_rng(0).normal(size=(3000, 3))
TARGETS = np.tanh(CONTEXTS[:, 0] * CONTEXTS[:, 1]) / 2 + 0.4 * np.sin(2 * CONTEXTS[:, 2])


def init(key, context):
    hidden, output = jax.random.normal(key, (2, 8, context.size + 1))
    return {"hidden": hidden / 2, "output": output[:, 0] / 4}


def apply(params, context):
    return params["output"] @ jnp.tanh(params["hidden"] @ jnp.append(context, 1.0))


class Network(learners.WeakLearner):
    def init(self, key, context, decision_set):
        return init(key, context)

    def predict(self, state, context, decision_set):
        return decision_set.project(apply(state, context))

    def update(self, state, context, gradient, decision_set):
        return optax.tree.add_scale(state, -STEP * gradient, jax.grad(apply)(state, context))


@functools.cache
def error_alone():
    def step(state, row):
        error = Network().predict(state, row[0], BOX) - row[1]
        return Network().update(state, row[0], 2 * error, BOX), error**2

    def errors(key):
        return jax.lax.scan(step, init(key, CONTEXTS[0]), (CONTEXTS, TARGETS))[1]

    return jax.jit(jax.vmap(errors))(jax.random.split(jax.random.key(0), 8))[:, -1000:].mean()


def error_boosted(learner, num_learners, **options):
    booster = jboost.OnlineBooster(BOX, losses.Squared(), learner, num_learners)
    state = booster.init(jax.random.key(0), CONTEXTS[0])
    return jboost.run(booster, state, CONTEXTS, TARGETS, **options)[1].losses[-1000:].mean()


@pytest.mark.parametrize("num_learners", [10, 100])
@pytest.mark.parametrize(
    "learner",
    [learners.Damped(Network()), learners.Parametric(init, apply, optimizer=optax.sgd(STEP))],
    ids=["Damped", "Parametric"],
)
@pytest.mark.slow
def test_a_boosted_network_is_no_worse_than_one_alone(learner, num_learners):
    assert error_boosted(learner, num_learners) <= error_alone()


def test_damped_rows_of_a_mini_batch_do_not_overshoot_together():
    assert error_boosted(learners.Damped(Network()), 10, batch_size=100) < 1.5 * error_alone()


def test_an_equinox_module_learns_and_is_saved(tmp_path):
    learner = learners.Parametric(
        lambda key, context: eqx.nn.MLP(context.size, "scalar", 8, 1, key=key),
        lambda module, context: module(context),
    ).replace(learning_rate=0.02)
    booster = jboost.OnlineBooster(BOX, losses.Squared(), learner, 4)
    state, trace = jboost.run(
        booster, booster.init(jax.random.key(0), CONTEXTS[0]), CONTEXTS, TARGETS
    )
    assert trace.losses[-1000:].mean() < TARGETS.var() / 2
    jboost.save(tmp_path / "model", booster, state)
    loaded, loaded_state = jboost.load(tmp_path / "model", learner=learner)
    np.testing.assert_allclose(
        loaded.predict_batch(loaded_state, CONTEXTS[:1])[0],
        booster.predict(state, CONTEXTS[0]),
        atol=1e-5,
    )


def test_a_mask_finds_a_modules_bias_by_its_path(tmp_path):
    def labels(module):
        return jax.tree.map_with_path(lambda path, _: path[-1].name, module)

    learner = learners.Parametric(
        lambda key, context: eqx.nn.Linear(context.size, "scalar", key=key),
        lambda module, context: module(context),
        optax.partition({"weight": optax.adam(STEP), "bias": optax.set_to_zero()}, labels),
    )
    booster = jboost.OnlineBooster(BOX, losses.Squared(), learner, 2)
    first = booster.init(jax.random.key(0), CONTEXTS[0])
    jboost.save(tmp_path / "model", booster, first)
    booster, state = jboost.load(tmp_path / "model", learner=learner)
    state, _ = jboost.run(booster, state, CONTEXTS[:20], TARGETS[:20])
    (weight, bias), (new_weight, new_bias) = (it.learners.copies[0] for it in (first, state))
    np.testing.assert_array_equal(new_bias, bias)
    assert np.all(new_weight != weight)


PLATEAU = optax.contrib.reduce_on_plateau(accumulation_size=100)


@pytest.mark.parametrize(
    "learner",
    [
        learners.MLP(optax.polyak_sgd(STEP)),
        learners.MLP(optax.lookahead(optax.adam(STEP), 5, 0.5)),
        learners.Parametric(init, apply, optax.chain(optax.sgd(STEP), PLATEAU)),
    ],
    ids=["polyak_sgd", "lookahead", "reduce_on_plateau"],
)
def test_optimisers_that_need_the_loss_or_slow_weights_learn(learner):
    assert error_boosted(learner, 2) < TARGETS.var() / 2


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ((init, None), "^apply must be a function"),
        ((init, lambda params, context: context), r"^apply must return 1 numbers.* got 3"),
        ((lambda key, context: jnp.arange(3), apply), "^init must return .* floats"),
    ],
)
def test_wrong_functions_are_named(functions, message):
    with pytest.raises((TypeError, ValueError), match=message):
        error_boosted(learners.Parametric(*functions), 2)
