"""Prints the seconds that a job takes in this new process, with whichever jboost is on the path.

It uses only what the last release has too, and imports nothing else from `benchmarks`.
"""

import functools
import json
import sys
import time

import jax
import numpy as np

import jboost
from jboost import learners, losses, sets

ROWS = 2000
CONTEXTS = np.random.default_rng(0).random((12_000, 8), np.float32)
TARGETS = np.sin(6 * CONTEXTS[:, 0] * CONTEXTS[:, 1]) + CONTEXTS[:, 2]


def booster(*settings) -> jboost.OnlineBooster:
    return jboost.OnlineBooster(sets.Box(-1.0, 2.0), losses.Squared(), *settings)


def seconds(call) -> float:
    began = clock()
    jax.block_until_ready(call())
    return clock() - began


def steady(call) -> float:
    """The best of a few calls after the one that compiles, and of more if they are short."""
    times = [seconds(call) for _ in range(3)][1:]
    while sum(times) < 1:
        times.append(seconds(call))
    return min(times)


def run(*settings, rows: int = len(TARGETS)) -> float:
    algorithm = booster(*settings)
    state = algorithm.init(jax.random.key(0), CONTEXTS[0])
    return steady(lambda: jboost.run(algorithm, state, CONTEXTS[:rows], TARGETS[:rows]))


def gradient() -> float:
    algorithm = booster(learners.Ridge(), 16)

    @jax.jit
    @jax.grad
    def slope(gamma, *stream):
        return jboost.run(algorithm.replace(gamma=gamma), *stream)[1].losses.mean()

    state = algorithm.init(jax.random.key(0), CONTEXTS[0])
    return steady(lambda: slope(0.1, state, CONTEXTS, TARGETS))


def grid() -> float:
    algorithm, stream = booster(learners.AdaptiveTrees(), 32), (CONTEXTS[:ROWS], TARGETS[:ROWS])
    return steady(lambda: jboost.simulate(algorithm, stream, seeds=64).mean_loss.values)


def first_runs(algorithm, targets: np.ndarray) -> list[float]:
    """`init` and `run` on 1,000 rows, and then on 900."""

    def play(rows: int):
        key = jax.random.key(0)
        state = algorithm.init(key, CONTEXTS[0])
        return jboost.run(algorithm, state, CONTEXTS[:rows], targets[:rows], key=key)

    return [seconds(functools.partial(play, rows)) for rows in (1000, 900)]


def first_fit() -> float:
    from jboost.sklearn import OnlineRegressor

    X = np.random.default_rng(0).normal(size=(500, 8))
    began = clock()
    OnlineRegressor().fit(X, X[:, 0] + np.abs(X[:, 1])).predict(X)
    return clock() - began


def river_row(classes: int = 0, predicts: bool = True) -> float:
    from jboost.river import OnlineClassifier, OnlineRegressor

    rng = np.random.default_rng(0)
    X = rng.normal(size=(2 * ROWS, 16 if classes else 8))
    y = X[:, :classes].argmax(axis=1) if classes else X[:, 0] + np.abs(X[:, 1])
    model, times = OnlineClassifier() if classes else OnlineRegressor(), []
    for row, target in zip(X.tolist(), y.tolist(), strict=True):
        x = dict(enumerate(row))
        times.append(clock())
        if predicts:
            model.predict_one(x)
        model.learn_one(x, target)
    model.predict_one(x)  # so that no row is left in a queue, or still on its way
    return (clock() - times[ROWS]) / ROWS


def booster_row() -> float:
    algorithm = booster()
    state, times = algorithm.init(jax.random.key(0), CONTEXTS[0]), []
    for context, target in zip(CONTEXTS[: 2 * ROWS], TARGETS, strict=False):
        times.append(clock())
        float(algorithm.predict(state, context))
        state, _ = algorithm.update(state, context, target)
    return (clock() - times[ROWS]) / ROWS


# The names of the times that each job gives, joined by "|".
RUNS = {
    "The default booster, 12,000 rows": run,
    "The default learner at N = 16": lambda: run(learners.AdaptiveTrees(), 16),
    "`Ridge` at N = 16": lambda: run(learners.Ridge(), 16),
    "The gradient in γ through that run": gradient,
    "`MLP` at N = 1,000, 2,000 rows": lambda: run(learners.MLP(), 1000, rows=ROWS),
    "`Stumps` at N = 1,000, 2,000 rows": lambda: run(learners.Stumps(), 1000, rows=ROWS),
    "`simulate`: 64 seeds of the default learner at N = 32, 2,000 rows": grid,
    "First `init` and `run` of the default booster|The next run, of another length": lambda: (
        first_runs(booster(), TARGETS)
    ),
    "First `init` and `run` of `ContextualBandit(4)`|Its next run, of another length": lambda: (
        first_runs(jboost.ContextualBandit(4), CONTEXTS[:, :4])
    ),
    "River: `predict_one` and `learn_one`": river_row,
}
ESTIMATORS = {
    "First `fit` and `predict` on 500 rows": first_fit,
    "River: learn a row, regression": lambda: river_row(predicts=False),
    "River: predict and learn a row, 10 classes": lambda: river_row(10),
    "`OnlineBooster`: `predict` and `update` on a row": booster_row,
}

if __name__ == "__main__":
    clock = getattr(time, sys.argv[2])
    print(json.dumps(np.ravel((RUNS | ESTIMATORS)[sys.argv[1]]()).tolist()))
