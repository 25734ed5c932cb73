"""`simulate` against a Python loop over `run`, and on two cores against one."""

import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jboost
from benchmarks._harness import report, synthetic
from jboost import learners

SETTINGS = {"gamma": np.linspace(0.1, 1, 16), "learner.learning_rate": np.geomspace(0.01, 3, 16)}
ROUNDS = 5000
BOOSTER = synthetic.booster(learners.Ridge(), num_learners=16)


def simulate(devices=None) -> np.ndarray:
    stream = synthetic.synthetic(ROUNDS)
    result = jboost.simulate(BOOSTER, stream, settings=SETTINGS, devices=devices)
    return result.trace.losses.values.reshape(-1, ROUNDS)


def loop() -> np.ndarray:
    """The fastest plain loop: one compiled program, with the data and first state made once."""
    contexts, targets = jax.device_put(synthetic.synthetic(ROUNDS))
    state, run = BOOSTER.init(jax.random.key(0), contexts[0]), jax.jit(jboost.run)
    boosters = [
        BOOSTER.replace(gamma=gamma, learner=learners.Ridge(learning_rate))
        for gamma, learning_rate in itertools.product(*SETTINGS.values())
    ]
    return np.array([run(booster, state, contexts, targets)[1].losses for booster in boosters])


def hold_to_cores(count: int) -> None:
    """Gives a new process `count` CPU devices and as many cores, before its backend starts."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", count)


def on_all_devices() -> np.ndarray:
    return simulate(jax.devices() if jax.device_count() > 1 else None)


def worker(cores: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), hold_to_cores, (cores,))


def compare(calls: dict) -> list[tuple]:
    """Each call's time and results beside the first's."""
    losses = {name: call() for name, call in calls.items()}  # compiles them too
    seconds, first = report.turn_about(calls), next(iter(calls))
    return [
        (
            name,
            f"{seconds[name]:.2f}",
            f"{seconds[first] / seconds[name]:.2f}",
            f"{np.max(np.abs(losses[name].mean(axis=1) / losses[first].mean(axis=1) - 1)):.0e}",
        )
        for name in calls
    ]


def main() -> None:
    options = report.arguments(__doc__, data=False).parse_args()
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        raise SystemExit("this benchmark pins processes to cores: it needs Linux and two cores")
    header = "", "Seconds", "Speed-up", "Largest relative difference in a mean loss"
    with worker(1) as one, worker(2) as two:
        batched = {
            "A loop over `run`": lambda: one.submit(loop).result(),
            "`simulate`": lambda: one.submit(simulate).result(),
        }
        report.publish(
            options.out, "grid", report.table(header, compare(batched)), report.machine()
        )
        spread = {
            "One device on one core": lambda: one.submit(on_all_devices).result(),
            "Two cores, with nothing set": lambda: two.submit(simulate).result(),
            "Two devices on two cores": lambda: two.submit(on_all_devices).result(),
        }
        report.publish(
            options.out, "grid_devices", report.table(header, compare(spread)), report.machine()
        )


if __name__ == "__main__":
    main()
