"""Turns a request and a candidate into a row, in which each value of a category is a flag.

The estimators show a category by its mean target. That would not do for a bandit, which must know
how little it has tried a value, and what each arm costs in each kind of request.
"""

import collections
import dataclasses
import math
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from jboost._core.features.origins import Origin
from jboost._estimators.tables.allotment import Allotment, Slot
from jboost._estimators.tables.contexts import NOWHERE
from jboost._estimators.tables.dicts import Features
from jboost._estimators.tables.values import CATEGORY, CODE

FLAG = "flag"
Column = tuple[str, Hashable, str, Hashable]  # a side, a key, a kind, and a part or a flag's value
Cells = dict[Column, float]

_MEMORY = 200  # requests, over which a column's use is counted
_COMMON = 30  # uses in that time; leaving out such a column deserves a warning
_MOST_WAITING = 4096  # columns with no place whose use is counted


def cells_of(side: str, features: Features) -> Cells:
    """Joins the hashed parts of each category into the name of one flag."""
    cells: Cells = {}
    digests = collections.defaultdict(list)
    for (key, kind, part), value in features.items():
        if kind in (CATEGORY, CODE):
            digests[key].append(value)
        else:
            cells[side, key, kind, part] = value
    return cells | {(side, key, FLAG, tuple(parts)): 1.0 for key, parts in digests.items()}


class Places(Allotment):
    """Gives the slots to the columns that come most often. A slot's count of `rows` fades."""

    waiting: dict[Column, Slot] = dataclasses.field(default_factory=dict)

    def contexts(self, candidates: Collection[Cells]) -> np.ndarray:
        """An absent number is missing, and an absent flag is 0."""
        rows = np.full((len(candidates), self.size), math.nan)
        rows[:, [slot.index for column, slot in self.taken.items() if column[2] == FLAG]] = 0
        for row, cells in zip(rows, candidates, strict=True):
            for column, value in cells.items():
                if slot := self.taken.get(column):
                    row[slot.index] = value if column[2] == FLAG else slot.origin.measure(value)
        return rows

    def see(self, parts: Collection[Cells]) -> np.ndarray:
        """Counts one request. Returns which places have passed to another column."""
        self.rows += 1
        columns = {column for cells in parts for column in cells}
        for column in columns & self.taken.keys():
            self._count(self.taken[column])
        # Numbers first, since flags may be without end. A dict's order must not matter.
        new = sorted(columns - self.taken.keys(), key=lambda c: (c[2] == FLAG, repr(c)))
        passed_on = self._seat(
            (column, self._count(self.waiting.pop(column, Slot(NOWHERE, Origin(), 0, 0.0))))
            for column in new
        )
        for cells in parts:
            for column, value in cells.items():
                if column[2] != FLAG and (slot := self.taken.get(column)):
                    slot.origin.see(value)
        return np.isin(np.arange(self.size), passed_on)

    def _count(self, slot: Slot) -> Slot:
        slot.rows, slot.last_row = self._faded(slot) + 1, self.rows
        return slot

    def _faded(self, slot: Slot) -> float:
        return slot.rows * math.exp((slot.last_row - self.rows) / _MEMORY)

    def _claim(self, slot: Slot) -> float:
        """The count, but lower after an absence, so that a retired arm soon gives up its place."""
        return min(self._faded(slot), _MEMORY / (self.rows - slot.last_row + 1))

    def _leavers(self) -> list[Hashable]:
        claims = {column: (self._claim(slot), slot.index) for column, slot in self.taken.items()}
        return sorted(claims, key=claims.__getitem__, reverse=True)

    def _outranks(self, newcomer: Slot, leaver: Hashable) -> bool:
        """The margin keeps columns that are about as common from trading places."""
        return newcomer.rows > 2 * self._claim(self.taken[leaver]) + 2

    def _turn_away(self, name: Any, slot: Slot) -> None:
        self.overflowed |= slot.rows > _COMMON
        self.waiting[name] = slot
        if len(self.waiting) > _MOST_WAITING:
            del self.waiting[next(iter(self.waiting))]  # the one longest absent
