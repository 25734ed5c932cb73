"""Boosting removes the weakness of stumps that guess 60% of the time, with default settings."""

import jax
import numpy as np
from matplotlib.figure import Figure

import jboost
from benchmarks._harness import report
from jboost import learners, losses, sets

SIZES, EDGE, ROWS, FEATURES, SEEDS = (32, 128, 512), 0.4, 4000, 8, 3


def round_losses(size, *, gamma=EDGE, rows=ROWS, seed=0) -> np.ndarray:
    """Absolute losses to a convex combination of ± the signs of normal features."""
    rng = np.random.default_rng(seed)
    contexts = rng.normal(size=(rows, FEATURES))
    weights = rng.dirichlet(np.ones(FEATURES)) * rng.choice([-1, 1], FEATURES)
    learner = learners.Weakened(learners.Stumps(), EDGE)
    booster = jboost.OnlineBooster(sets.Box(-1.0, 1.0), losses.Absolute(), learner, size, gamma)
    state = booster.init(jax.random.key(seed), contexts[0])
    return np.asarray(jboost.run(booster, state, contexts, np.sign(contexts) @ weights)[1].losses)


def late(suffered: np.ndarray) -> np.ndarray:
    """The mean over the last quarter of the rounds."""
    return suffered[..., -suffered.shape[-1] // 4 :].mean(axis=-1)


def main(out) -> None:
    cases = [(size, EDGE) for size in SIZES] + [(SIZES[-1], 1.0)]
    figure, rows = Figure(figsize=(7, 3.8), layout="constrained"), []
    axes = figure.subplots()
    for size, gamma in cases:
        runs = np.array([round_losses(size, gamma=gamma, seed=seed) for seed in range(SEEDS)])
        label = f"N = {size}" + ("" if gamma == EDGE else ", without the 1/γ scaling")
        rows.append((label, *(f"{f(late(runs)):.3f}" for f in (np.mean, np.min, np.max))))
        blocks = runs.mean(axis=0).reshape(-1, 100).mean(axis=1)
        axes.plot(np.arange(50, ROWS, 100), blocks, "-" if gamma == EDGE else "k--", label=label)
    axes.set(xlabel="round", ylabel="absolute loss, mean of 100 rounds", ylim=(0, None))
    axes.set_title(f"More copies of stumps with edge {EDGE} give a lower loss")
    figure.legend(loc="outside lower center", ncols=4, fontsize="small")
    header = "Booster", f"Late loss, mean of {SEEDS} seeds", "Least", "Most"
    report.publish(out, "theorem_stumps", report.table(header, rows))
    report.publish_figure(out, "theorem_stumps", figure)
