"""Times one predict-and-learn call of the River estimators beside River's own forests."""

import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from river import forest

from benchmarks._harness import data as _data
from benchmarks._harness import report
from jboost.river import OnlineClassifier, OnlineRegressor

WARM_UP, TURN = 500, 250


def rows(data: Path, name: str) -> Iterator[tuple[dict[str, float], float]]:
    header, table = _data.read(data, name)
    return ((dict(zip(header[:-1], row[:-1], strict=True)), row[-1]) for row in table.tolist())


def play(model: Any, stream: list[tuple[dict[str, float], float]]) -> list[float]:
    predictions = []
    for x, y in stream:
        predictions.append(model.predict_one(x))
        model.learn_one(x, y)
    return predictions


def compare(data: Path, name: str, models: dict[str, Any], count: int) -> list[list[str]]:
    """The models take turns over the same rows, so that a noisy spell hits them all."""
    stream = list(itertools.islice(rows(data, name), WARM_UP + count))
    predictions = {label: play(model, stream[:WARM_UP]) for label, model in models.items()}
    seconds = dict.fromkeys(models, 0.0)
    for start in range(WARM_UP, len(stream), TURN):
        for label, model in models.items():
            began = time.perf_counter()
            predictions[label] += play(model, stream[start : start + TURN])
            seconds[label] += time.perf_counter() - began
    score = _data.regression_score if name in _data.REGRESSION else _data.error_rate
    targets = [y for _, y in stream]
    return [
        [
            name,
            label,
            f"{1e6 * seconds[label] / (len(stream) - WARM_UP):,.0f}",
            f"{score([p or 0.0 for p in predictions[label]], targets):.3f}",
        ]
        for label in models
    ]


def main() -> None:
    parser = report.arguments(__doc__)
    parser.add_argument("--rows", type=int, default=5000, help="timed rows of each stream")
    arguments = parser.parse_args()
    regressors = {
        "jboost `OnlineRegressor`": OnlineRegressor(),
        "River `ARFRegressor`": forest.ARFRegressor(seed=0),
        "River `AMFRegressor`": forest.AMFRegressor(seed=0),
    }
    classifiers = {
        "jboost `OnlineClassifier`": OnlineClassifier(),
        "River `ARFClassifier`": forest.ARFClassifier(seed=0),
        "River `AMFClassifier`": forest.AMFClassifier(seed=0),
    }
    results = [
        *compare(arguments.data, "california", regressors, arguments.rows),
        *compare(arguments.data, "pendigits", classifiers, arguments.rows),
    ]
    report.publish(
        arguments.out,
        "river_latency",
        report.table(["Stream", "Model", "µs to predict and learn a row", "Error"], results),
        f"Up to {arguments.rows:,} rows timed after {WARM_UP} untimed. {report.machine()}",
    )


if __name__ == "__main__":
    main()
