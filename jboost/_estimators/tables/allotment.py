"""Gives features that come and go their places in a context of one size."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

from jboost._core.features.origins import Origin
from jboost._estimators.records import Record

_LEAST_ROOM = 64


class Slot(Record):
    """A feature's place in the context, and how it has been used."""

    index: int
    origin: Origin
    last_row: int
    rows: float = 1  # in which it came
    has_zero: bool = False  # whether it has come with the value 0
    is_sparse: bool = False  # whether it has come in a sparse column, where absent means 0


class Allotment(Record):
    """Free slots go to the first comers. A subclass says who gives way once there are none."""

    size: int
    taken: dict[Any, Slot]
    rows: int = 0
    overflowed: bool = False

    def _seat(self, newcomers: Iterable[tuple[Hashable, Slot]]) -> list[int]:
        """Gives slots to those that get one. Returns the indices that pass to another feature."""
        passed_on, leavers = [], []  # type: ignore[var-annotated]
        for name, slot in newcomers:
            if len(self.taken) < self.size:
                slot.index = len(self.taken)
            elif (leavers := leavers or self._leavers()) and self._outranks(slot, leavers[-1]):
                slot.index = self.taken.pop(leavers.pop()).index
                passed_on.append(slot.index)
            else:
                self._turn_away(name, slot)
                continue
            self.taken[name] = slot
        return passed_on

    def _leavers(self) -> list[Hashable]:
        """The features that may have to give way, the first to go last."""
        raise NotImplementedError

    def _outranks(self, newcomer: Slot, leaver: Hashable) -> bool:
        return True

    def _turn_away(self, name: Hashable, slot: Slot) -> None:
        self.overflowed = True


def room_for(features: int) -> int:
    """The default size: twice the first row's features, rounded up so that sizes share code."""
    return _LEAST_ROOM * max(math.ceil(2 * features / _LEAST_ROOM), 1)
