"""Runs `OnlineRegressor` for 10⁸ rounds of a drifting stream with NaNs and outliers."""

import pickle
import resource
import sys

import numpy as np

from benchmarks._harness import report
from jboost.sklearn import OnlineRegressor

PIECE = 10_000
PERIOD = 100_000  # of the drift: every tenth of the run holds whole periods, so is as hard
NOISE = 0.3


def stream(rng: np.random.Generator, start: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One piece: dirty features, dirty targets, and the targets as they were before the dirt."""
    rounds = start + np.arange(PIECE)
    angle = 2 * np.pi * rounds / PERIOD
    x = rng.normal(size=(PIECE, 6))
    signal = np.cos(angle) * x[:, 0] + np.sin(angle) * x[:, 1] + np.abs(x[:, 2]) + (x[:, 3] > 0)
    clean = 1e6 + signal + np.sin(2 * angle) + NOISE * rng.normal(size=PIECE)

    x[:, 2] += 2 * np.sin(angle)  # a sensor whose zero wanders
    features = np.column_stack([x, 1.7e9 + 60.0 * rounds])
    features[rng.random(features.shape) < 0.02] = np.nan
    broken = rng.random(features.shape) < 1e-4
    features[broken] = rng.choice([np.inf, -np.inf, 2e19, 1e-30], broken.sum())
    targets, broken = clean.copy(), rng.random(PIECE) < 1e-4
    targets[broken] = rng.choice([0.0, 1.001e6, 2e19], broken.sum())
    return features, targets, clean


def peak_mebibytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = report.arguments(__doc__, data=False)
    parser.add_argument("--millions", type=int, default=100, help="millions of rounds")
    parser.add_argument("--num-learners", type=int, default=16)
    arguments = parser.parse_args()
    if arguments.millions < 1:
        parser.error("--millions must be at least 1")

    model, rng = OnlineRegressor(num_learners=arguments.num_learners), np.random.default_rng(0)
    tenth = arguments.millions * 100_000
    rows, errors = [], []
    for stop in range(tenth, 10 * tenth + 1, tenth):
        squares = variance = 0.0
        for start in range(stop - tenth, stop, PIECE):
            features, targets, clean = stream(rng, start)
            misses = model.predict_then_learn(features, targets) - clean
            squares += np.mean(misses[0 if start else 100 :] ** 2)
            variance += clean.var()
        errors.append(squares / variance)
        size = len(pickle.dumps(model)) / 2**10
        rows.append([f"{stop:,}", f"{errors[-1]:.4f}", f"{size:,.1f}", f"{peak_mebibytes():,.0f}"])
        print(*rows[-1], sep="\t", file=sys.stderr)
    report.publish(
        arguments.out,
        "soak",
        report.table(["Rounds", "Error", "Pickled model, KiB", "Peak memory, MiB"], rows),
        f"N = {arguments.num_learners}. The last tenth's error is {errors[-1] / errors[1]:.3f} "
        "times the second's.",
    )


if __name__ == "__main__":
    main()
