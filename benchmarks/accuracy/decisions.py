"""Decisions under linear costs: `Linear()` beside regressing the costs and then minimising."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jboost
from benchmarks._harness import data as _data
from benchmarks._harness import report
from benchmarks._harness.grid import Routes
from jboost import losses, sets

NUM_LEARNERS = 200
FEATURES = 5
REFIT_GROWTH = 1.1


class Problem(NamedTuple):
    name: str
    decision_set: sets.ConvexSet
    contexts: np.ndarray
    costs: np.ndarray
    mean_costs: np.ndarray


def classes(data: Path, name: str, rows: int) -> Problem:
    """A wrong class costs 1. The mean cost is not known, so the regret is the error rate."""
    contexts, labels = _data.load(data, name)
    names, labels = np.unique(labels, return_inverse=True)
    costs = 1 - np.eye(len(names))[labels[:rows]]
    return Problem(name, sets.Simplex(len(names)), contexts[:rows], costs, costs)


def polynomial(name: str, decision_set: sets.ConvexSet, rows: int, seed: int) -> Problem:
    """The costs of Elmachtoub and Grigas, "Smart Predict, then Optimize", of degree 4."""
    rng, shape = np.random.default_rng(seed), np.shape(decision_set.center)
    contexts = rng.normal(size=(rows, FEATURES))
    links = rng.integers(0, 2, (FEATURES, np.prod(shape)))
    means = (((contexts @ links / FEATURES**0.5 + 3) ** 4 + 1) / 3.5**4).reshape(rows, *shape)
    return Problem(name, decision_set, contexts, means * rng.uniform(0.5, 1.5, means.shape), means)


def problems(data: Path, rows: int, seed: int) -> Iterator[Problem]:
    yield classes(data, "pendigits", rows)
    yield classes(data, "satimage", rows)
    root = np.random.default_rng(seed).normal(size=(10, 10))
    for name, decision_set in {
        "simplex": sets.Simplex(10),
        "ellipsoid": sets.Ellipsoid(np.zeros(10), root @ root.T / 10 + np.eye(10) / 2),
        "4 × 4 assignments": sets.Birkhoff(4),
        "5 × 5 shortest paths": Routes(5),
    }.items():
        yield polynomial(name, decision_set, rows, seed)


def play(decision_set: sets.ConvexSet, loss: losses.Loss, problem: Problem) -> np.ndarray:
    booster = jboost.OnlineBooster(decision_set, loss, num_learners=NUM_LEARNERS)
    state = booster.init(jax.random.key(0), problem.contexts[0])
    return np.asarray(jboost.run(booster, state, problem.contexts, problem.costs)[1].actions)


def minimise(problem: Problem, costs: np.ndarray) -> np.ndarray:
    return np.asarray(jax.jit(jax.vmap(problem.decision_set.minimize_linear))(costs))


def linear(problem: Problem) -> np.ndarray:
    return play(problem.decision_set, losses.Linear(), problem)


def own_regression(problem: Problem) -> np.ndarray:
    box = sets.Box(np.full(problem.costs.shape[1:], problem.costs.min()), problem.costs.max())
    return minimise(problem, play(box, losses.Squared(), problem))


def lightgbm_refitted(problem: Problem) -> np.ndarray:
    """One default model for each cost, fitted again whenever the rows have grown by a tenth."""
    import lightgbm

    costs = problem.costs.reshape(len(problem.costs), -1)
    predicted, seen = np.zeros_like(costs), _data.WARM_UP
    while seen < len(costs):
        until = int(np.ceil(seen * REFIT_GROWTH))
        for column in range(costs.shape[1]):
            past = lightgbm.Dataset(problem.contexts[:seen], costs[:seen, column])
            model = lightgbm.train({"verbose": -1, "num_threads": 1}, past)
            predicted[seen:until, column] = model.predict(problem.contexts[seen:until])
        seen = until
    return minimise(problem, predicted.reshape(problem.costs.shape))


def regret(problem: Problem, method: Callable[[Problem], np.ndarray]) -> float:
    """A round's mean cost less that of the best action for it, averaged after the warm-up."""
    excess = problem.mean_costs * (method(problem) - minimise(problem, problem.mean_costs))
    return float(excess.reshape(len(excess), -1).sum(axis=1)[_data.WARM_UP :].mean())


def main() -> None:
    parser = report.arguments(__doc__)
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0, help="draws the polynomial costs")
    options = parser.parse_args()
    rows, ratios = [], []
    chosen = list(problems(options.data, options.rows, options.seed))
    with ThreadPoolExecutor(1) as pool:  # LightGBM takes about as long as the rest
        peers = pool.map(lambda problem: regret(problem, lightgbm_refitted), chosen)
        own = [(regret(problem, linear), regret(problem, own_regression)) for problem in chosen]
    for problem, (ours, regressed), peer in zip(chosen, own, peers, strict=True):
        rivals = regressed, peer
        ratios.append([ours / rival for rival in rivals])
        cells = [f"{value:.4f}" for value in (ours, *rivals)]
        rows.append([problem.name, *cells, *(f"{ratio:.2f}" for ratio in ratios[-1])])
    means = [f"{_data.geometric_mean(list(column)):.2f}" for column in zip(*ratios, strict=True)]
    header = ["Problem", "`Linear()`", "`Squared()`, then minimise", "LightGBM, then minimise"]
    header += ["Ratio to `Squared()`", "Ratio to LightGBM"]
    report.publish(
        options.out,
        "decisions",
        report.table(header, [*rows, ["Geometric mean", "", "", "", *means]]),
        f"Mean regret a round from row {_data.WARM_UP} to row {options.rows:,}, with "
        f"N = {NUM_LEARNERS} and every other setting at its default.",
    )


if __name__ == "__main__":
    main()
