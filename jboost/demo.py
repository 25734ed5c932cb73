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
from jboost.run import Trace, run

__all__ = ["main"]

_COMPILERS = 4  # threads: compiling takes most of the demo's time
_WARM_UP = 16  # rows, which compile the programs that serve any number
_PIXEL_STEP = 4  # the photograph is thinned to every fourth row and column


class _Task(NamedTuple):
    title: str
    decision_set: sets.ConvexSet
    loss: losses.Loss
    contexts: np.ndarray
    targets: np.ndarray
    constant_loss: float  # the mean loss of the best constant action


class _Score(NamedTuple):
    loss: float  # over that of the best constant action
    rounds_per_second: float
    actions: np.ndarray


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
    tasks, sizes = [_photograph(), _digits()], [None, *options.num_learners]
    with ThreadPoolExecutor(_COMPILERS) as pool:
        jobs = [[pool.submit(_compile, task, size) for size in sizes] for task in tasks]

    print("Each row is predicted, then learnt. A loss of 1 is that of the best constant action.")
    scores = []
    for task, task_jobs in zip(tasks, jobs, strict=True):
        print(f"\n{task.title}\n{'':>24}{'mean loss':>14}{'rounds/s':>12}")
        scores.append([_measure(job.result(), task) for job in task_jobs])
        for size, score in zip(sizes, scores[-1], strict=True):
            print(f"{_label(size):>24}{score.loss:>14.3f}{score.rounds_per_second:>12,.0f}")
    _plot(tasks, scores, options.num_learners, options.plot)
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


def _photograph() -> _Task:
    """The context is a pixel's position, and the action is its colour."""
    from sklearn.datasets import load_sample_image

    image = load_sample_image("china.jpg")[::_PIXEL_STEP, ::_PIXEL_STEP] / 255
    positions = np.random.default_rng(0).permutation(np.argwhere(np.ones(image.shape[:2])))
    colours = image[tuple(positions.T)]
    title = f"Regression: the colours of {len(colours):,} pixels"
    cube = sets.Box(np.zeros(3), np.ones(3))
    return _Task(title, cube, losses.Squared(), positions, colours, colours.var(axis=0).sum())


def _digits() -> _Task:
    """The action spreads a stake over the ten digits, and what lies on a wrong one is lost."""
    from sklearn.datasets import load_digits

    images, digits = load_digits(return_X_y=True)
    costs = 1 - np.eye(10)[digits]
    title = f"Decisions on a simplex: bets on {len(images):,} digits"
    return _Task(title, sets.Simplex(10), losses.Linear(), images, costs, costs.mean(axis=0).min())


def _compile(task: _Task, size: int | None) -> Callable[[], Trace]:
    """A call that plays the task with a booster of this size, or with the learner alone."""
    booster = OnlineBooster(task.decision_set, task.loss, num_learners=size or 1)
    if size is None:
        booster = booster.replace(gamma=1.0)  # so the action played is the learner's own
    fresh = booster.init(jax.random.key(0), task.contexts[0])
    run(booster, fresh, task.contexts[:_WARM_UP], task.targets[:_WARM_UP])
    return lambda: run(booster, fresh, task.contexts, task.targets)[1]


def _measure(play: Callable[[], Trace], task: _Task) -> _Score:
    start = time.perf_counter()
    trace = play()
    rate = len(trace.losses) / (time.perf_counter() - start)
    return _Score(float(trace.losses.mean()) / task.constant_loss, rate, np.asarray(trace.actions))


def _label(size: int | None) -> str:
    return "one weak learner alone" if size is None else f"N = {size:,}"


def _plot(tasks: list[_Task], scores: list[list[_Score]], sizes: list[int], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5.6), layout="constrained")
    curves, pictures = figure.subfigures(2, height_ratios=[2, 1], squeeze=False).flat
    for axes, task, (alone, *boosted) in zip(curves.subplots(1, 2), tasks, scores, strict=True):
        axes.semilogx(sizes, [score.loss for score in boosted], "o-", label="boosted")
        axes.axhline(alone.loss, color="C1", linestyle="--", label=_label(None))
        axes.set(title=task.title, xlabel="number of weak learners, N")
        axes.set(ylabel="loss over the best constant's", ylim=(0, 1.15 * axes.get_ylim()[1]))
        axes.legend(loc="center right")

    pictures.suptitle("Each pixel as it was predicted, before its colour was shown")
    titles = [*map(_label, [None, *sizes]), "the photograph"]
    colours, positions = [score.actions for score in scores[0]], tasks[0].contexts
    panels = pictures.subplots(1, len(titles))
    for axes, title, pixels in zip(panels, titles, [*colours, tasks[0].targets], strict=True):
        image = np.zeros((*positions.max(axis=0) + 1, 3))
        image[tuple(positions.T)] = pixels
        axes.imshow(image)
        axes.set_title(title, fontsize="medium")
        axes.set_axis_off()
    figure.savefig(path, dpi=100)
