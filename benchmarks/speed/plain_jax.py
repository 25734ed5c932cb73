"""`Ridge`, `MLP` and `Stumps` beside the same learners written by hand in JAX for one case."""

import functools

import jax
import numpy as np

import jboost
from benchmarks._harness import by_hand, report
from jboost import learners, losses, sets
from jboost._kernels.programs import Program

NUM_LEARNERS, ROWS, WIDTH = 1000, 4000, 8
PAIRS = {"Ridge": by_hand.ridge, "MLP": by_hand.mlp, "Stumps": by_hand.stumps}


def main() -> None:
    options, rows = report.arguments(__doc__, data=False).parse_args(), []
    contexts = np.random.default_rng(0).normal(size=(ROWS, WIDTH)).astype("f")
    targets = np.tanh(contexts[:, 0] + contexts[:, 1])
    stream = jax.device_put((np.c_[contexts, np.ones(ROWS, "f")], targets))
    for name, theirs in PAIRS.items():
        interval, learner = sets.Box(-by_hand.RADIUS, by_hand.RADIUS), getattr(learners, name)()
        booster = jboost.OnlineBooster(interval, losses.Squared(), learner, NUM_LEARNERS)
        state = booster.init(jax.random.key(0), contexts[0])
        plain = by_hand.program(theirs, NUM_LEARNERS, WIDTH + 1)
        calls = {
            "ours": functools.partial(jboost.run, booster, state, contexts, targets),
            "jit": functools.partial(jax.jit(plain), *stream),
            "kernel": functools.partial(Program(plain), *stream),
        }
        actions = calls["ours"]()[1].actions, calls["jit"](), calls["kernel"]()
        errors = [np.mean((np.asarray(a) - targets)[ROWS // 2 :] ** 2) for a in actions[:2]]
        times = report.turn_about(calls)
        nanoseconds = [1e9 * times[key] / ROWS / NUM_LEARNERS for key in calls]
        ratio = nanoseconds[0] / min(nanoseconds[1:])
        cells = *(f"{x:.1f}" for x in nanoseconds), f"{ratio:.2f}", f"{errors[0] / errors[1]:.2f}"
        rows.append((f"`{name}`", *cells))
    header = "Learner", "jboost, ns", "By hand, ns", "By hand as one kernel, ns"
    table = report.table((*header, "Time over the faster", "Error over theirs"), rows)
    note = f"For each learner and row, at N = {NUM_LEARNERS:,}. {report.machine()}"
    report.publish(options.out, "plain_jax", table, note)


if __name__ == "__main__":
    main()
