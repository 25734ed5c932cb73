"""Algorithm 2: regret per round against its bound, which falls like N^(−1/4)."""

import jax
import numpy as np
from matplotlib.figure import Figure

import jboost
from benchmarks._harness import report
from benchmarks.theory.theorems import _advice
from jboost import losses, sets

SIZES, EDGE, ROWS, ARMS = (256, 1024, 4096, 16384), 0.5, 4000, 2
BEST_COST, UNIFORM_COST = 0.1, 0.5


def regret(size, explore, *, gamma=EDGE, rows=ROWS) -> float:
    """The expected regret per round, against the best expert and so the best point of the hull.

    The wrong arm costs 1, and one expert is right 90% of the time.
    """
    rng = np.random.default_rng(0)
    advice = np.eye(ARMS)[rng.integers(ARMS, size=(rows, _advice.EXPERTS))]
    costs = np.where(rng.random((rows, 1)) < BEST_COST, advice[:, 0], 1 - advice[:, 0])
    booster = jboost.OnlineBooster(
        sets.Simplex(ARMS), losses.Linear(), _advice.weak_hedge(EDGE), size, gamma
    )
    bandit = jboost.BanditBooster(booster, explore, estimate="printed")
    state = bandit.init(jax.random.key(0), advice[0])
    _, trace = jboost.run(bandit, state, advice, costs, key=jax.random.key(1))
    best = np.einsum("tha,ta->h", advice, costs).min()
    return float(np.sum(np.asarray(trace.probabilities) * costs) - best) / rows


def paper_bound(size) -> float:
    """GD·√(16d/(γ√N)) with G = 1. Leaving out the weak learner's regret makes it stricter."""
    return float(sets.Simplex(ARMS).diameter) * np.sqrt(16 * ARMS / (EDGE * np.sqrt(size)))


def main(out) -> None:
    results = {
        "bound": [paper_bound(size) for size in SIZES],
        "the theorem's η": [regret(size, "theorem") for size in SIZES],
        "η = 0.1": [regret(size, 0.1) for size in SIZES],
    }
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for (name, values), style in zip(results.items(), ("k:", "o-", "s-"), strict=True):
        axes.loglog(SIZES, values, style, label=name)
    axes.axhline(UNIFORM_COST - BEST_COST, color="grey", linestyle="--", label="random play")
    axes.set(xlabel="weak learners N", ylabel="regret per round")
    figure.suptitle("Algorithm 2 stays under its bound, and falls at its rate")
    figure.legend(loc="outside right center")
    rows = [
        (name, *(f"{value:.3f}" for value in values), f"{_advice.slope(SIZES, values):.2f}")
        for name, values in results.items()
    ]
    header = "Regret per round", *(f"N = {size:,}" for size in SIZES), "Slope"
    report.publish(out, "theorem_bandit", report.table(header, rows))
    report.publish_figure(out, "theorem_bandit", figure)
