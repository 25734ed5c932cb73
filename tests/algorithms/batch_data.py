"""Data and boosters for the batch tests. They share shapes, so they share compilations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import losses, optimizers, sets

ROWS, WIDTH, STAGES = 256, 4, 60
KEY = np.array([0, 0], np.uint32)


@pytest.fixture(autouse=True, scope="module")
def quick_compilation():
    """These programs are large and run briefly, so optimising them would take most of the time."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


class Finite(optimizers.WeakOptimizer):
    """The exact optimiser over ± each feature, on [−1, 1], shrunk so that its edge is `edge`."""

    edge: float = 1.0

    def fit(self, key, sample, decision_set):
        costs = (sample.weights * sample.gradients) @ sample.contexts
        best = jnp.arange(len(costs)) == jnp.argmax(jnp.abs(costs))
        return -self.edge * jnp.where(best, jnp.sign(costs), 0)

    def predict(self, hypothesis, context, decision_set):
        return hypothesis @ context


def regression(seed=0, rows=ROWS, noise=0.1):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (rows, WIDTH))
    return X, X[:, 0] + 2 * (X[:, 1] > 0) + noise * rng.normal(size=rows)


def booster(**settings):
    settings = {"num_stages": STAGES, "learning_rate": 0.2} | settings
    box = settings.pop("decision_set", sets.Box(-2.0, 4.0))
    return jboost.BatchBooster(box, losses.Squared(), optimizers.Trees(depth=3), **settings)


def fit(model, X, y, weights=None, validation=None, patience=None):
    """Always with a validation set, since having none is another program to compile."""
    validation = validation or (X, y, weights)
    return model.fit(KEY, X, y, weights, validation=validation, patience=patience)


@functools.cache
def fitted():
    return fit(booster(), *regression())


def error(predictions, y):
    return np.mean((np.asarray(predictions) - y) ** 2) / np.var(y)
