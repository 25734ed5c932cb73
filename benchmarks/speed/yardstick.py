"""The tree learners beside a plain C loop: learning a stream, and predicting many rows."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jboost
from benchmarks._harness import data, report, synthetic
from benchmarks.speed.scaling import load_yardstick
from jboost import learners, losses, sets

NUM_LEARNERS = 1000
SYNTHETIC_ROWS = 20_000
LEARNERS = {
    "`RandomTrees(depth=6)`": learners.RandomTrees(depth=6),
    "`AdaptiveTrees()`": learners.AdaptiveTrees(),
    "`AdaptiveTrees(replays=0)`": learners.AdaptiveTrees(replays=0),
    "`AdaptiveTrees(depth=7, replays=0)`": learners.AdaptiveTrees(depth=7, replays=0),
}


def beside_c(call: Callable[[], Any], work: int, repeats: int, yardstick: Any) -> list[str]:
    """Nanoseconds for each unit of work, the C loop's at N = 1,000, and their ratio."""
    turns = [(report.seconds(call), yardstick.nanoseconds(NUM_LEARNERS, 1)) for _ in range(repeats)]
    seconds, theirs = map(min, zip(*turns, strict=True))
    ours = seconds / work * 1e9
    return [f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}"]


def measure(options: argparse.Namespace, contexts: np.ndarray, targets: np.ndarray) -> list[list]:
    yardstick, rows = load_yardstick(options.yardstick), []
    box, stream = (
        sets.Box(targets.min(), targets.max()),
        (jnp.asarray(contexts), jnp.asarray(targets)),
    )
    cases = [(name, NUM_LEARNERS) for name in LEARNERS]
    for name, count in cases + [("`AdaptiveTrees()`", count) for count in options.larger]:
        booster = jboost.OnlineBooster(box, losses.Squared(), LEARNERS[name], count)
        run = functools.partial(
            jboost.run, booster, booster.init(jax.random.key(0), contexts[0]), *stream
        )
        is_small = count == NUM_LEARNERS
        state, trace = run() if is_small else (None, None)  # a large run dwarfs its compilation
        repeats = options.repeats if is_small else 1
        times = beside_c(run, len(targets) * count, repeats, yardstick)
        score = f"{data.regression_score(trace.actions, targets):.3f}" if is_small else ""
        rows.append([f"Learning with {name}", f"{count:,}", *times, score])
        if is_small and name == "`AdaptiveTrees()`":
            predict = functools.partial(booster.predict_batch, state, stream[0])
            prediction = beside_c(predict, len(targets) * count, repeats + 1, yardstick)
    return [*rows, ["`predict_batch` with `AdaptiveTrees()`", f"{NUM_LEARNERS:,}", *prediction, ""]]


def main() -> None:
    parser = report.arguments(__doc__, data=False)
    parser.add_argument(
        "--data", type=data.folder, help="for california in place of synthetic rows"
    )
    parser.add_argument("--yardstick", type=data.folder, help="a folder with another yardstick.py")
    parser.add_argument("--repeats", type=int, default=8)
    parser.add_argument("--larger", type=int, nargs="*", default=[10_000], help="more values of N")
    options = parser.parse_args()
    if options.data is None:
        name, stream = "synthetic rows", synthetic.synthetic(SYNTHETIC_ROWS)
    else:
        name, stream = "rows of california", data.load(options.data, "california")
    header = "Work", "N", "ns per tree and row", "Yardstick's", "Ratio", "Error over the variance"
    table = report.table(header, measure(options, *map(np.asarray, stream)))
    note = f"On {len(stream[1]):,} {name}. {report.machine()}"
    report.publish(options.out, "yardstick", table, note)


if __name__ == "__main__":
    main()
