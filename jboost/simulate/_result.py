"""What `simulate` returns, and regret."""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jboost._core import checks
from jboost._core.types import Node, PyTree, State
from jboost.run import traces
from jboost.simulate import _assembly, _convert, _merging
from jboost.simulate._assembly import Part
from jboost.simulate._labelled import Labelled
from jboost.simulate._mixture import Mixture
from jboost.simulate._plot import plot_curves

_WORK_FOR_A_SAVE = 4e7  # a few seconds


class Unsolved(NamedTuple):
    """How to find the best mixtures of some runs. It holds the user's code, so it is not saved."""

    solve: Callable[[], Part]
    work: Callable[[], float]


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
        records: What `record` returned, with each leaf labelled, or `None`. With `keep_trace` it
            has every row, and is also `trace.records`. Without, it has the rows of
            `cumulative_loss`. Runs whose records are shorter than others' are padded with NaN.
        mean_records: The mean of each leaf over all the rows that were not skipped.
        cumulative_records: The total of each leaf so far, as in `cumulative_loss`.
        settings: The call as plain data: every field of the `"algorithm"`, or of each of the
            `"algorithms"`, the values that were `"swept"`, the `"streams"` and the other arguments.
        versions: Those of jboost, JAX and jaxlib that made the result.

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
    records: PyTree = None
    mean_records: PyTree = None
    cumulative_records: PyTree = None
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    versions: dict[str, str] = dataclasses.field(default_factory=dict)
    _mixture: Mixture | Sequence[Unsolved] | None = None

    def __post_init__(self) -> None:
        if self.trace is not None and self.records is not None:
            vars(self)["trace"] = traces.with_records(self.trace, self.records)

    @property
    def finished(self) -> Labelled:
        """Whether each run was played to its end. An interrupt or a merge may leave some out."""
        missing = self.num_skipped.unfinished
        return Labelled(
            np.ones(self.num_skipped.shape, bool) if missing is None else ~missing, self.axes
        )

    def state(self, labels: dict[str, Any] | None = None, /, **more: Any) -> State:
        """One run's final state, for `predict` or `run`. An axis of one label may be left out."""
        if self.states is None:
            raise ValueError("no states were kept: pass keep_states=True to simulate")
        chosen = {name: only[0] for name, only in self.axes.items() if len(only) == 1}
        chosen |= {**(labels or {}), **more}
        if missing := [name for name in self.axes if name not in chosen]:
            raise ValueError(f"state needs a label for {', '.join(missing)}")
        if not self.finished.select(chosen).values.all():
            raise ValueError("the grid is unfinished, and this run has no state")
        state = jax.tree.map(lambda leaf: leaf.select(chosen).values, self.states)
        is_boxed = isinstance(state, np.ndarray) and state.dtype == object
        return jax.device_put(state.item() if is_boxed else state)

    def regret(self, comparator: Any = None, *, hull: bool = False) -> Labelled:
        """The cumulative loss less a comparator's, with the axes of `cumulative_loss`.

        Args:
            comparator: `None` for the best in hindsight, at each round, of the comparators given
                to `simulate`; the name of one of them; another `Simulation` of the same rounds;
                or a comparator's loss in every row, of shape (T,) or (streams, T).
            hull: Whether to measure against `best_mixture()` instead, as the paper does.
        """
        own = self.cumulative_loss
        if hull and comparator is not None:
            raise ValueError("hull=True mixes all the comparators, so comparator must be left out")
        if hull:
            return own - self.best_mixture().loss
        if isinstance(comparator, Simulation):
            return own - _within(comparator.cumulative_loss, own.axes)
        if comparator is not None and not isinstance(comparator, str | numbers.Real):
            return dataclasses.replace(own, values=own.values - self._accumulate(comparator))
        if comparator is None:
            return dataclasses.replace(own, values=own.values - self._rivals().values.min(axis=-2))
        return own - self._rivals().select(comparator=comparator)

    def best_mixture(self) -> Mixture:
        """Each run's best fixed convex combination of the comparators, at each recorded round.

        Its `weights` have the axes of `comparator_loss`, and its `loss` those of `cumulative_loss`.
        It is found at the first call, as by `jboost.best_mixture`. With `keep_trace=False`, runs
        whose rows depend on their actions, or that skipped a row, are played once more for it.
        """
        axes = self._rivals().axes
        if isinstance(self._mixture, Mixture):
            return self._mixture
        if self._mixture is None:
            raise ValueError(
                "this result holds no best mixture, and cannot find it: call best_mixture() on "
                "what simulate returns, outside jit and grad, and before you save it"
            )
        parts = [one.solve() for one in self._mixture]
        found = Mixture(**_assembly.label(parts, self.axes, axes["round"], axes["comparator"]))
        vars(self)["_mixture"] = found
        return found

    def plot_regret(
        self,
        comparator: Any = None,
        *,
        hull: bool = False,
        interval: bool = False,
        coverage: float = 0.9,
        ax: Any = None,
    ) -> Any:
        """Draws the mean `regret` of each setting and stream, in a `band` over the seeds.

        With `interval`, the shading is the confidence interval of the mean instead. Needs
        `jboost[plot]`. Returns the Matplotlib axes, which are new unless `ax` is given.
        """
        quantity = "Hull regret" if hull else "Regret"
        return plot_curves(self.regret(comparator, hull=hull), quantity, interval, coverage, ax)

    def merge(self, *others: "Simulation") -> "Simulation":
        """Joins results that differ only in their seeds, settings' values, algorithms or streams.

        Each axis gets all the labels. A combination that no result has is unfinished, and one that
        several have is taken from the first.
        """
        results = [self, *others]
        if not all(isinstance(one, Simulation) for one in results):
            raise TypeError("merge takes results of simulate, as in Simulation.merge(*results)")
        merged = _merging.merge([_fields_of(one) for one in results])
        if any(one._mixture is None for one in results):  # noqa: SLF001
            return Simulation(**merged)
        unsolved = [_as_unsolved(one, merged["axes"]) for one in results]
        return Simulation(**merged, _mixture=unsolved)

    def to_frame(self) -> Any:
        """A pandas data frame with one row for each run: its labels and its means.

        For curves, call `to_frame` on one array, such as `cumulative_loss` or `regret()`.
        """
        columns = {"mean_loss": self.mean_loss, "num_skipped": self.num_skipped}
        columns |= _renamed(self.mean_reports, "mean_", columns)
        columns |= _renamed(_named(self.mean_records), "mean_", columns)
        return _convert.to_frame({name: one.values for name, one in columns.items()}, self.axes)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of all but the states. Per-row arrays lie along `"row"`."""
        names = "mean_loss", "cumulative_loss", "comparator_loss", "num_skipped"
        totals = {name: getattr(self, name) for name in names}
        totals |= _renamed(self.mean_reports, "mean_", totals)
        totals |= _renamed(self.cumulative_reports, "cumulative_", totals)
        totals |= _renamed(_named(self.mean_records), "mean_", totals)
        totals |= _renamed(_named(self.cumulative_records), "cumulative_", totals)
        rows = {} if self.trace is None else self.trace._asdict()
        rows |= _renamed(self.reports, "", {*totals, *rows, *self.axes, "round", "row"})
        records = _renamed(_named(self.records), "", {*totals, *rows, *self.axes, "round", "row"})
        (totals if self.trace is None else rows).update(records)
        arrays = {
            name: it.to_xarray(name) for name, it in (totals | rows).items() if it is not None
        }
        return _convert.to_dataset(
            {name: it.rename(round="row") if name in rows else it for name, it in arrays.items()}
        )

    def __to_checkpoint__(self, encode: Callable[[PyTree], Node]) -> Node:
        """The states are saved without their labels, so that they are upgraded as any state is."""
        fields = self.__getstate__()
        if not isinstance(self.states, Labelled):
            fields["states"] = jax.tree.map(lambda leaf: leaf.values, self.states)
        return encode(fields)

    @classmethod
    def __from_checkpoint__(cls, fields: dict[str, PyTree]) -> "Simulation":
        def label(leaf: PyTree) -> Labelled:
            if isinstance(leaf, Labelled):
                return leaf
            return Labelled.restore(**vars(fields["num_skipped"]) | {"values": leaf})

        return cls(**fields | {"states": jax.tree.map(label, fields["states"])})

    def __getstate__(self) -> dict[str, PyTree]:
        """The best mixture cannot be found later, so it is found now if that is quick."""
        if _work_left(self) <= _WORK_FOR_A_SAVE:
            with contextlib.suppress(Exception):  # whoever asks for it is told why it is missing
                self.best_mixture()
        mixture = self._mixture if isinstance(self._mixture, Mixture) else None
        return _fields_of(self) | {"_mixture": mixture}

    def __setstate__(self, fields: dict[str, PyTree]) -> None:
        vars(self).update(vars(Simulation(**fields)))  # an old pickle lacks the newer fields

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(labels)}" for name, labels in self.axes.items())
        note = "" if self.finished.values.all() else "; unfinished"
        return f"Simulation({sizes}; {self.cumulative_loss.axes['round'][-1]:,} rounds{note})"

    def _rivals(self) -> Labelled:
        if self.comparator_loss is None:
            raise ValueError(
                "regret needs a comparator: pass comparators= to simulate, or give regret another "
                "Simulation or an array of losses"
            )
        return self.comparator_loss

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
    """Names for reports or records that hide none of the result's own."""
    return {
        prefix + ("reported_" if prefix + name in taken else "") + name: values
        for name, values in reports.items()
    }


def _named(records: PyTree) -> dict[str, Labelled]:
    leaves = jax.tree.leaves_with_path(records)
    return {
        jax.tree_util.keystr(at, simple=True, separator="_") or "records": leaf
        for at, leaf in leaves
    }


def _within(rival: Labelled, axes: dict[str, np.ndarray]) -> Labelled:
    """Another simulation's values, which may lack some of these axes but must have no others."""
    for name, labels in rival.axes.items():
        if name not in axes and len(labels) > 1:
            raise ValueError(f"comparator must have the same labels, but its {name} axis differs")
    return rival.select({name: row[0] for name, row in rival.axes.items() if name not in axes})


def _fields_of(result: Simulation) -> dict[str, PyTree]:
    """The public fields, with the records in one place only."""
    fields = {name: value for name, value in vars(result).items() if name != "_mixture"}
    if result.trace is not None:
        is_bandit = isinstance(result.trace, traces.BanditTrace)
        fields["trace"] = (traces.BanditTrace if is_bandit else traces.Trace)(*result.trace)
    return fields


def _work_left(result: Simulation) -> float:
    mixture = vars(result)["_mixture"]
    return 0 if isinstance(mixture, Mixture | None) else sum(one.work() for one in mixture)


def _as_unsolved(result: Simulation, within: dict[str, np.ndarray]) -> Unsolved:
    return Unsolved(
        lambda: _assembly.unlabelled(result.best_mixture()._asdict(), result.axes, within),
        functools.partial(_work_left, result),
    )
