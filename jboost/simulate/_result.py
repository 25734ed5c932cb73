"""What `simulate` returns, and regret."""

import dataclasses
import numbers
from collections.abc import Callable, Container
from typing import Any

import jax
import numpy as np

from jboost._core import checks
from jboost._core.types import Node, PyTree, State
from jboost.simulate import _convert
from jboost.simulate._labelled import Labelled
from jboost.simulate._plot import plot_band


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The results of `simulate`. Every array starts with the axes seed, each setting, and stream.

    Attributes:
        axes: Those axes' names and labels.
        mean_loss: Each run's mean loss over the rows that were not skipped.
        cumulative_loss: The total loss so far, along a further axis `"round"` whose labels count
            the rows played.
        comparator_loss: The same for each comparator, along `"comparator"` and `"round"`. `None`
            if there were none.
        num_skipped: How many rows of each run were skipped.
        trace: `run`'s trace with each field labelled, or `None` unless `keep_trace`.
        states: The final states with each leaf labelled, or `None` unless `keep_states`. If the
            runs' states differ in shape, it is one labelled array of whole states.
        reports: What an environment reported in each row, by name. Empty unless `keep_trace`.
        mean_reports: The mean of each over the rows that were not skipped.
        cumulative_reports: The total of each so far, as in `cumulative_loss`.

    `jboost.save(path, result)` writes it to a file, and `jboost.load(path)` reads it back.
    """

    axes: dict[str, np.ndarray]
    mean_loss: Labelled
    cumulative_loss: Labelled
    comparator_loss: Labelled | None
    num_skipped: Labelled
    trace: PyTree
    states: State
    reports: dict[str, Labelled] = dataclasses.field(default_factory=dict)
    mean_reports: dict[str, Labelled] = dataclasses.field(default_factory=dict)
    cumulative_reports: dict[str, Labelled] = dataclasses.field(default_factory=dict)

    def state(self, labels: dict[str, Any] | None = None, /, **more: Any) -> State:
        """One run's final state, for `predict` or `run`. An axis of one label may be left out."""
        if self.states is None:
            raise ValueError("no states were kept: pass keep_states=True to simulate")
        chosen = {name: only[0] for name, only in self.axes.items() if len(only) == 1}
        chosen |= {**(labels or {}), **more}
        if missing := [name for name in self.axes if name not in chosen]:
            raise ValueError(f"state needs a label for {', '.join(missing)}")
        state = jax.tree.map(lambda leaf: leaf.select(chosen).values, self.states)
        is_boxed = isinstance(state, np.ndarray) and state.dtype == object
        return jax.device_put(state.item() if is_boxed else state)

    def regret(self, comparator: Any = None) -> Labelled:
        """The cumulative loss less a comparator's, with the axes of `cumulative_loss`.

        Args:
            comparator: `None` for the best in hindsight, at each round, of the comparators given
                to `simulate`; the name of one of them; another `Simulation` of the same rounds;
                or a comparator's loss in every row, of shape (T,) or (streams, T).
        """
        own = self.cumulative_loss
        if isinstance(comparator, Simulation):
            rival = _aligned(comparator.cumulative_loss, own.axes)
        elif comparator is not None and not isinstance(comparator, str | numbers.Real):
            rival = self._accumulate(comparator)
        elif self.comparator_loss is None:
            raise ValueError(
                "regret needs a comparator: pass comparators= to simulate, or give regret another "
                "Simulation or an array of losses"
            )
        elif comparator is None:
            rival = self.comparator_loss.values.min(axis=-2)
        else:
            rival = self.comparator_loss.select(comparator=comparator).values
        return Labelled(own.values - rival, own.axes)

    def plot_regret(self, comparator: Any = None, *, coverage: float = 0.9, ax: Any = None) -> Any:
        """Draws the mean `regret` of each setting and stream, in a band over the seeds.

        Needs `jboost[plot]`. Returns the Matplotlib axes, which are new unless `ax` is given.
        """
        return plot_band(self.regret(comparator), "Regret", coverage, ax)

    def to_frame(self) -> Any:
        """A pandas data frame with one row for each run: its labels, mean loss and mean reports.

        For curves, call `to_frame` on one array, such as `cumulative_loss` or `regret()`.
        """
        columns = {"mean_loss": self.mean_loss, "num_skipped": self.num_skipped}
        columns |= _renamed(self.mean_reports, "mean_", columns)
        return _convert.to_frame({name: one.values for name, one in columns.items()}, self.axes)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of all but the states. Per-row arrays lie along `"row"`."""
        names = "mean_loss", "cumulative_loss", "comparator_loss", "num_skipped"
        totals = {name: getattr(self, name) for name in names}
        totals |= _renamed(self.mean_reports, "mean_", totals)
        totals |= _renamed(self.cumulative_reports, "cumulative_", totals)
        rows = {} if self.trace is None else self.trace._asdict()
        rows |= _renamed(self.reports, "", {*totals, *rows, *self.axes, "round", "row"})
        arrays = {
            name: it.to_xarray(name) for name, it in (totals | rows).items() if it is not None
        }
        return _convert.to_dataset(
            {name: it.rename(round="row") if name in rows else it for name, it in arrays.items()}
        )

    def __to_checkpoint__(self, encode: Callable[[PyTree], Node]) -> Node:
        """The states are saved without their labels, so that they are upgraded as any state is."""
        if isinstance(self.states, Labelled):
            return encode(vars(self))
        return encode(vars(self) | {"states": jax.tree.map(lambda leaf: leaf.values, self.states)})

    @classmethod
    def __from_checkpoint__(cls, fields: dict[str, PyTree]) -> "Simulation":
        def label(leaf: PyTree) -> Labelled:
            if isinstance(leaf, Labelled):
                return leaf
            return Labelled.restore(**vars(fields["num_skipped"]) | {"values": leaf})

        return cls(**fields | {"states": jax.tree.map(label, fields["states"])})

    def __setstate__(self, fields: dict[str, PyTree]) -> None:
        vars(self).update(vars(Simulation(**fields)))  # an old pickle lacks the newer fields

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(labels)}" for name, labels in self.axes.items())
        return f"Simulation({sizes}; {self.cumulative_loss.axes['round'][-1]:,} rounds)"

    def _accumulate(self, losses: Any) -> np.ndarray:
        losses = checks.real("comparator", losses, scalar=False)
        rounds = self.cumulative_loss.axes["round"]
        shapes = (int(rounds[-1]),), (len(self.axes["stream"]), int(rounds[-1]))
        if np.shape(losses) not in shapes:
            raise ValueError(
                f"comparator must have one loss per row, shape {shapes[0]} or {shapes[1]}, "
                f"got {np.shape(losses)}"
            )
        return losses.cumsum(axis=-1)[..., rounds - 1]


def _renamed(
    reports: dict[str, Labelled], prefix: str, taken: Container[str]
) -> dict[str, Labelled]:
    """Names for an environment's reports that hide none of the result's own."""
    return {
        prefix + ("reported_" if prefix + name in taken else "") + name: values
        for name, values in reports.items()
    }


def _aligned(rival: Labelled, axes: dict[str, np.ndarray]) -> np.ndarray:
    """Another simulation's values, laid out to broadcast over the settings that it lacks."""
    only = {name: row[0] for name, row in rival.axes.items() if name not in axes and len(row) == 1}
    rival = rival.select(only)
    for name, labels in rival.axes.items():
        if name not in axes or not np.array_equal(labels, axes[name]):
            raise ValueError(f"comparator must have the same labels, but its {name} axis differs")
    values = rival.values.transpose(
        [list(rival.axes).index(name) for name in axes if name in rival.axes]
    )
    return values.reshape([len(row) if name in rival.axes else 1 for name, row in axes.items()])
