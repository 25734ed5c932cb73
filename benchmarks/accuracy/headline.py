"""jboost's defaults beside River and LightGBM, on tables that the `bench` extra installs.

These tables are for measuring only. Choose no default by them.
"""

from collections.abc import Iterator

import lightgbm
import numpy as np
import pandas as pd
import river.datasets
import statsmodels.datasets
from vega_datasets import local_data

from benchmarks._harness import data, report, rivals
from benchmarks.accuracy.peers import score
from jboost.sklearn import BatchRegressor

MOST_ROWS = 4000
TIME_ORDERED = {"chick_weights", "sp500", "trump_approval", "seattle_weather"}
HEADER = "Rows", "jboost", "River", "LightGBM", "Over River", "Over LightGBM", "Over the best"


def from_river(rows: river.datasets.base.Dataset, output: str | None = None) -> pd.DataFrame:
    return pd.DataFrame({**x, "target": y[output] if output else y} for x, y in rows)


def from_statsmodels(name: str, target: str) -> pd.DataFrame:
    return with_last(getattr(statsmodels.datasets, name).load_pandas().data, target)


def with_last(table: pd.DataFrame, target: str) -> pd.DataFrame:
    return table[[*table.columns.drop(target), target]]


def tables(task: str) -> dict[str, pd.DataFrame]:
    """Each table by its name, with the target last."""
    if task == "reg":
        return {
            "cars": with_last(local_data.cars().drop(columns="Name"), "Miles_per_Gallon"),
            "chick_weights": from_river(river.datasets.ChickWeights()),
            "fair": from_statsmodels("fair", "affairs"),
            "randhie": from_statsmodels("randhie", "mdvis"),
            "solar_flare": from_river(river.datasets.SolarFlare(), "c-class-flares"),
            "sp500": from_river(river.datasets.SP500Stocks()),
            "trump_approval": from_river(river.datasets.TrumpApproval()),
        }
    return {
        "anes96": from_statsmodels("anes96", "vote"),
        "phishing": from_river(river.datasets.Phishing()),
        "seattle_weather": local_data.seattle_weather().drop(columns="date"),
        "shuttle": from_river(river.datasets.Shuttle()),
        "yeast": from_river(river.datasets.Yeast(), "Class1"),
    }


def online(task: str) -> Iterator[tuple[str, int, list[float], list[float]]]:
    """Each table's name, rows, scores and ratios."""
    for name, table in tables(task).items():
        stream = rivals.as_stream(table, name in TIME_ORDERED, MOST_ROWS)
        ours = score(*stream, task, random_state=0)
        peers = [rivals.best_forest(*stream, task), rivals.refitted_lightgbm(*stream, task)]
        yield name, len(stream[1]), [ours, *peers], [ours / peer for peer in (*peers, min(peers))]


def batch() -> Iterator[tuple[str, int, list[float], list[float]]]:
    """The same for a fit on four fifths of the shuffled rows, scored on the rest."""
    for name, table in tables("reg").items():
        contexts, targets = rivals.as_stream(table, False, MOST_ROWS)
        split, scores = len(targets) * 4 // 5, []
        for model in BatchRegressor(random_state=0), lightgbm.LGBMRegressor(verbose=-1, n_jobs=1):
            predictions = model.fit(contexts[:split], targets[:split]).predict(contexts[split:])
            scores.append(np.mean((predictions - targets[split:]) ** 2) / np.var(targets))
        yield name, len(targets), scores, [scores[0] / scores[1]]


def tabulate(header: tuple[str, ...], results: Iterator[tuple]) -> str:
    rows, every_ratio = [], []
    for name, length, scores, ratios in results:
        cells = [f"{value:.4f}" for value in scores] + [f"{ratio:.2f}" for ratio in ratios]
        rows.append((name, f"{length:,}", *cells))
        every_ratio.append(ratios)
    means = [f"{data.geometric_mean(column):.2f}" for column in np.transpose(every_ratio)]
    rows.append(("Geometric mean", *[""] * (len(header) - 1 - len(means)), *means))
    return report.table(header, rows)


def main() -> None:
    options = report.arguments(__doc__, data=False).parse_args()
    report.publish(
        options.out,
        "headline",
        tabulate(("Regression", *HEADER), online("reg")),
        tabulate(("Classification", *HEADER), online("clf")),
        tabulate(("Batch regression", "Rows", "jboost", "LightGBM", "Over LightGBM"), batch()),
    )


if __name__ == "__main__":
    main()
