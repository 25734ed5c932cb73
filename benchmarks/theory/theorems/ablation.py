"""Without the extension's distance penalty, projection undoes what the learners gain."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jboost
from benchmarks._harness import report
from jboost import learners, losses, sets

SIZES, GAMMA, ROWS = (16, 64, 256, 1024), 0.1, 4000


def either_sign(context):
    return jnp.concatenate([context, -context])


def regret(size, kappa, *, rows=ROWS) -> float:
    """The regret per round on linear losses over [−1, 1], against ± one hypothesis h.

    In 30% of the rounds h = 1 and is right, and in the rest h = 0.2 and is wrong, so h gains on the
    whole. Magnified by 1/γ and clipped, it is as bold when wrong as when right, and loses.
    """
    right = np.random.default_rng(0).random(rows) < 0.3
    contexts, costs = np.where(right, 1.0, 0.2)[:, None], np.where(right, -1.0, 1.0)
    learner = learners.Hedge(either_sign, damping=0.0)
    booster = jboost.OnlineBooster(
        sets.Box(-1.0, 1.0), losses.Linear(), learner, size, GAMMA, kappa=kappa
    )
    _, trace = jboost.run(booster, booster.init(jax.random.key(0), contexts[0]), contexts, costs)
    return float(np.mean(trace.losses) + abs(np.mean(costs * contexts[:, 0])))


def main(out) -> None:
    results = {
        name: [regret(size, kappa) for size in SIZES]
        for name, kappa in (("κ = G, the paper's penalty", 1.0), ("κ = 0, no penalty", 0.0))
    }
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, regrets in results.items():
        axes.semilogx(SIZES, regrets, "o-", label=name)
    axes.axhline(0, color="k", linestyle=":", label="best point of the hull")
    axes.set(xlabel="weak learners N", ylabel="regret per round")
    axes.set_title("Without the distance penalty, more learners do not help")
    axes.legend()
    rows = [(name, *(f"{value:.3f}" for value in regrets)) for name, regrets in results.items()]
    header = "Extension", *(f"N = {size:,}" for size in SIZES)
    report.publish(out, "theorem_ablation", report.table(header, rows))
    report.publish_figure(out, "theorem_ablation", figure)
