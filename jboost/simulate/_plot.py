"""Draws curves with a band over seeds."""

import itertools
from typing import Any

from jboost.simulate._labelled import Labelled

_COLOURS = 10  # in Matplotlib's default cycle
_LINE_STYLES = ("-", "--")


def plot_curves(curves: Labelled, quantity: str, interval: bool, coverage: float, ax: Any) -> Any:
    """One curve against the round for each combination of the axes other than the seed."""
    band = (curves.interval if interval else curves.band)("seed", coverage)
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plotting needs Matplotlib: pip install 'jboost[plot]'") from error
        ax = pyplot.subplots(layout="constrained")[1]

    others = dict(band.mean.axes)
    rounds = others.pop("round")
    varied = [name for name, labels in others.items() if len(labels) > 1]
    combinations = list(itertools.product(*others.values()))
    for index, labels in enumerate(combinations):
        chosen = dict(zip(others, labels, strict=True))
        mean, lower, upper = (part.select(chosen).values for part in band)
        style = _LINE_STYLES[index // _COLOURS % len(_LINE_STYLES)]
        (line,) = ax.plot(rounds, mean, style, label=", ".join(_text(chosen[n]) for n in varied))
        ax.fill_between(rounds, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    if (num_seeds := len(curves.axes["seed"])) > 1:
        share = f"{100 * coverage:g}%"
        shading = f"{share} interval," if interval else f"middle {share} of"
        quantity += f"\n(mean and {shading} {num_seeds} seeds)"
    ax.set(xlabel="Round", ylabel=quantity)
    if 1 < len(combinations) <= _COLOURS * len(_LINE_STYLES):  # while each curve looks different
        legend = ax.legend(title=", ".join(varied), fontsize="small", title_fontsize="small")
        for text in legend.get_title(), *legend.get_texts():
            text.set_parse_math(False)  # a label may hold dollar signs
    return ax


def _text(label: Any) -> str:
    return f"{label:.3g}" if isinstance(label, float) else str(label)
