"""Streams for the estimators' tests. They share one shape, so they share one compilation."""

import itertools
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

from jboost import checkpoint, learners

ROWS, WIDTH, NUM_LEARNERS = 1500, 6, 24


class QuickLinear(learners.WeakLearner):
    """Compiles quickly, for the libraries' own checks: they use many shapes, and each compiles."""

    def init(self, key, context, decision_set):
        return jnp.zeros((context.size + 1, *decision_set.center.shape))

    def predict(self, state, context, decision_set):
        return decision_set.project(decision_set.center + self._features(context) @ state)

    def update(self, state, context, gradient, decision_set):
        features = self._features(context)
        return state - 0.05 * jnp.tensordot(features / (features @ features), gradient, 0)

    def _features(self, context):
        return jnp.append(jnp.where(jnp.isfinite(context), context, 0), 1)


def regression(rows=ROWS):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, WIDTH))
    return X, X[:, 0] + 2 * (X[:, 1] > 0) + 0.3 * rng.normal(size=rows)


def classification(rows=ROWS):
    X, _ = regression(rows)
    return X, np.array(["a", "b", "c"])[np.digitize(X[:, 0], [-0.5, 0.5])]


def late_error(predictions, y):
    """The mean squared error on the second half, over the variance."""
    half = len(y) // 2
    return np.mean((predictions - y)[half:] ** 2, axis=0) / np.var(y[half:], axis=0)


def pieces(rows):
    """Slices of many lengths, some of one row and one of none."""
    edges = [0, 1, 2, 2, 3, 10, 11, 100, 613, 700, rows]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def snapshot(model):
    """All that a model holds, in a form that can be compared."""
    leaves = jax.tree.leaves(model.__to_checkpoint__(checkpoint.freeze))
    return [np.asarray(leaf).tobytes() for leaf in leaves]


def reloaded(model, **parts):
    """The model after a trip through a file."""
    with tempfile.TemporaryDirectory() as folder:
        checkpoint.save(f"{folder}/model", model)
        return checkpoint.load(f"{folder}/model", **parts)
