"""Boosts the default learner on two real data sets, and prints and plots the loss against N."""

import argparse
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jboost import losses, sets
from jboost.online import OnlineBooster
from jboost.run import run

__all__ = ["main"]

_COMPILERS = 4  # threads: compiling takes most of the demo's time


class _Stream(NamedTuple):
    title: str
    contexts: np.ndarray
    targets: np.ndarray


class _Result(NamedTuple):
    loss: float  # over that of the best constant action
    rounds_per_second: float


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs the demo. `arguments` are those of the command line; `--help` lists them."""
    options = _parse(arguments)
    try:
        import matplotlib  # noqa: F401
        import sklearn  # noqa: F401
    except ImportError as error:
        raise SystemExit(f"the demo needs {error.name}: pip install 'jboost[demo]'") from None

    device = jax.devices()[0]
    print(f"Device: {device.platform} ({device.device_kind}). Compiling ...", flush=True)
    streams, sizes = _data_sets(), [None, *options.num_learners]
    with ThreadPoolExecutor(_COMPILERS) as pool:
        jobs = [[pool.submit(_compile, stream, size) for size in sizes] for stream in streams]

    print("Each row is predicted, then learnt. A loss of 1 is that of the best constant.")
    results = {}
    for stream, stream_jobs in zip(streams, jobs, strict=True):
        print(f"\n{stream.title}\n{'':>24}{'squared loss':>14}{'rounds/s':>12}")
        results[stream.title] = [_measure(job.result(), stream) for job in stream_jobs]
        for size, result in zip(sizes, results[stream.title], strict=True):
            label = "one weak learner alone" if size is None else f"N = {size:,}"
            print(f"{label:>24}{result.loss:>14.3f}{result.rounds_per_second:>12,.0f}", flush=True)
    _plot(results, options.num_learners, options.plot)
    print(f"\nSaved {options.plot}")


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m jboost", description=__doc__)
    parser.add_argument(
        "--plot", type=Path, default=Path("jboost-demo.png"), help="where to save the plot"
    )
    parser.add_argument(
        "--num-learners", type=int, nargs="+", default=[10, 100, 1000], help="the values of N"
    )
    options = parser.parse_args(arguments)
    if min(options.num_learners) < 1:
        parser.error("--num-learners must be at least 1")
    if not options.plot.parent.is_dir():
        parser.error(f"--plot must be in a folder that exists, got {options.plot}")
    if options.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        parser.error(f"--plot must end in .png, .pdf or .svg, got {options.plot}")
    options.num_learners = sorted(set(options.num_learners))
    return options


def _data_sets() -> list[_Stream]:
    from sklearn import datasets

    patients, progression = datasets.load_diabetes(return_X_y=True, scaled=False)
    images, digits = datasets.load_digits(return_X_y=True)
    return [
        _Stream(f"Diabetes: progression of {len(patients)} patients", patients, progression),
        _Stream(f"Digits: 10 classes of {len(images):,} images", images, np.eye(10)[digits]),
    ]


def _compile(stream: _Stream, size: int | None) -> Callable[[], jax.Array]:
    """A call that gives each round's loss for a booster of this size, or for the learner alone."""
    box = sets.Box(stream.targets.min(axis=0), stream.targets.max(axis=0))
    booster = OnlineBooster(box, losses.Squared(), num_learners=size or 1)
    if size is None:
        booster = booster.replace(gamma=1.0)  # so the action played is the learner's own
    arguments = booster, jax.random.key(0), stream.contexts, stream.targets
    program = jax.jit(_round_losses).lower(*arguments).compile()
    return lambda: program(*arguments)


def _round_losses(
    booster: OnlineBooster, key: jax.Array, contexts: jax.Array, targets: jax.Array
) -> jax.Array:
    return run(booster, booster.init(key, contexts[0]), contexts, targets)[1].losses


def _measure(call: Callable[[], jax.Array], stream: _Stream) -> _Result:
    start = time.perf_counter()
    suffered = np.asarray(call())
    seconds = time.perf_counter() - start
    return _Result(suffered.mean() / stream.targets.var(axis=0).sum(), len(suffered) / seconds)


def _plot(results: dict[str, list[_Result]], sizes: list[int], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    figure.suptitle("Online boosting: the loss against the number of weak learners")
    for index, (title, (alone, *boosted)) in enumerate(results.items(), start=1):
        axes = figure.add_subplot(1, len(results), index)
        axes.semilogx(sizes, [result.loss for result in boosted], "o-", label="boosted")
        axes.axhline(alone.loss, color="C1", linestyle="--", label="one weak learner alone")
        axes.set(title=title, xlabel="weak learners N", ylim=(0, 1.1 * max(alone.loss, 1)))
        axes.set_ylabel("squared loss over the best constant's")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=120)
