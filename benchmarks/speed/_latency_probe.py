"""Prints the seconds that a job takes in this new process, with whichever jboost is on the path."""

import sys
import time

import numpy as np

ROWS = 2000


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
    import jax

    import jboost

    X = np.random.default_rng(0).normal(size=(2 * ROWS, 8))
    booster = jboost.OnlineBooster(jboost.sets.Box(-5.0, 10.0), jboost.losses.Squared())
    state, times = booster.init(jax.random.key(0), X[0]), []
    for context, target in zip(X, X[:, 0] + np.abs(X[:, 1]), strict=True):
        times.append(clock())
        float(booster.predict(state, context))
        state, _ = booster.update(state, context, target)
    return (clock() - times[ROWS]) / ROWS


JOBS = {
    "First `fit` and `predict` on 500 rows": first_fit,
    "River: learn a row, regression": lambda: river_row(predicts=False),
    "River: predict and learn a row, regression": river_row,
    "River: predict and learn a row, 10 classes": lambda: river_row(10),
    "`OnlineBooster`: `predict` and `update` on a row": booster_row,
}

if __name__ == "__main__":
    clock = getattr(time, sys.argv[2])
    print(JOBS[sys.argv[1]]())
