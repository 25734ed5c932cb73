"""The batch estimators' accuracy beside LightGBM and XGBoost, with nothing set."""

from pathlib import Path

import lightgbm
import numpy as np
from sklearn.metrics import log_loss

from benchmarks import _data, _report
from jboost.sklearn import BatchClassifier, BatchRegressor

RECORDED = tuple(name for name in _data.REGRESSION if name not in _data.TIME_ORDERED)
FURTHER = ("boston", "diabetes", "energy", "bike_hourly")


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


def regression(data: Path, names: tuple[str, ...], peers: list[str], peer_scores) -> str:
    rows, ratios = [], []
    for name in names:
        ours, theirs = score(BatchRegressor(), data, name), peer_scores(name)
        ratios.append(ours / min(theirs))
        rows.append([name, *(f"{value:.4f}" for value in (ours, *theirs)), f"{ratios[-1]:.2f}"])
    rows.append(["geometric mean", "", *[""] * len(peers), f"{_data.geometric_mean(ratios):.2f}"])
    return _report.table(["Data", "jboost", *peers, "Ratio"], rows)


def classification(data: Path) -> str:
    rows = []
    for name in _data.CLASSIFICATION:
        X, y, held_X, held_y = split(*_data.load(data, name))
        models = [model.fit(X, y) for model in (BatchClassifier(), peer(lightgbm.LGBMClassifier))]
        errors = [1 - model.score(held_X, held_y) for model in models]
        log_losses = [log_loss(held_y, model.predict_proba(held_X)) for model in models]
        rows.append([name, *(f"{value:.4f}" for value in errors + log_losses)])
    header = ["Data", "jboost error", "LightGBM error", "jboost log loss", "LightGBM log loss"]
    return _report.table(header, rows)


def main() -> None:
    parser = _report.arguments(__doc__)
    parser.add_argument("--only", choices=["regression", "classification"])
    arguments = parser.parse_args()
    data = arguments.data

    def recorded(name: str) -> list[float]:
        scores = _data.peer_scores(data, "batch", name)
        return [scores["lightgbm"], scores["xgboost"]]

    if arguments.only != "classification":
        _report.publish(
            arguments.out,
            "batch_regression",
            regression(data, RECORDED, ["LightGBM", "XGBoost"], recorded),
            "Further data sets, with LightGBM run alongside:",
            regression(data, FURTHER, ["LightGBM"], lambda name: [score(peer(), data, name)]),
        )
    if arguments.only != "regression":
        _report.publish(arguments.out, "batch_classification", classification(data))


if __name__ == "__main__":
    main()
