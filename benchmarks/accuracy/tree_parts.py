"""What each heuristic of `AdaptiveTrees` gains, and what mini-batch rounds cost in accuracy."""

import argparse
import contextlib
import functools
import math
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jboost
from benchmarks._harness import data as _data
from benchmarks._harness import report
from jboost import learners, losses, sets
from jboost._kernels import loop, xla
from jboost.run import rounds

ROWS, WIDTH = 10_000, 20  # every stream is cut or padded to this, so each variant compiles once
REAL = "california", "concrete", "airfoil", "abalone", "bike_hourly"
# The private constants that switch each heuristic off.
PARTS = {
    "Replays": {"replays": 0},
    "Ridge term of a replay": {"steps._RIDGE": 0.0},
    "Leaving old rows out under drift": {"steps._STILL": math.inf},
    "Shrinkage": {"shrinkage.Shrinkage.observe": lambda self, *evidence: self},
    "Adaptive rate": {"rate._EARLY_SPEED": 0.0, "rate._LATE_SPEED": 0.0},
    "Damping of the first copies": {"steps._DAMPING": 0.0},
    "Level: jumps": {"level._JUMP": math.inf},
    "Level: trends": {"level._CHANCE_TREND": 1.0},
    "Level: carryover": {"level._CHANCE_CORRELATION": math.inf},
    "Search among candidates": {"candidates": 1},
    "Splits on two features": {"search._OBLIQUE_SHARE": 0.0},
    "Merits of features": {"search._MERIT_MEMORY": math.inf},
    "Overshoot of new leaves": {"refit._OVERSHOOT": 0.0},
    "Credit for new leaves' rows": {"refit._CREDITED": 0.0},
    "Smoothing of new leaves": {"refit._PARENT_ROWS": 1e-6},
}


def streams(data: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    found = {name: _data.load(data, name) for name in REAL}
    rng, time = np.random.default_rng(0), np.arange(4000)
    contexts, noise = rng.normal(size=(len(time), WIDTH)), rng.normal(size=len(time))
    signal = np.sin(2 * contexts[:, 0]) + contexts[:, 1] * contexts[:, 2] / 2
    synthetic = {
        "noise": noise,
        "flips": signal * (-1) ** (time // 1000) + 0.3 * noise,
        "jumps": signal + 0.3 * noise + 100 * (time // 1000 % 2),
        "walk": signal + 0.3 * np.cumsum(noise),
        "trend": signal + 0.3 * noise + time / 20,
    }
    return found | {name: (contexts, targets) for name, targets in synthetic.items()}


def errors(found: dict, changes: dict, num_learners: int, seeds: int) -> np.ndarray:
    """Each stream's mean squared error, with some settings or constants changed."""
    learner = learners.AdaptiveTrees(**{key: v for key, v in changes.items() if "." not in key})
    jax.clear_caches()
    run = xla.tuned_jit(
        lambda booster, state, rows, count: (
            rounds.play_rows(booster, state, rows, count=count)[1].losses
        )
    )
    results = []
    with contextlib.ExitStack() as stack:
        for name in filter(lambda key: "." in key, changes):
            stack.enter_context(mock.patch(f"jboost.learners._adaptive.{name}", changes[name]))
        for contexts, targets in found.values():
            contexts, targets = contexts[:ROWS], targets[:ROWS]
            booster = jboost.OnlineBooster(
                sets.Box(targets.min(), targets.max()), losses.Squared(), learner, num_learners
            )
            gap = ROWS - len(targets)
            rows = (
                np.pad(contexts, ((0, gap), (0, WIDTH - contexts.shape[1]))),
                np.pad(targets, (0, gap)),
                np.ones(ROWS),
            )
            starts = (booster.init(jax.random.key(seed), rows[0][0]) for seed in range(seeds))
            results.append(
                np.mean(
                    [
                        run(booster, start, loop.Row(*rows), len(targets))[
                            _data.WARM_UP : len(targets)
                        ]
                        for start in starts
                    ]
                )
            )
    return np.array(results)


def parts(options: argparse.Namespace) -> None:
    found = streams(options.data)
    measure = functools.partial(
        errors, found, num_learners=options.num_learners, seeds=options.seeds
    )
    whole, rows = measure({}), []
    for name, changes in PARTS.items():
        rows.append((name, *(f"{ratio:.2f}" for ratio in measure(changes) / whole)))
        print(*rows[-1], flush=True)
    note = f"N = {options.num_learners}, at most {ROWS:,} rows. Seeds: {options.seeds}."
    report.publish(options.out, "tree_parts", report.table(("Switched off", *found), rows), note)


def batches(options: argparse.Namespace) -> None:
    rows = []
    for name in "california", "protein":
        contexts, targets = _data.load(options.data, name)
        booster = jboost.OnlineBooster(
            sets.Box(targets.min(), targets.max()), losses.Squared(), num_learners=1000
        )

        def late_error(
            batch_size: int, seed: int, stream: tuple = (booster, contexts, targets)
        ) -> float:
            state = stream[0].init(jax.random.key(seed), stream[1][0])
            found = jboost.run(stream[0], state, *stream[1:], batch_size=batch_size)[1].losses
            return float(np.mean(found[len(found) // 2 :]) / np.var(stream[2]))

        one, many = (
            np.mean([late_error(size, seed) for seed in range(options.seeds)]) for size in (1, 256)
        )
        rows.append((name, f"{one:.4f}", f"{many:.4f}", f"{many / one:.3f}"))
    table = report.table(("The second half's error", "B = 1", "B = 256", "Ratio"), rows)
    report.publish(options.out, "mini_batches", table, f"N = 1,000. Seeds: {options.seeds}.")


def main() -> None:
    parser, choices = report.arguments(__doc__), {"parts": parts, "batches": batches}
    parser.add_argument("--parts", nargs="+", choices=choices, default=list(choices))
    parser.add_argument("--num-learners", type=int, default=128)
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    for part in options.parts:
        choices[part](options)


if __name__ == "__main__":
    main()
