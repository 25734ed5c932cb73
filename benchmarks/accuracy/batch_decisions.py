"""`BatchBooster` under linear costs, under a loss of one's own, and under a steep loss."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jboost
from benchmarks._harness import data, report
from benchmarks.accuracy import decisions
from benchmarks.accuracy.batch import peer, split
from jboost import losses, sets

STAGES = 200
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def fit_and_predict(decision_set, loss, X, y, new_X) -> np.ndarray:
    batch = jboost.BatchBooster(decision_set, loss, num_stages=STAGES)
    return np.asarray(batch.predict(batch.fit(jax.random.key(0), X, y), new_X))


def regrets(problem: decisions.Problem) -> list[float]:
    """Of `Linear()`, and of minimising the costs that `Squared()` and LightGBM predict."""
    X, costs, new_X, _ = split(problem.contexts, problem.costs)
    means = problem.mean_costs[len(X) :]
    box = sets.Box(np.full(costs.shape[1:], costs.min()), costs.max())
    apart = [peer(n_jobs=1).fit(X, column).predict(new_X) for column in costs.reshape(len(X), -1).T]
    actions = (
        fit_and_predict(problem.decision_set, losses.Linear(), X, costs, new_X),
        decisions.minimise(problem, fit_and_predict(box, losses.Squared(), X, costs, new_X)),
        decisions.minimise(problem, np.transpose(apart).reshape(means.shape)),
    )
    best = decisions.minimise(problem, means)
    return [float(np.sum(means * (played - best)) / len(means)) for played in actions]


def linear(options: argparse.Namespace) -> str:
    rows, ratios = [], []
    for problem in decisions.problems(options.data, options.rows, options.seed):
        ours, *rivals = regrets(problem)
        ratios.append([ours / rival for rival in rivals])
        cells = [f"{value:.4f}" for value in (ours, *rivals)]
        rows.append([problem.name, *cells, *(f"{ratio:.2f}" for ratio in ratios[-1])])
    means = [f"{data.geometric_mean(list(column)):.2f}" for column in zip(*ratios, strict=True)]
    header = ["Problem", "`Linear()`", "`Squared()`, then minimise", "LightGBM, then minimise"]
    header += ["Ratio to `Squared()`", "Ratio to LightGBM"]
    return report.table(header, [*rows, ["Geometric mean", "", "", "", *means]])


def pinball(action: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.sum(jnp.maximum(LEVELS * (target - action), (LEVELS - 1) * (target - action)))


def poisson(action: jax.Array, count: jax.Array) -> jax.Array:
    return jnp.exp(action) - count * action


def custom(options: argparse.Namespace) -> str:
    table = data.shuffled(np.column_stack(data.load(options.data, "bike_hourly")))[: options.rows]
    X, y, new_X, new_y = split(table[:, :-1], table[:, -1])

    def mean_pinball(loss: losses.Loss) -> float:
        box, targets = sets.Box(np.zeros(len(LEVELS)), 1000.0), np.tile(y, (len(LEVELS), 1)).T
        actions = fit_and_predict(box, loss, X, targets, new_X)
        return float(jax.vmap(pinball)(actions, new_y).mean() / len(LEVELS))

    def deviance(loss: losses.Loss) -> float:
        logs = fit_and_predict(sets.Box(-10.0, 10.0), loss, X, y, new_X)
        return float(2 * np.mean(new_y * (np.log(new_y) - logs) - new_y + np.exp(logs)))

    rows = []
    for name, score, built_in, own in (
        (
            "Five quantiles in [0, 1000]: pinball loss",
            mean_pinball,
            losses.Pinball(LEVELS),
            pinball,
        ),
        ("Log rates in [−10, 10]: Poisson deviance", deviance, losses.Poisson(), poisson),
    ):
        scores = score(built_in), score(losses.Custom(own))
        rows.append([name, *(f"{value:.2f}" for value in (*scores, scores[1] / scores[0]))])
    return report.table(["Problem and score", "Built in", "`Custom`", "Ratio"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (linear, custom)}
    parser = report.arguments(__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--rows", type=int, default=2500)
    parser.add_argument("--seed", type=int, default=0, help="draws the polynomial costs")
    options = parser.parse_args()
    method = f"Fitted on 80% of {options.rows:,} rows with {STAGES} stages, and scored on the rest."
    for name in [options.only] if options.only else parts:
        report.publish(options.out, f"batch_{name}", parts[name](options), method)


if __name__ == "__main__":
    main()
