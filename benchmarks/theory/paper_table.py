"""The paper's table: squared loss against N, for three learners on three data sets."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jboost
from benchmarks._harness import data as _data
from benchmarks._harness import report
from jboost import learners, losses, sets

GAMMA, ETA, PRINTED_SIZES = 0.1, 0.01, (1, 2, 3, 4, 5)
LEARNERS = {
    "stumps": learners.Stumps(),
    "ridge": learners.Ridge(),
    "network": learners.MLP(optax.sgd(0.01), width=1),
}
# Hazan and Singh's losses at N = 2 … 5, over that of the weak learner.
PRINTED = {
    "boston": {
        "stumps": (0.941, 0.891, 0.853, 0.821),
        "ridge": (0.980, 0.985, 1.009, 1.060),
        "network": (0.987, 0.966, 0.934, 0.920),
    },
    "diabetes": {
        "stumps": (0.975, 0.960, 0.952, 0.941),
        "ridge": (0.986, 0.974, 0.965, 0.956),
        "network": (0.982, 0.981, 0.987, 0.965),
    },
    "california": {
        "stumps": (0.969, 0.946, 0.932, 0.922),
        "ridge": (1.019, 1.041, 1.066, 1.094),
        "network": (0.860, 0.861, 0.888, 0.835),
    },
}
CLOSE = 0.03


def losses_alone(booster, key, contexts, targets):
    """Each round's loss for one copy of the learner, told the gradient at its own action."""
    learner, decision_set = booster.learner, booster.decision_set

    def play(state, row):
        context, target = row
        action = learner.predict(state, context, decision_set)
        loss, gradient = jax.value_and_grad(booster.loss)(action, target)
        return learner.update(state, context, gradient, decision_set), loss

    return jax.lax.scan(play, learner.init(key, contexts[0], decision_set), (contexts, targets))[1]


@functools.partial(jax.jit, static_argnames="alone")
def mean_losses(booster, contexts, targets, keys, alone=False):
    """One mean loss per key, which orders the rows and starts the learners."""

    def one_run(key):
        order_key, key = jax.random.split(key)
        order = jax.random.permutation(order_key, len(targets))
        rows = contexts[order], targets[order]
        if alone:
            return jnp.mean(losses_alone(booster, key, *rows))
        return jnp.mean(jboost.run(booster, booster.init(key, contexts[0]), *rows)[1].losses)

    # Side by side while the runs are small, and one at a time once they would leave the cache.
    return jax.vmap(one_run)(keys) if booster.num_learners <= 10 else jax.lax.map(one_run, keys)


def measure(learner, contexts, targets, sizes, runs) -> dict:
    """The runs' losses over the targets' variance: alone, at each N, and under other readings."""
    keys, box = jax.random.split(jax.random.key(0), runs), sets.Box(targets.min(), targets.max())

    def losses_at(size, etas=ETA, learner=learner, alone=False):
        etas = np.broadcast_to(etas, size)
        booster = jboost.OnlineBooster(box, losses.Squared(), learner, size, GAMMA, etas)
        return np.asarray(mean_losses(booster, contexts, targets, keys, alone)) / targets.var()

    results = {"alone": losses_at(1, alone=True), **{size: losses_at(size) for size in sizes}}
    for size in (1, 5):
        results["undamped", size] = losses_at(size, learner=learner.replace(damping=0.0))
        results["harmonic", size] = losses_at(size, etas=2 / np.arange(2, size + 2))
    return results


def cell(values: np.ndarray) -> str:
    return f"{values.mean():.3f} ± {values.std(ddof=1) / len(values) ** 0.5:.3f}"


def comparison(results: dict, sizes: tuple) -> str:
    rows = []
    for (data, learner), runs in results.items():
        printed, blanks = (1.0, *PRINTED[data][learner]), [""] * (len(sizes) - len(PRINTED_SIZES))
        rows.append((data, learner, "printed", *(f"{value:.3f}" for value in printed), *blanks, ""))
        for label, baseline in (("over N = 1", 1), ("over the learner alone", "alone")):
            ratios = [runs[size] / runs[baseline] for size in sizes]
            gap = max(abs(r.mean() - value) for r, value in zip(ratios, printed, strict=False))
            verdict = f"{'agrees' if gap <= CLOSE else 'differs'}, by up to {gap:.2f}"
            rows.append(("", "", label, *map(cell, ratios), verdict))
    header = "Data", "Learner", "Loss", *(f"N = {size:,}" for size in sizes), "Beside the paper"
    return report.table(header, rows)


def other_readings(results: dict) -> str:
    rows = [
        (
            data,
            learner,
            f"{PRINTED[data][learner][-1]:.3f}",
            *(cell(runs[kind, 5] / runs[kind, 1]) for kind in ("undamped", "harmonic")),
            cell(runs["harmonic", 5] / runs["alone"]),
            cell(runs["alone"]),
        )
        for (data, learner), runs in results.items()
    ]
    header = (
        *("Data", "Learner", "Printed, N = 5", "`damping=0`, over N = 1"),
        *("ηᵢ = 2/(i + 1), over N = 1", "ηᵢ = 2/(i + 1), over alone", "Alone, over the variance"),
    )
    return report.table(header, rows)


def plot(results: dict, sizes: tuple) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    figure.suptitle("Loss against N with the paper's settings, η = 0.01 and γ = 0.1")
    for axes, data in zip(figure.subplots(1, len(PRINTED), sharey=True), PRINTED, strict=True):
        for index, learner in enumerate(LEARNERS):
            runs, colour = results[data, learner], f"C{index}"
            ratios = [np.mean(runs[size] / runs[1]) for size in sizes]
            axes.semilogx(sizes, ratios, ".-", color=colour, label=learner)
            printed = (1, *PRINTED[data][learner])
            axes.plot(PRINTED_SIZES, printed, "x", color=colour, label=f"{learner}, printed")
            axes.axhline(
                np.mean(runs["alone"] / runs[1]), c=colour, ls=":", label=f"{learner}, alone"
            )
        axes.set(title=data.title(), xlabel="weak learners N")
    figure.axes[0].set_ylabel("loss over that at N = 1")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", fontsize="small")
    return figure


def main() -> None:
    parser = report.arguments(__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--more", type=int, nargs="*", default=[30, 1000], help="N beyond 5")
    options = parser.parse_args()
    if options.runs < 2:
        parser.error("--runs must be at least 2, for a standard error")
    sizes, results = (*PRINTED_SIZES, *options.more), {}
    for data in PRINTED:
        contexts, targets = _data.load(options.data, data)
        for name, learner in LEARNERS.items():
            results[data, name] = measure(learner, contexts, targets, sizes, options.runs)
            print(f"{data}, {name}: done", flush=True)
    report.publish(
        options.out,
        "paper_table",
        f"Means of {options.runs} runs ± their standard errors. A row agrees if it is within "
        f"{CLOSE} of each printed figure.",
        comparison(results, sizes),
        "Other readings that were tried, at N = 5:",
        other_readings(results),
    )
    report.publish_figure(options.out, "paper_table", plot(results, sizes))


if __name__ == "__main__":
    main()
