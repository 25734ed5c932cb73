"""Memory and time per learner from N = 1,000 to 100,000, beside the C yardstick at the same N."""

import functools
import importlib.util
from pathlib import Path
from types import ModuleType

import jax

import jboost
from benchmarks._harness import c_loop, data, report, synthetic
from jboost import learners


def load_yardstick(folder: Path | None) -> ModuleType:
    """The C loop in this folder, or the one in another."""
    if folder is None:
        return c_loop
    spec = importlib.util.spec_from_file_location("yardstick", folder / "yardstick.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def measure(yardstick: ModuleType, num_learners: int, rounds: int, repeats: int) -> tuple:
    contexts, targets = synthetic.synthetic(rounds)
    booster = synthetic.booster(learners.RandomTrees(depth=6), num_learners)
    state = booster.init(jax.random.key(0), contexts[0])
    program = jax.jit(jboost.run).lower(booster, state, contexts, targets).compile()
    call = functools.partial(program, booster, state, contexts, targets)

    yardstick.ROUNDS = rounds  # both sides play the same number of rounds from empty leaves
    turns = [
        (
            report.seconds(call) / rounds / num_learners * 1e9,
            yardstick.nanoseconds(num_learners, 1),
        )
        for _ in range(repeats)
    ]
    ours, theirs = map(min, zip(*turns, strict=True))
    peak = synthetic.peak_bytes(program) - contexts.nbytes - targets.nbytes
    return (
        f"{num_learners:,}",
        f"{rounds:,}",
        f"{sum(leaf.nbytes for leaf in jax.tree.leaves(state)) / num_learners:,.0f}",
        f"{peak / num_learners:,.0f}",
        f"{ours:.1f}",
        f"{theirs:.1f}",
        f"{ours / theirs:.2f}",
    )


def main() -> None:
    parser = report.arguments(__doc__, data=False)
    parser.add_argument("--yardstick", type=data.folder, help="a folder with another yardstick.py")
    parser.add_argument("--num-learners", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--learner-rounds", type=float, default=2e8, help="rounds × N in a timing")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    yardstick = load_yardstick(options.yardstick)
    most_rounds = yardstick.ROUNDS
    rows = [
        measure(yardstick, n, min(most_rounds, int(options.learner_rounds // n)), options.repeats)
        for n in options.num_learners
    ]
    header = (
        "N",
        "Rounds",
        "State, bytes per learner",
        "Peak, bytes per learner",
        "ns per learner per round",
        "Yardstick's",
        "Ratio",
    )
    report.publish(options.out, "scaling", report.table(header, rows), report.machine())


if __name__ == "__main__":
    main()
