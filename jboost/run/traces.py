"""What a run hands back about each row."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax

from jboost._core.stored import stored_as
from jboost._core.types import PyTree


@stored_as("jboost.Trace")
class Trace(NamedTuple):
    """What happened in each row of a run. Every field has one entry per row."""

    actions: jax.Array
    """The actions, each chosen before its target was seen."""
    losses: jax.Array
    """Their losses, unweighted. 0 in a skipped row."""
    skipped: jax.Array
    """Whether a bad target or weight left the state as it was."""

    @property
    def records(self) -> PyTree:
        """What `record` returned for each row, or `None`. Unpacking a trace leaves it out."""
        return None


@stored_as("jboost.BanditTrace")
class BanditTrace(NamedTuple):
    """What happened in each row of a bandit's run: a log for off-policy evaluation."""

    actions: jax.Array
    """The points played."""
    losses: jax.Array
    """Their costs, the only ones that the bandit saw. 0 in a skipped row."""
    skipped: jax.Array
    """Whether a bad cost, mask or weight left the state as it was."""
    arms: jax.Array
    """The arms played."""
    probabilities: jax.Array
    """The probability that each arm had of being played, shape (rows, arms)."""

    @property
    def records(self) -> PyTree:
        """What `record` returned for each row, or `None`. Unpacking a trace leaves it out."""
        return None


class _WithRecords:
    """Adds records to a trace's pytree, and not to the fields that it unpacks into."""

    records: PyTree = None
    _fields: tuple[str, ...]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, PyTree]], None]:
        names = *self._fields, "records"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def _unflatten(cls, _: None, children: Iterable[PyTree]) -> Self:
        *fields, records = children
        trace = cls(*fields)
        trace.records = records
        return trace

    def _replace(self, **changes: PyTree) -> Self:
        return self._unflatten(None, [*super()._replace(**changes), self.records])  # type: ignore[misc]


class RecordedTrace(_WithRecords, Trace):  # type: ignore[misc]
    """A `Trace` of a run that was given `record`."""


class RecordedBanditTrace(_WithRecords, BanditTrace):  # type: ignore[misc]
    """A `BanditTrace` of a run that was given `record`."""


def with_records(trace: Trace | BanditTrace, records: PyTree) -> Trace | BanditTrace:
    recorded = (RecordedTrace if isinstance(trace, Trace) else RecordedBanditTrace)(*trace)
    recorded.records = records
    return recorded
