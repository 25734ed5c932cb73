"""Time per learner per round, beside Vowpal Wabbit's `--boosting` with as many linear learners."""

import functools
import tempfile
from pathlib import Path

import jax
import numpy as np
import vowpalwabbit

import jboost
from benchmarks._harness import data, report
from jboost import learners, losses, sets

DATA_SET = "electricity"
LEARNER_ROUNDS = 10_000_000  # rows × N in each timing


def write_rows(path: Path, contexts: np.ndarray, labels: np.ndarray) -> None:
    with open(path, "w", encoding="ascii") as file:
        for context, label in zip(contexts, labels, strict=True):
            features = " ".join(f"{index}:{value:.6g}" for index, value in enumerate(context))
            file.write(f"{label:.0f} | {features}\n")


def run_vowpal(*flags: str) -> None:
    """Its own C++ driver reads the file, so no row passes through Python."""
    vowpalwabbit.Workspace(arg_list=["--quiet", *flags]).finish()


def compare(contexts: np.ndarray, labels: np.ndarray, num_learners: int, folder: Path) -> list:
    write_rows(folder / "rows", contexts, labels)
    write_rows(folder / "none", contexts[:0], labels[:0])
    boosting = "--boosting", str(num_learners)
    rows = "-d", str(folder / "rows"), "--cache_file", str(folder / f"{num_learners}.cache")
    run_vowpal(*boosting, *rows, "-p", str(folder / "predictions"))  # also writes the cache
    predictions = {"Vowpal Wabbit": np.loadtxt(folder / "predictions")}
    calls = {
        "start": functools.partial(run_vowpal, *boosting, "-d", str(folder / "none")),
        "Vowpal Wabbit": functools.partial(run_vowpal, *boosting, *rows),
    }
    for loss, bound in ((losses.Squared(), 1.0), (losses.Logistic(), 5.0)):
        name = f"jboost, `{type(loss).__name__}`"
        booster = jboost.OnlineBooster(
            sets.Box(-bound, bound), loss, learners.Ridge(), num_learners
        )
        state = booster.init(jax.random.key(0), contexts[0])
        calls[name] = functools.partial(jboost.run, booster, state, contexts, labels)
        predictions[name] = np.asarray(calls[name]()[1].actions)

    seconds = report.turn_about(calls)
    seconds["Vowpal Wabbit"] -= seconds.pop("start")
    return [
        (
            f"{num_learners:,}",
            f"{len(labels):,}",
            name,
            f"{time / len(labels) / num_learners * 1e9:.1f}",
            f"{seconds['Vowpal Wabbit'] / time:.1f}",
            f"{data.error_rate(np.where(predictions[name] > 0, 1, -1), labels):.3f}",
        )
        for name, time in seconds.items()
    ]


def main() -> None:
    parser = report.arguments(__doc__)
    parser.add_argument("--num-learners", type=int, nargs="+", default=[100, 1000])
    options = parser.parse_args()
    contexts, classes = data.load(options.data, DATA_SET)
    labels = np.where(classes > 0, 1.0, -1.0)
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for num_learners in options.num_learners:
            rows = LEARNER_ROUNDS // num_learners
            table += compare(contexts[:rows], labels[:rows], num_learners, Path(folder))
    header = "N", "Rows", "Library", "ns per learner per round", "Speed-up", "Error rate"
    report.publish(
        options.out,
        "vowpal_boosting",
        report.table(header, table),
        f"{report.machine()} Vowpal Wabbit {vowpalwabbit.__version__}.",
    )


if __name__ == "__main__":
    main()
