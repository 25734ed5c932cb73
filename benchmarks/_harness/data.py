"""Reads the benchmark data sets and the peers' recorded scores from a folder."""

import argparse
import csv
import gzip
from pathlib import Path

import numpy as np

REGRESSION = (
    "california",
    "abalone",
    "airfoil",
    "concrete",
    "power_plant",
    "protein",
    "wine_white",
    "bike_hourly",
)
CLASSIFICATION = ("pendigits", "satimage", "segment", "phoneme", "electricity")
TIME_ORDERED = {"bike_hourly", "bike_multi", "electricity", "djia", "nyse_o"}
WARM_UP = 100


def folder(text: str) -> Path:
    """An argparse type for a folder that must exist."""
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text)


def shuffled(rows: np.ndarray) -> np.ndarray:
    """The rows in the order that the peers' scores were taken in."""
    return rows[np.random.default_rng(0).permutation(len(rows))]


def read(data: Path, name: str) -> tuple[list[str], np.ndarray]:
    """The header and the rows, shuffled with seed 0 unless they are ordered in time."""
    with gzip.open(data / f"{name}.csv.gz", "rt", encoding="utf-8-sig") as file:
        header = file.readline().strip().split(",")
        rows = np.loadtxt(file, delimiter=",", ndmin=2)
    return header, rows if name in TIME_ORDERED else shuffled(rows)


def load(data: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Contexts and targets. The target is the last column, or the last two if it has two."""
    header, rows = read(data, name)
    if header[-1] == "target_1":
        return rows[:, :-2], rows[:, -2:]
    return rows[:, :-1], rows[:, -1]


def peer_scores(data: Path, task: str, name: str) -> dict[str, float]:
    """Each peer's recorded score on one data set. Lower is better."""
    with open(data / "peers.csv", encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if (row["task"], row["data"]) == (task, name)]
    return {row["peer"]: float(row["score"]) for row in rows}


def regression_score(predictions: np.ndarray, targets: np.ndarray) -> float:
    """Mean squared error after the warm-up, over the targets' variance."""
    return float(np.mean((np.asarray(predictions) - targets)[WARM_UP:] ** 2) / np.var(targets))


def error_rate(predictions: np.ndarray, labels: np.ndarray) -> float:
    """The share of wrong labels after the warm-up."""
    return float(np.mean((np.asarray(predictions) != labels)[WARM_UP:]))


def geometric_mean(ratios: list[float]) -> float:
    return float(np.exp(np.mean(np.log(ratios))))
