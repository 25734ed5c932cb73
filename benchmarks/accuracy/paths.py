"""Shortest paths on a 5 × 5 grid, the usual benchmark of predict-then-optimise.

The instances are those of PyEPO (Tang and Khalil), after Elmachtoub and Grigas (2022).
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jboost
from benchmarks._harness import report
from benchmarks._harness.grid import Routes
from jboost import losses

SIDE, FEATURES, TEST_ROWS = 5, 5, 1000
ROUTES = Routes(SIDE)
# PyEPO numbers the edges row by row, and `Routes` takes first all those that lead right.
_LEADS_DOWN = np.tile(np.arange(2 * SIDE - 1) >= SIDE - 1, SIDE)[:-SIDE]
_ORDER = np.argsort(_LEADS_DOWN, kind="stable")
SPO_STEPS, SPO_ROWS, SPO_RATE = 1000, 32, 0.01

cheapest = jax.jit(jax.vmap(ROUTES.minimize_linear))


class Instance(NamedTuple):
    contexts: np.ndarray
    costs: np.ndarray
    test_contexts: np.ndarray
    test_costs: np.ndarray
    test_means: np.ndarray


def instance(rows: int, degree: int, noise: float, seed: int) -> Instance:
    random = np.random.RandomState(seed)
    uses = random.binomial(1, 0.5, (len(_ORDER), FEATURES))
    contexts = random.normal(0, 1, (rows + TEST_ROWS, FEATURES))
    means = ((contexts @ uses.T / FEATURES**0.5 + 3) ** degree + 1) / 3.5**degree
    costs = means * random.uniform(1 - noise, 1 + noise, means.shape)
    means, costs = means[:, _ORDER], costs[:, _ORDER]
    test, train = np.split(np.random.RandomState(seed).permutation(len(costs)), [TEST_ROWS])
    return Instance(contexts[train], costs[train], contexts[test], costs[test], means[test])


def regret(problem: Instance, actions: np.ndarray) -> float:
    """The test rows' cost above that of their best paths in hindsight, in per cent of it."""
    best = np.sum(problem.test_costs * np.asarray(cheapest(problem.test_costs)))
    return float(100 * (np.sum(problem.test_costs * np.asarray(actions)) - best) / best)


def online(problem: Instance) -> np.ndarray:
    booster = jboost.OnlineBooster(ROUTES, losses.Linear())
    state = booster.init(jax.random.key(0), problem.contexts[0])
    state, _ = jboost.run(booster, state, problem.contexts, problem.costs)
    return booster.predict_batch(state, problem.test_contexts)


def batch(problem: Instance) -> np.ndarray:
    booster = jboost.BatchBooster(ROUTES, losses.Linear())
    state = booster.fit(jax.random.key(0), problem.contexts, problem.costs)
    return booster.predict(state, problem.test_contexts)


def _with_ones(contexts: np.ndarray) -> np.ndarray:
    return np.column_stack([contexts, np.ones(len(contexts))])


def _least_squares(problem: Instance) -> np.ndarray:
    return np.linalg.lstsq(_with_ones(problem.contexts), problem.costs, rcond=None)[0]


def linear_regression(problem: Instance) -> np.ndarray:
    return cheapest(_with_ones(problem.test_contexts) @ _least_squares(problem))


def spo_plus(problem: Instance) -> np.ndarray:
    """A linear model of the costs, trained by Adam on the SPO+ loss from least squares."""
    weights = _train_spo_plus(_least_squares(problem), _with_ones(problem.contexts), problem.costs)
    return cheapest(_with_ones(problem.test_contexts) @ weights)


@jax.jit
def _train_spo_plus(weights: jax.Array, rows: jax.Array, costs: jax.Array) -> jax.Array:
    optimizer, best = optax.adam(optax.linear_schedule(SPO_RATE, 0, SPO_STEPS)), cheapest(costs)

    def step(carry: tuple, drawn: jax.Array) -> tuple[tuple, None]:
        weights, state = carry
        slopes = 2 * (best[drawn] - cheapest(2 * rows[drawn] @ weights - costs[drawn]))
        move, state = optimizer.update(jnp.dot(rows[drawn].T, slopes) / SPO_ROWS, state)
        return (weights + move, state), None

    draws = jax.random.randint(jax.random.key(0), (SPO_STEPS, SPO_ROWS), 0, len(rows))
    return jax.lax.scan(step, (weights, optimizer.init(weights)), draws)[0][0]


METHODS = {
    "jboost, online": online,
    "jboost, batch": batch,
    "SPO+": spo_plus,
    "Linear regression": linear_regression,
    "True mean costs": lambda problem: cheapest(problem.test_means),
}


def main() -> None:
    parser = report.arguments(__doc__, data=False)
    parser.add_argument("--seed", type=int, default=671, help="671 is PyEPO's")
    parser.add_argument("--rows", type=int, nargs="+", default=[100, 1000, 5000])
    options, table = parser.parse_args(), []
    for noise in (0.5, 0.0):
        scores = []
        for rows, degree in itertools.product(options.rows, (1, 2, 4, 6)):
            problem = instance(rows, degree, noise, options.seed)
            scores.append([regret(problem, method(problem)) for method in METHODS.values()])
            table.append([f"{noise:g}", f"{rows:,}", degree, *(f"{x:.2f}" for x in scores[-1])])
        table.append([f"{noise:g}", "Mean", "", *(f"{x:.2f}" for x in np.mean(scores, axis=0))])
    report.publish(
        options.out,
        "paths",
        report.table(["Noise", "Rows", "Degree", *METHODS], table),
        f"Regret in per cent on {TEST_ROWS:,} test rows, for seed {options.seed}. The online "
        "booster makes one pass and is then frozen. Every setting is at its default.",
    )


if __name__ == "__main__":
    main()
