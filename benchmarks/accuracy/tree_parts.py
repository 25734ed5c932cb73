"""What each heuristic of `AdaptiveTrees` gains, and what mini-batch rounds cost in accuracy."""

import argparse
import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jboost
from benchmarks._harness import data, report
from jboost import learners, losses, sets

ROWS, WIDTH = 8000, 20  # every stream is cut or padded to this, so each variant compiles once
REAL = "california", "concrete", "airfoil", "abalone", "bike_hourly"


class Part(NamedTuple):
    """The settings or private constants that switch a heuristic off, and where to look for it."""

    changes: dict
    num_learners: int = 500
    batch_size: int = 1
    loss: losses.Loss = losses.Squared()


def _same(self, *evidence):
    return self


PARTS = {
    "Replays": Part({"replays": 0}),
    "Ridge term of a replay": Part({"steps._RIDGE": 0.0}),
    "Leaving old rows out under drift": Part({"steps._STILL": math.inf}),
    "Leaving old rows out under a kinked loss": Part(
        {"steps._STEADINESS": 0}, loss=losses.Pinball(0.9)
    ),
    "Damping of the first copies": Part({"steps._DAMPING": 0.0}, num_learners=40),
    "Shrinkage": Part({"shrinkage.Shrinkage.observe": _same}),
    "Shrinkage: doubt": Part({"shrinkage._DOUBT": 0.0}),
    "Shrinkage: benefit of the doubt": Part({"shrinkage._BENEFIT": 1.0}),
    "Adaptive rate": Part({"rate._EARLY_SPEED": 0.0, "rate._LATE_SPEED": 0.0}),
    "Rate: early speed": Part({"rate._EARLY_SPEED": 0.0}),
    "Rate: limit of the early speed": Part({"rate._HURRY_LIMIT": math.inf}),
    "Rate: pull towards 1": Part({"rate._PULL": 0.0}, batch_size=256),
    "Rate: largest move": Part({"rate._LARGEST_MOVE": math.inf}, batch_size=256),
    "Level: jumps": Part({"level._JUMP": math.inf}),
    "Level: trends": Part({"level._CHANCE_TREND": 1.0}),
    "Level: carryover": Part({"level._CHANCE_CORRELATION": math.inf}),
    "Search among candidates": Part({"candidates": 1}),
    "Prior rows in a split's gain": Part({"search._LEAF_PRIOR": 1e-3}),
    "Splits on two features": Part({"search._OBLIQUE_SHARE": 0.0}),
    "Search among stale rows": Part({"renewal._LEAST_SEARCHED": 2}, loss=losses.Pinball(0.9)),
    "Merits: floor": Part({"search._MERIT_FLOOR": 1e-6}),
    "Caution under a kinked loss": Part({"residuals._CAUTION": 0.0}, loss=losses.Pinball(0.9)),
    "Merits of features": Part({"search._MERIT_MEMORY": math.inf}),
    "Overshoot of new leaves": Part({"refit._OVERSHOOT": 0.0}),
    "Credit for new leaves' rows": Part({"refit._CREDITED": 0.0}),
    "Smoothing of new leaves": Part({"refit._PARENT_ROWS": 1e-6}),
}


def streams(folder: Path, seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Each stream's name, contexts, targets, and the targets that it is scored on."""
    rng, time = np.random.default_rng(seed), np.arange(3000)
    for name in REAL:
        contexts, targets = data.load(folder, name)
        order = (
            np.arange(len(targets)) if name in data.TIME_ORDERED else rng.permutation(len(targets))
        )
        contexts, targets = contexts[order[:ROWS]], targets[order[:ROWS]]
        yield name, np.pad(contexts, ((0, 0), (0, WIDTH - contexts.shape[1]))), targets, targets
    contexts, noise = rng.normal(size=(len(time), WIDTH)), rng.normal(size=len(time))
    signal = np.sin(2 * contexts[:, 0]) + contexts[:, 1] * contexts[:, 2] / 2
    still = signal + 0.3 * noise
    synthetic = {
        "noise": noise,
        "weak signal": 0.3 * signal + noise,
        "flips": signal * (-1) ** (time // 1000) + 0.3 * noise,
        "jumps": still + 100 * (time // 1000 % 2),
        "walk": signal + 0.3 * np.cumsum(noise),
        "trend": still + time / 20,
    }
    yield from ((name, contexts, targets, targets) for name, targets in synthetic.items())
    yield "outliers", contexts, np.where(time % 1000 == 300, 300, still), still


def errors(found: list, part: Part, changes: dict) -> np.ndarray:
    """The mean loss for each seed and stream, with some settings or constants changed."""
    learner = learners.AdaptiveTrees(**{key: v for key, v in changes.items() if "." not in key})
    score: Callable = jax.jit(jax.vmap(part.loss))

    def error(seed: int, contexts: np.ndarray, targets: np.ndarray, clean: np.ndarray) -> float:
        interval = sets.Box(targets.min(), targets.max())
        booster = jboost.OnlineBooster(interval, part.loss, learner, part.num_learners)
        state = booster.init(jax.random.key(seed), contexts[0])
        trace = jboost.run(booster, state, contexts, targets, batch_size=part.batch_size)[1]
        padded = (np.resize(column, ROWS) for column in (np.asarray(trace.actions), clean))
        return np.asarray(score(*padded))[max(data.WARM_UP, part.batch_size) : len(clean)].mean()

    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        for name in filter(lambda key: "." in key, changes):
            stack.enter_context(mock.patch(f"jboost.learners._adaptive.{name}", changes[name]))
        return np.array(
            [[error(seed, *rows) for _, *rows in one] for seed, one in enumerate(found)]
        )


def parts(options: argparse.Namespace) -> None:
    found = [list(streams(options.data, seed)) for seed in range(options.seeds)]
    names, wholes, rows = [stream[0] for stream in found[0]], {}, []
    for name, part in PARTS.items():
        if options.only and not any(word in name for word in options.only):
            continue
        part = part._replace(num_learners=options.num_learners or part.num_learners)
        setting = part.num_learners, part.batch_size, type(part.loss)
        if setting not in wholes:
            wholes[setting] = errors(found, part, {})
        logs = np.log(errors(found, part, part.changes) / wholes[setting])
        ratios, worst = np.exp(logs.mean(axis=0)), logs.mean(axis=0).argmax()
        spread = logs[:, worst].std(ddof=1) / np.sqrt(options.seeds)
        usual = {"N": 500, "B": 1, "loss": "Squared"}
        used = dict(zip(usual, (*setting[:2], setting[2].__name__), strict=True))
        label = name + "".join(f", {key} = {used[key]}" for key in used if used[key] != usual[key])
        rows.append(
            (
                label,
                f"{data.geometric_mean(ratios):.3f}",
                f"{ratios[worst]:.3f} ± {spread:.3f}",
                names[worst],
            )
        )
        print(*rows[-1], ratios.round(2), flush=True)
    table = report.table(("Switched off", "Mean ratio", "Worst ratio", "On"), rows)
    note = f"{len(names)} streams of at most {ROWS:,} rows. Seeds: {options.seeds}."
    report.publish(options.out, "tree_parts", table, note)


def batches(options: argparse.Namespace) -> None:
    rows = []
    for name in "california", "protein":
        contexts, targets = data.load(options.data, name)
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
    parser.add_argument("--only", nargs="+", help="words in the names of the heuristics to measure")
    parser.add_argument("--num-learners", type=int, help="for every heuristic, in place of its own")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    for part in options.parts:
        choices[part](options)


if __name__ == "__main__":
    main()
