"""What the estimators gain from calibrating probabilities, and from averaging over recent dates.

Neither changes what is learnt, so one fit is scored both with and without it.
"""

import argparse
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks._harness import data, report
from jboost._estimators.calibration import Calibration
from jboost.sklearn import BatchRegressor, OnlineClassifier

MOST_ROWS = 10_000
CLASSIFIED = "phoneme", "segment", "electricity"


def log_losses(X: np.ndarray, y: np.ndarray, seed: int) -> list[float]:
    """The online classifier's log loss, with and without calibration."""
    classes, numbers = np.unique(y, return_inverse=True)
    learn = Calibration.learn
    with mock.patch.object(Calibration, "learn", autospec=True, side_effect=learn) as spy:
        calibrated = OnlineClassifier(random_state=seed).predict_proba_then_learn(X, y, classes)
    raw = np.concatenate([call.args[1] for call in spy.call_args_list])
    found = np.stack([calibrated, raw])[:, np.arange(len(y)), numbers]
    return (-np.log(found)[:, data.WARM_UP :].mean(axis=1)).tolist()


def later_errors(X: pd.DataFrame, y: np.ndarray, seed: int) -> list[float]:
    """The batch regressor's error on the last fifth of the rows, with and without recent dates."""
    cut = int(0.8 * len(y))
    model = BatchRegressor(random_state=seed).fit(X[:cut], y[:cut])
    averaged = model.predict(X[cut:])
    model._recent_times_ = []
    return [np.mean((p - y[cut:]) ** 2) / y.var() for p in (averaged, model.predict(X[cut:]))]


def dated_tables(folder: Path) -> dict[str, tuple[pd.DataFrame, np.ndarray]]:
    """The bike rentals have lost their dates, so their rows are dated an hour apart."""
    flights = pd.read_csv(folder / "frames" / "flights.csv.gz")
    weather, rentals = (column[:MOST_ROWS] for column in data.load(folder, "bike_hourly"))
    hours = pd.date_range("2011-01-01", periods=len(rentals), freq="h")
    return {
        "flights": (flights.iloc[:, :-1], flights.iloc[:, -1].to_numpy()),
        "bike_hourly": (pd.DataFrame(weather).rename(columns=str).assign(time=hours), rentals),
    }


def compared(part: str, name: str, pairs: list[list[float]]) -> tuple[str, ...]:
    """A row of the table, from each seed's score with the part and without it."""
    kept, dropped = np.transpose(pairs)
    ratios = dropped / kept
    figures = f"{kept.mean():.4f}", f"{dropped.mean():.4f}", f"{ratios.mean():.3f}"
    return part, name, *figures, f"{ratios.min():.3f} to {ratios.max():.3f}"


def measure(options: argparse.Namespace) -> list[tuple[str, ...]]:
    rows, seeds = [], range(1, 1 + options.seeds)  # the defaults were chosen on seed 0
    for name in CLASSIFIED:
        X, y = (column[:MOST_ROWS] for column in data.load(options.data, name))
        rows.append(compared("Calibration", name, [log_losses(X, y, seed) for seed in seeds]))
    for name, table in dated_tables(options.data).items():
        rows.append(compared("Recent dates", name, [later_errors(*table, seed) for seed in seeds]))
    return rows


def main() -> None:
    parser = report.arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    header = "Part", "Table", "With", "Without", "Ratio", "Range over seeds"
    report.publish(options.out, "estimator_parts", report.table(header, measure(options)))


if __name__ == "__main__":
    main()
