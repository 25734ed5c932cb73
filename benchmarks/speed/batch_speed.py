"""The time of a batch fit beside its peers', and how time and memory grow with the rows."""

import functools
from pathlib import Path

import catboost
import jax
import numpy as np

import jboost
from benchmarks._harness import data as _data
from benchmarks._harness import report, synthetic
from benchmarks.accuracy.batch import peer, split
from jboost import losses, optimizers, sets
from jboost.sklearn import BatchRegressor

TREES, DEPTH = 100, 6
DATA = ("california", "protein")
SIZES = (50_000, 500_000)


def booster(targets: np.ndarray, num_stages: int = TREES, **settings) -> jboost.BatchBooster:
    """Every tree sees all the rows and all the features, as LightGBM's do."""
    trees = optimizers.Trees(DEPTH, feature_fraction=1.0, **settings)
    box = sets.Box(targets.min(), targets.max())
    return jboost.BatchBooster(
        box, losses.Squared(), trees, num_stages, learning_rate=0.1, subsample=1
    )


def matched(data: Path, name: str) -> list[list[str]]:
    contexts, targets = _data.load(data, name)
    X, y, held_X, held_y = split(contexts, targets)
    ours = {
        "jboost": booster(y),
        "jboost, 256 thresholds": booster(y, num_bins=256, num_thresholds=256),
    }
    theirs = peer(n_estimators=TREES, num_leaves=2**DEPTH)
    fits = {
        label: functools.partial(one.fit, jax.random.key(0), X, y) for label, one in ours.items()
    }
    predictions = {label: ours[label].predict(fit(), held_X) for label, fit in fits.items()}
    predictions["LightGBM"] = theirs.fit(X, y).predict(held_X)

    times = report.turn_about(fits | {"LightGBM": lambda: theirs.fit(X, y)})
    return [
        [
            name,
            label,
            f"{seconds:.2f}",
            f"{seconds / times['LightGBM']:.1f}",
            f"{np.mean((predictions[label] - held_y) ** 2) / np.var(targets):.3f}",
        ]
        for label, seconds in times.items()
    ]


def defaults(data: Path, name: str) -> list[str]:
    X, y, _, _ = split(*_data.load(data, name))
    first = report.seconds(lambda: BatchRegressor().fit(X, y))
    quiet = {"verbose": 0, "allow_writing_files": False}
    models = {"ours": BatchRegressor(), "cat": catboost.CatBoostRegressor(**quiet), "light": peer()}
    times = report.turn_about({k: functools.partial(m.fit, X, y) for k, m in models.items()})
    cells = (first, *times.values(), times["ours"] / times["cat"])
    return [name, *(f"{cell:.2f}" for cell in cells)]


def growth() -> str:
    fits, sizes = {}, {}
    for rows in SIZES:
        X, y = jax.device_put(synthetic.synthetic(rows))
        arguments = (booster(np.asarray(y), 30), jax.random.key(0), X, y)
        program = jax.jit(jboost.BatchBooster.fit).lower(*arguments).compile()
        fits[rows], sizes[rows] = (
            functools.partial(program, *arguments),
            synthetic.peak_bytes(program),
        )
    times, (small, large) = report.turn_about(fits), SIZES
    lines = [[f"{rows:,}", f"{times[rows]:.2f}", f"{sizes[rows] / 2**20:.1f}"] for rows in SIZES]
    lines.append(
        ["ratio", f"{times[large] / times[small]:.1f}", f"{sizes[large] / sizes[small]:.1f}"]
    )
    return report.table(["Rows", "Seconds for 30 trees", "Memory (MiB)"], lines)


def main() -> None:
    arguments = report.arguments(__doc__).parse_args()
    report.publish(
        arguments.out,
        "batch_speed",
        f"{TREES} trees of {2**DEPTH} leaves, binning included and compilation apart:",
        report.table(
            ["Data", "Method", "Seconds", "Over LightGBM's", "Score"],
            [row for name in DATA for row in matched(arguments.data, name)],
        ),
        "Seconds for a fit with default settings:",
        report.table(
            [
                "Data",
                "`BatchRegressor()`, first call",
                "Compiled",
                "CatBoost",
                "LightGBM",
                "Compiled over CatBoost",
            ],
            [defaults(arguments.data, name) for name in DATA],
        ),
        growth(),
        report.machine(),
    )


if __name__ == "__main__":
    main()
