"""Turns a table into a stream, and scores the peers that can be run on the spot."""

import lightgbm
import numpy as np
import pandas as pd
from river import forest

from benchmarks._harness import data
from benchmarks.accuracy.peers import river_score

REFIT_GROWTH = 1.1


def as_stream(table: pd.DataFrame, in_order: bool, most_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Complete rows with numbered categories, so that every peer reads the same numbers."""
    columns = [
        column if pd.api.types.is_numeric_dtype(column) else pd.factorize(column)[0]
        for _, column in table.dropna().items()
    ]
    rows = np.column_stack(columns).astype(float)
    rows = rows if in_order else data.shuffled(rows)
    return rows[:most_rows, :-1], rows[:most_rows, -1]


def best_forest(contexts: np.ndarray, targets: np.ndarray, task: str) -> float:
    """The best of River's Mondrian forest, raw and standardised, and its adaptive forest."""
    first = contexts[: data.WARM_UP]
    scaled = (contexts - first.mean(0)) / np.where(first.std(0) > 0, first.std(0), 1)
    adaptive = forest.ARFRegressor if task == "reg" else forest.ARFClassifier
    return min(
        river_score(contexts, targets, task),
        river_score(scaled, targets, task),
        river_score(contexts, targets, task, adaptive(seed=0)),
    )


def refitted_lightgbm(contexts: np.ndarray, targets: np.ndarray, task: str) -> float:
    """The default model, fitted again on all past rows whenever they have grown by a tenth."""
    kind = lightgbm.LGBMRegressor if task == "reg" else lightgbm.LGBMClassifier
    predictions, seen = np.zeros(len(targets)), data.WARM_UP
    while seen < len(targets):
        model = kind(verbose=-1, n_jobs=1).fit(contexts[:seen], targets[:seen])
        coming = slice(seen, int(seen * REFIT_GROWTH))
        predictions[coming], seen = model.predict(contexts[coming]), coming.stop
    return (data.regression_score if task == "reg" else data.error_rate)(predictions, targets)
