"""Algorithm 1: regret against the best point of the hull falls like 1/(γ√N)."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jboost
from benchmarks._harness import report
from benchmarks.theory.theorems import _advice
from jboost import losses

SIZES, EDGES, ROWS = (16, 64, 256, 1024), (0.25, 0.5), 6000
STREAMS = ("random", "adversarial")
SPOILT_EVERY = 4


@jax.jit
def _play(booster, key, rows, corners, adversarial):
    def play_round(state, row):
        advice, mixture, random_corner, spoilt = row
        action = booster.predict(state, advice)
        worst_corner = corners[jnp.argmax(jax.vmap(booster.loss, (None, 0))(action, corners))]
        target = jnp.where(spoilt, jnp.where(adversarial, worst_corner, random_corner), mixture)
        state, info = booster.update(state, advice, target)
        return state, (target, info.loss)

    return jax.lax.scan(play_round, booster.init(key, rows[0][0]), rows)[1]


def regret(shape, stream, size, edge, *, gamma=None, rows=ROWS) -> float:
    """The regret per round. `gamma` is the edge that the booster is told, by default the true one.

    The target is a fixed mixture of the experts, except that every fourth is a corner of the set: a
    random one, or the one that an adversary who sees the booster's action finds worst for it.
    """
    booster = jboost.OnlineBooster(
        _advice.SETS[shape],
        losses.Absolute(),
        _advice.weak_hedge(edge),
        size,
        gamma or edge,
        step_sizes="theorem",
        delta="theorem",
        kappa="theorem",
    )
    advice, *targets = _advice.draw(shape, rows, seed=0)
    data = advice, *targets, np.arange(rows) % SPOILT_EVERY == 0
    corners = _advice.CORNERS[shape]
    targets, suffered = _play(booster, jax.random.key(0), data, corners, stream == "adversarial")
    return float(np.mean(suffered)) - _advice.best_absolute_loss(advice, targets)


def plot(results: dict) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    figure.suptitle("Algorithm 1: regret falls like 1/(γ√N)")
    for axes, shape in zip(figure.subplots(1, 2, sharey=True), _advice.SETS, strict=True):
        for (stream, style), (edge, colour) in itertools.product(
            zip(STREAMS, ("o-", "s--"), strict=True), zip(EDGES, ("C0", "C1"), strict=True)
        ):
            label = f"{stream}, γ = {edge}"
            axes.loglog(SIZES, results[shape, stream, edge], style, color=colour, label=label)
        bound = [_advice.paper_bound(shape, EDGES[-1], size) for size in SIZES]
        axes.loglog(SIZES, bound, "k:", label=f"4GD/(γ√N), γ = {EDGES[-1]}")
        axes.set(title=f"On the {shape}", xlabel="weak learners N", ylabel="regret per round")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return figure


def main(out) -> None:
    results = {
        (shape, stream, edge): [regret(shape, stream, size, edge) for size in SIZES]
        for shape, stream, edge in itertools.product(_advice.SETS, STREAMS, EDGES)
    }
    rows = [
        (
            *case,
            *(f"{value:.3f}" for value in regrets),
            f"{_advice.slope(SIZES, regrets):.2f}",
            f"{regrets[-1] * case[2] * SIZES[-1] ** 0.5:.2f}",
            f"{_advice.paper_bound(case[0], 1, 1):.1f}",
        )
        for case, regrets in results.items()
    ]
    sizes = (f"N = {size:,}" for size in SIZES)
    header = "Set", "Stream", "γ", *sizes, "Slope", "Last regret × γ√N", "4GD"
    report.publish(out, "theorem_online", report.table(header, rows))
    report.publish_figure(out, "theorem_online", plot(results))
