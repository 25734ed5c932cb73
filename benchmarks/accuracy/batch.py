"""The batch estimators' accuracy beside LightGBM, XGBoost and CatBoost, with default settings."""

from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from sklearn.metrics import log_loss

from benchmarks._harness import data as _data
from benchmarks._harness import report
from jboost.sklearn import BatchClassifier, BatchRegressor

RECORDED = tuple(name for name in _data.REGRESSION if name not in _data.TIME_ORDERED)
FURTHER = ("boston", "diabetes", "energy", "bike_hourly")
FRAMES = {
    "flights": "batch",
    "lectures": "batch",
    "doctor_visits": "batch",
    "churn": "batch_prob",
    "job_times": "batch_prob",
}
PEERS = {"lightgbm": "LightGBM", "xgboost": "XGBoost", "catboost": "CatBoost"}
LEAST_PROBABILITY = 1e-4


def split(contexts: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
    """The first 80% of the rows to fit, and the rest to score."""
    cut = int(0.8 * len(targets))
    return contexts[:cut], targets[:cut], contexts[cut:], targets[cut:]


def peer(kind=lightgbm.LGBMRegressor, **settings):
    return kind(verbose=-1, **settings)


def score(model, data: Path, name: str) -> float:
    """Mean squared error on the held rows, over the variance. Of two outputs it takes the last."""
    contexts, targets = _data.load(data, name)
    targets = targets.reshape(len(targets), -1)[:, -1]
    X, y, held_X, held_y = split(contexts, targets)
    return float(np.mean((model.fit(X, y).predict(held_X) - held_y) ** 2) / np.var(targets))


def frame_score(data: Path, name: str, seed: int) -> float:
    """The squared error over the variance, or the log loss, of a table with strings and dates."""
    frame = pd.read_csv(data / "frames" / f"{name}.csv.gz")
    targets = frame.iloc[:, -1].to_numpy()
    X, y, held_X, held_y = split(frame.iloc[:, :-1], targets)
    if FRAMES[name] == "batch":
        predictions = BatchRegressor(random_state=seed).fit(X, y).predict(held_X)
        return float(np.mean((predictions - held_y) ** 2) / np.var(targets))
    model = BatchClassifier(random_state=seed).fit(X, y)
    found = model.predict_proba(held_X)[held_y[:, None] == model.classes_]
    return float(-np.log(np.maximum(found, LEAST_PROBABILITY)).mean())


def compared(scores: dict[str, tuple[float, dict[str, float]]]) -> str:
    """A table from each data set's name to our score and the peers'."""
    peers = [name for name in PEERS if any(name in theirs for _, theirs in scores.values())]
    rows, ratios = [], []
    for name, (ours, theirs) in scores.items():
        ratios.append(ours / min(theirs.values()))
        cells = [f"{value:.4f}" for value in (ours, *map(theirs.get, peers))]
        rows.append([name, *cells, f"{ratios[-1]:.3f}"])
    rows.append(["Geometric mean", "", *[""] * len(peers), f"{_data.geometric_mean(ratios):.3f}"])
    return report.table(["Data", "jboost", *map(PEERS.get, peers), "Ratio"], rows)


def regression(data: Path, seed: int) -> str:
    model = BatchRegressor(random_state=seed)
    recorded = {n: (score(model, data, n), _data.peer_scores(data, "batch", n)) for n in RECORDED}
    further = {n: (score(model, data, n), {"lightgbm": score(peer(), data, n)}) for n in FURTHER}
    between = "Further data sets, with LightGBM run alongside:"
    return "\n\n".join([compared(recorded), between, compared(further)])


def frames(data: Path, seed: int) -> str:
    return compared(
        {
            name: (frame_score(data, name, seed), _data.peer_scores(data, task, name))
            for name, task in FRAMES.items()
        }
    )


def classification(data: Path, seed: int) -> str:
    rows = []
    for name in _data.CLASSIFICATION:
        X, y, held_X, held_y = split(*_data.load(data, name))
        models = BatchClassifier(random_state=seed), peer(lightgbm.LGBMClassifier)
        models = [model.fit(X, y) for model in models]
        errors = [1 - model.score(held_X, held_y) for model in models]
        log_losses = [log_loss(held_y, model.predict_proba(held_X)) for model in models]
        rows.append([name, *(f"{value:.4f}" for value in errors + log_losses)])
    header = ["Data", "jboost error", "LightGBM error", "jboost log loss", "LightGBM log loss"]
    return report.table(header, rows)


def main() -> None:
    parts = {part.__name__: part for part in (regression, frames, classification)}
    parser = report.arguments(__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else parts:
        report.publish(arguments.out, f"batch_{name}", parts[name](arguments.data, arguments.seed))


if __name__ == "__main__":
    main()
