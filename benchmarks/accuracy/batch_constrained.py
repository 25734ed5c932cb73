"""Predicting shares that must lie in a set, beside LightGBM fitted to each output."""

import jax
import numpy as np

from benchmarks._harness import data, report
from benchmarks.accuracy.batch import peer, split
from jboost import losses, sets
from jboost.sklearn import BatchRegressor

TOLERANCE = 1e-5
PROBLEMS = {
    "simplex, squared": (sets.Simplex(2), losses.Squared(), "l2"),
    "simplex, absolute": (sets.Simplex(2), losses.Absolute(), "l1"),
    "no share over 0.9, squared": (sets.CappedSimplex(2, 0.9), losses.Squared(), "l2"),
}


def compare(problem: str, X, y, held_X, held_y) -> list[list[str]]:
    decision_set, loss, objective = PROBLEMS[problem]
    project = jax.vmap(decision_set.project)
    ours = BatchRegressor(decision_set=decision_set, loss=loss).fit(X, y).predict(held_X)
    apart = np.transpose([peer(objective=objective).fit(X, one).predict(held_X) for one in y.T])
    methods = {"jboost": ours, "LightGBM": apart, "LightGBM, projected": project(apart)}

    rows = []
    for method, actions in methods.items():
        outside = np.linalg.norm(actions - project(actions), axis=1) > TOLERANCE
        mean_loss = jax.vmap(loss)(actions, held_y).mean()
        rows.append([problem, method, f"{mean_loss:.5f}", f"{outside.mean():.1%}"])
    return rows


def main() -> None:
    arguments = report.arguments(__doc__).parse_args()
    contexts, riders = data.load(arguments.data, "bike_multi")
    parts = split(contexts, riders / riders.sum(axis=1, keepdims=True))
    rows = [row for problem in PROBLEMS for row in compare(problem, *parts)]
    table = report.table(["Set and loss", "Method", "Mean loss", "Infeasible"], rows)
    report.publish(arguments.out, "batch_constrained", table)


if __name__ == "__main__":
    main()
