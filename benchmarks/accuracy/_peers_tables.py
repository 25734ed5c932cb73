"""The parts of `peers` on tables as users have them: frames, noise, rare claims and words."""

import argparse
import collections
from pathlib import Path

import numpy as np
import pandas as pd
from river import naive_bayes

from benchmarks._harness import data as _data
from benchmarks._harness import report
from jboost import river
from jboost.sklearn import OnlineClassifier, OnlineRegressor

FRAMES = {
    "flights": "reg",
    "lectures": "reg",
    "doctor_visits": "reg",
    "churn": "prob",
    "job_times": "prob",
}
LEAST_PROBABILITY = 1e-4
CLAIM_ROWS, CLAIM_SEEDS = 20_000, 4
WORDS, TEXTS = 2000, 2500


def frame_score(data: Path, name: str, seed: int) -> float:
    """The frame goes in as `read_csv` gives it, with its dates still text."""
    frame = pd.read_csv(data / "frames" / f"{name}.csv.gz")
    X, y = frame.iloc[:, :-1], frame.iloc[:, -1].to_numpy()
    if FRAMES[name] == "reg":
        return _data.regression_score(
            OnlineRegressor(random_state=seed).predict_then_learn(X, y), y
        )
    classes, numbers = np.unique(y, return_inverse=True)
    probabilities = OnlineClassifier(random_state=seed).predict_proba_then_learn(X, y, classes)
    found = np.maximum(probabilities[np.arange(len(y)), numbers], LEAST_PROBABILITY)
    return float(-np.log(found)[_data.WARM_UP :].mean())


def frames(options: argparse.Namespace) -> None:
    rows, ratios = [], []
    for name, task in FRAMES.items():
        ours = np.mean([frame_score(options.data, name, seed) for seed in range(options.seeds)])
        theirs = min(_data.peer_scores(options.data, task, name).values())
        ratios.append(ours / theirs)
        score = "Squared error" if task == "reg" else "Log loss"
        rows.append((name, score, f"{ours:.4f}", f"{theirs:.4f}", f"{ratios[-1]:.2f}"))
    rows.append(("Geometric mean", "", "", "", f"{_data.geometric_mean(ratios):.3f}"))
    header = "Table", "Score", "jboost", "LightGBM refitted", "Ratio"
    report.publish(options.out, "peers_frames", report.table(header, rows))


def noise_ratio(seed: int, is_heavy: bool) -> float:
    """The squared error from row 500 of 4,000, over the variance of those targets."""
    rng = np.random.default_rng(seed)
    X, y = (
        rng.normal(size=(4000, 8)),
        rng.standard_t(3, 4000) if is_heavy else rng.normal(size=4000),
    )
    predictions = OnlineRegressor(random_state=seed).predict_then_learn(X, y)
    return float(np.mean((predictions - y)[500:] ** 2) / y[500:].var())


def claim_errors(seed: int) -> tuple[float, float]:
    """The squared errors against the true mean, of the regressor and of the running mean."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(CLAIM_ROWS, 8))
    rates = 0.08 / (1 + np.exp(-1.5 * X[:, 0]))  # 4% on average
    y = (rng.random(CLAIM_ROWS) < rates) * rng.lognormal(7, 1, CLAIM_ROWS)
    running = (np.cumsum(y) - y) / np.maximum(np.arange(CLAIM_ROWS), 1)
    predictions = np.stack([OnlineRegressor(random_state=seed).predict_then_learn(X, y), running])
    ours, theirs = ((predictions - rates * np.exp(7.5))[:, 500:] ** 2).mean(axis=1)
    return ours, theirs


def noise(options: argparse.Namespace) -> None:
    rows = [
        (
            f"{name} noise, over its variance",
            f"{np.mean([noise_ratio(s, heavy) for s in range(options.seeds)]):.3f}",
        )
        for name, heavy in (("Normal", False), ("Heavy-tailed", True))
    ]
    ours, theirs = np.mean([claim_errors(seed) for seed in range(CLAIM_SEEDS)], axis=0)
    rows.append(("Rare claims, over the running mean's error", f"{ours / theirs:.3f}"))
    report.publish(options.out, "peers_noise", report.table(("Stream", "Squared error"), rows))


def word_accuracies(seed: int) -> list[float]:
    """Texts of 12 words. Each class tilts at random frequencies that follow Zipf's law."""
    rng = np.random.default_rng(seed)
    odds = np.exp(0.7 * rng.normal(size=(2, WORDS))) / (np.arange(WORDS) + 50)
    labels = rng.integers(2, size=TEXTS).tolist()
    drawn = (rng.choice(WORDS, 12, p=odds[label] / odds[label].sum()) for label in labels)
    bags = [collections.Counter(f"w{word}" for word in words) for words in drawn]
    accuracies = []
    for model in river.OnlineClassifier(seed=seed), naive_bayes.MultinomialNB():
        predictions = []
        for bag, label in zip(bags, labels, strict=True):
            predictions.append(model.predict_one(bag))
            model.learn_one(bag, label)
        accuracies.append(1 - _data.error_rate(np.array(predictions), np.array(labels)))
    return accuracies


def words(options: argparse.Namespace) -> None:
    ours, theirs = np.mean([word_accuracies(seed) for seed in range(options.seeds)], axis=0)
    header = f"{TEXTS:,} texts from {WORDS:,} words", "jboost", "River's `MultinomialNB`"
    table = report.table(header, [("Accuracy", f"{ours:.1%}", f"{theirs:.1%}")])
    report.publish(options.out, "peers_words", table)
