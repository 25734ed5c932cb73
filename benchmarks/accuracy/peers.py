"""jboost's defaults beside River, MOA and refitted LightGBM: accuracy, then speed."""

import argparse
import functools
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter
from river import forest

import jboost
from benchmarks._harness import data, report
from benchmarks.accuracy._peers_tables import frames, noise, words
from jboost import losses, sets
from jboost.sklearn import OnlineClassifier, OnlineRegressor

PEERS = "river AMF", "river AMF scaled", "river ARF", "capymoa SGB", "lightgbm refitted"
SIZES = 1, 10, 100, 1000
QUANTILES = 0.1, 0.5, 0.9
SPEED_SIZES = 10, 20, 50, 100, 200, 500, 1000


def score(contexts: np.ndarray, targets: np.ndarray, task: str, **settings: int) -> float:
    """An estimator's predict-then-learn score."""
    if task == "reg":
        predictions = OnlineRegressor(**settings).predict_then_learn(contexts, targets)
        return data.regression_score(predictions, targets)
    model = OnlineClassifier(**settings)
    labels = model.predict_then_learn(contexts, targets, classes=np.unique(targets))
    return data.error_rate(labels, targets)


def river_score(contexts: np.ndarray, targets: np.ndarray, task: str, model: Any = None) -> float:
    """The same for a River model, by default its Mondrian forest."""
    if model is None:
        model = (forest.AMFRegressor if task == "reg" else forest.AMFClassifier)(seed=0)
    predictions = []
    for context, target in zip(contexts.tolist(), targets.tolist(), strict=True):
        row = dict(enumerate(context))
        predictions.append(model.predict_one(row) or 0.0)
        model.learn_one(row, target)
    measure = data.regression_score if task == "reg" else data.error_rate
    return measure(np.array(predictions), targets)


def spread(values: list[float] | np.ndarray, digits: int = 4) -> str:
    return f"{np.mean(values):.{digits}f} ± {np.std(values):.{digits}f}"


def streams(options: argparse.Namespace) -> None:
    tables = []
    for task, names in ("reg", data.REGRESSION), ("clf", data.CLASSIFICATION):
        rows, ratios = [], []
        for name in names:
            stream = data.load(options.data, name)
            scores = [score(*stream, task, random_state=seed) for seed in range(options.seeds)]
            recorded = data.peer_scores(options.data, task, name)
            # MOA's regressor and classifier, SGBR and SGBT, share a column.
            peers = {
                peer.replace("SGBR", "SGB").replace("SGBT", "SGB"): value
                for peer, value in recorded.items()
            }
            ratios.append(np.array(scores) / min(peers.values()))
            theirs = [f"{peers[peer]:.4f}" if peer in peers else "" for peer in PEERS]
            rows.append((name, spread(scores), *theirs, f"{np.mean(ratios[-1]):.2f}"))
        means = [data.geometric_mean(seed) for seed in np.transpose(ratios)]
        rows.append(("Geometric mean", *[""] * (1 + len(PEERS)), spread(means, 3)))
        title = "Regression" if task == "reg" else "Classification"
        tables.append(report.table((title, "jboost", *PEERS, "Ratio to best peer"), rows))
    report.publish(options.out, "peers", *tables)


def sizes(options: argparse.Namespace) -> None:
    contexts, targets = data.load(options.data, "california")
    box = sets.Box(targets.min(), targets.max())

    def booster_score(num_learners: int, seed: int) -> float:
        booster = jboost.OnlineBooster(box, losses.Squared(), num_learners=num_learners)
        state = booster.init(jax.random.key(seed), contexts[0])
        return data.regression_score(
            jboost.run(booster, state, contexts, targets)[1].actions, targets
        )

    row = [spread([booster_score(n, seed) for seed in range(options.seeds)], 3) for n in SIZES]
    table = report.table(("N", *(f"{n:,}" for n in SIZES)), [("Score", *row)])
    report.publish(options.out, "peers_sizes", table)


def stress(options: argparse.Namespace) -> None:
    contexts, targets = data.load(options.data, "california")
    seeds, half = range(options.seeds), len(targets) // 2

    def coverage(quantile: float, seed: int) -> float:
        model = OnlineRegressor(quantile=quantile, random_state=seed)
        return float(np.mean((targets <= model.predict_then_learn(contexts, targets))[half:]))

    rows = [
        (f"Coverage of the {q} quantile, second half", spread([coverage(q, s) for s in seeds], 3))
        for q in QUANTILES
    ]
    noisy = np.hstack([contexts, np.random.default_rng(1).normal(size=(len(targets), 50))])
    scores = [score(noisy, targets, "reg", random_state=seed) for seed in seeds]
    rows.append(("Score with 50 noise columns added", spread(scores, 3)))
    report.publish(options.out, "peers_stress", report.table(("california", "jboost"), rows))


def speed(options: argparse.Namespace) -> None:
    rows, curve = [], []
    for name, task in ("california", "reg"), ("pendigits", "clf"):
        stream = data.load(options.data, name)
        counts = SPEED_SIZES if task == "reg" else (OnlineClassifier().num_learners,)
        calls = {n: functools.partial(score, *stream, task, num_learners=n) for n in counts}
        calls["forest"] = functools.partial(river_score, *stream, task)
        scores = {key: call() for key, call in calls.items()}  # this also compiles
        times = report.turn_about(calls, repeats=2)
        for key, seconds in times.items():
            model = "River's Mondrian forest" if key == "forest" else f"jboost, N = {key:,}"
            rate, ratio = len(stream[1]) / seconds, times["forest"] / seconds
            rows.append((name, model, f"{scores[key]:.4f}", f"{rate:,.0f}", f"{ratio:.1f}"))
            if task == "reg":
                curve.append((key, rate, scores[key]))
    header = "Stream", "Model", "Score", "Rows per second", "Times the forest's"
    report.publish(options.out, "peers_speed", report.table(header, rows), report.machine())
    _plot(options.out, curve, min(data.peer_scores(options.data, "reg", "california").values()))


def _plot(out: Path | None, curve: list[tuple], best_peer: float) -> None:
    *ours, (_, forest_rate, _) = curve
    figure, axes = plt.subplots(figsize=(7, 4))
    axes.plot(*np.transpose(ours)[1:], "o-", label="jboost")
    for count, rate, error in ours:
        axes.annotate(f"N = {count:,}", (rate, error), (5, -11), textcoords="offset points")
    axes.axhline(best_peer, color="tab:red", linestyle="--", label="the best peer's error")
    axes.axvline(forest_rate, color="grey", linestyle=":", label="the fastest peer's speed")
    axes.set(xscale="log", xlabel="rows per second", ylabel="squared error / variance")
    axes.set_title("N trades speed for error on california")
    axes.margins(0.16)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
    axes.legend(loc="upper center")
    report.publish_figure(out, "peers_speed", figure)


PARTS = {part.__name__: part for part in (streams, frames, noise, words, sizes, stress, speed)}


def main() -> None:
    parser = report.arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
