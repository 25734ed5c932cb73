"""Draws curves with a band over seeds."""

import itertools
from typing import Any

from jboost.simulate._labelled import Labelled

_MOST_CURVES_IN_LEGEND = 12


def plot_band(curves: Labelled, quantity: str, coverage: float, ax: Any) -> Any:
    """One curve against the round for each combination of the axes other than the seed."""
    band = curves.band("seed", coverage)
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plotting needs Matplotlib: pip install 'jboost[plot]'") from error
        ax = pyplot.subplots(layout="constrained")[1]

    rounds, others = curves.axes["round"], curves._without("seed", "round")
    count = 0
    for labels in itertools.product(*others.values()):
        chosen = dict(zip(others, labels, strict=True))
        mean, lower, upper = (part.select(chosen).values for part in band)
        names = [_describe(name, chosen[name]) for name in others if len(others[name]) > 1]
        (line,) = ax.plot(rounds, mean, label=", ".join(names) or None)
        ax.fill_between(rounds, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
        count += 1
    if (num_seeds := len(curves.axes["seed"])) > 1:
        quantity += f" (mean and middle {coverage:.0%} of {num_seeds} seeds)"
    ax.set(xlabel="Round", ylabel=quantity)
    if 1 < count <= _MOST_CURVES_IN_LEGEND:
        ax.legend()
    return ax


def _describe(name: str, label: Any) -> str:
    return f"{name} = {label:.3g}" if isinstance(label, float) else f"{name} = {label!s}"
