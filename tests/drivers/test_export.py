"""The algorithms and their gradients lower for CUDA and TPU. No such device is needed."""

import re

import jax
import pytest

import jboost
from jboost import learners, losses, sets
from tests.drivers import cases as drivers

BOX, SQUARED = sets.Box(-2.0, 2.0), losses.Squared()
# More learners than one block of the prefix sum, so that both of its levels are lowered.
ALGORITHMS = {
    "online": jboost.OnlineBooster(BOX, SQUARED, num_learners=40),
    "bandit": jboost.BanditBooster(
        jboost.OnlineBooster(sets.Simplex(3), losses.Linear(), learners.Ridge(), 40)
    ),
    "contextual bandit": jboost.ContextualBandit(3, learner=drivers.Descent(), num_learners=4),
    "batch": jboost.BatchBooster(BOX, SQUARED, num_stages=3),
}


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def train(algorithm, contexts, targets):
    key = jax.random.key(0)
    if isinstance(algorithm, jboost.BatchBooster):
        return algorithm.predict(algorithm.fit(key, contexts, targets), contexts[0])
    state = algorithm.init(key, contexts[0])
    state, trace = jboost.run(algorithm, state, contexts, targets, key=key)
    # A bandit's played costs have no gradient in its settings, but its probabilities do.
    return getattr(trace, "probabilities", trace.losses).var()


def lower(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    assert exported.platforms == ("cuda", "tpu")
    return exported.mlir_module()


@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.slow
def test_training_and_its_gradient_lower_with_no_callback_and_no_float64(name):
    rows = drivers.arm_costs() if hasattr(ALGORITHMS[name], "act") else drivers.regression()
    module = lower(jax.value_and_grad(train, (0, 1, 2)), ALGORITHMS[name], *rows)
    assert "stablehlo.while" in module
    assert not re.search(r"custom_call @\w*callback|is_host_transfer", module)
    assert not re.search(r"[<x]f64>", module)


def test_the_products_that_carry_prefix_sums_ask_for_full_precision():
    booster = drivers.booster(learners.RandomTrees(), num_learners=40)
    module = lower(jax.value_and_grad(train), booster, *drivers.regression())
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


def test_a_simulation_lowers_too():
    def mean_losses(booster, contexts, targets):
        settings = {"gamma": [0.5, 1.0]}
        result = jboost.simulate(booster, (contexts, targets), seeds=2, settings=settings)
        return result.mean_loss.values

    assert not re.search(r"[<x]f64>", lower(mean_losses, drivers.booster(), *drivers.regression()))
