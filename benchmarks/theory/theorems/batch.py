"""Algorithm 3: the excess loss over the best point of the hull, against 4GD/(γ√N)."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jboost
from benchmarks._harness import report
from benchmarks.theory.theorems import _advice
from jboost import losses, optimizers

SIZES, EDGES, ROWS, SEEDS = (16, 64, 256, 1024, 4096), (0.25, 0.5), 500, 8


class SometimesBest(optimizers.WeakOptimizer):
    """The best expert with probability `edge`, or else any. The experts' mean is the centre."""

    edge: float

    def fit(self, key, sample, decision_set):
        costs = (sample.weights * sample.gradients) @ sample.contexts
        coin_key, guess_key = jax.random.split(key)
        guess = jax.random.randint(guess_key, (), 0, len(costs))
        return jnp.where(jax.random.bernoulli(coin_key, self.edge), jnp.argmin(costs), guess)

    def predict(self, hypothesis, context, decision_set):
        return context[hypothesis]


def excess(size, edge, *, gamma=None, seeds=SEEDS) -> float:
    """The mean over seeds. The sample is the whole distribution, so the optimiser's ε is 0."""
    advice, mixture, corners = _advice.draw("interval", ROWS, seed=0)
    targets = np.where(np.arange(ROWS) % 4 == 0, corners, mixture)
    booster = jboost.BatchBooster(
        _advice.SETS["interval"],
        losses.Absolute(),
        SometimesBest(edge),
        size,
        gamma or edge,
        step_sizes="theorem",
        subsample=1.0,
        delta="theorem",
        kappa="theorem",
    )
    states = [booster.fit(jax.random.key(seed), advice, targets) for seed in range(seeds)]
    loss = np.mean([np.abs(np.asarray(booster.predict(s, advice)) - targets) for s in states])
    return float(loss) - _advice.best_absolute_loss(advice, targets)


def main(out) -> None:
    figure, rows = Figure(figsize=(6, 3.8), layout="constrained"), []
    axes = figure.subplots()
    for edge, colour in zip(EDGES, ("C0", "C1"), strict=True):
        measured = [excess(size, edge) for size in SIZES]
        bounds = [_advice.paper_bound("interval", edge, size) for size in SIZES]
        for name, values, style in (("measured", measured, "o-"), ("bound", bounds, ":")):
            axes.loglog(SIZES, values, style, color=colour, label=f"{name}, γ = {edge}")
            cells = (f"{value:.3f}" for value in values)
            rows.append((edge, name, *cells, f"{_advice.slope(SIZES, values):.2f}"))
    axes.set(xlabel="stages N", ylabel="excess loss")
    axes.set_title("Algorithm 3 stays under 4GD/(γ√N), and falls at its rate")
    axes.legend(fontsize="small")
    header = "γ", "Excess loss", *(f"N = {size:,}" for size in SIZES), "Slope"
    report.publish(out, "theorem_batch", report.table(header, rows))
    report.publish_figure(out, "theorem_batch", figure)
