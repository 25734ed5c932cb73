"""Turns a request and a candidate into a row, in which each value of a category is a flag.

The estimators show a category by its mean target. That would not do for a bandit, which must know
how little it has tried a value, and what each arm costs in each kind of request.
"""

import collections
import dataclasses
import heapq
import math
from collections.abc import Collection, Hashable, Iterable

import numpy as np

from jboost._core.features.origins import Origin
from jboost._estimators.records import Record
from jboost._estimators.tables.slots import Features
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


class Use(Record):
    """A count of requests that fades."""

    count: float = 0.0
    last_request: int = 0

    def at(self, request: int) -> float:
        return self.count * math.exp((self.last_request - request) / _MEMORY)

    def claim(self, request: int) -> float:
        """The count, but lower after an absence, so that a retired arm soon gives up its place."""
        return min(self.at(request), _MEMORY / (request - self.last_request + 1))


class Place(Record):
    """Where a column is in the row."""

    index: int
    origin: Origin
    use: Use


class Places(Record):
    """Gives the places in a row to the columns that come most often."""

    size: int
    taken: dict[Column, Place] = dataclasses.field(default_factory=dict)
    waiting: dict[Column, Use] = dataclasses.field(default_factory=dict)
    requests: int = 0
    overflowed: bool = False

    def rows(self, candidates: Collection[Cells]) -> np.ndarray:
        """An absent number is missing, and an absent flag is 0."""
        rows = np.full((len(candidates), self.size), math.nan)
        rows[:, [place.index for column, place in self.taken.items() if column[2] == FLAG]] = 0
        for row, cells in zip(rows, candidates, strict=True):
            for column, value in cells.items():
                if place := self.taken.get(column):
                    row[place.index] = value if column[2] == FLAG else place.origin.measure(value)
        return rows

    def see(self, parts: Collection[Cells]) -> np.ndarray:
        """Counts one request. Returns which places have passed to another column."""
        self.requests += 1
        columns = {column for cells in parts for column in cells}
        for column in columns & self.taken.keys():
            self._count(self.taken[column].use)
        # Numbers first, since flags may be without end. A dict's order must not matter.
        new = sorted(columns - self.taken.keys(), key=lambda c: (c[2] == FLAG, repr(c)))
        passed_on = self._place(new)
        for cells in parts:
            for column, value in cells.items():
                if column[2] != FLAG and (place := self.taken.get(column)):
                    place.origin.see(value)
        return passed_on

    def _count(self, use: Use) -> Use:
        use.count, use.last_request = use.at(self.requests) + 1, self.requests
        return use

    def _place(self, columns: Iterable[Column]) -> np.ndarray:
        passed_on = np.zeros(self.size, bool)
        rarest: list[tuple[float, int, Column]] = []
        for column in columns:
            use = self._count(self.waiting.pop(column, Use()))
            index = len(self.taken)
            if index == self.size:
                rarest = rarest or self._by_use()
                # The margin keeps columns that are about as common from trading places.
                if use.count <= 2 * rarest[0][0] + 2:
                    self._wait(column, use)
                    continue
                index = self.taken.pop(heapq.heappop(rarest)[2]).index
                passed_on[index] = True
            self.taken[column] = Place(index, Origin(), use)
        return passed_on

    def _by_use(self) -> list[tuple[float, int, Column]]:
        return sorted((p.use.claim(self.requests), p.index, c) for c, p in self.taken.items())

    def _wait(self, column: Column, use: Use) -> None:
        self.overflowed |= use.count > _COMMON
        self.waiting[column] = use
        if len(self.waiting) > _MOST_WAITING:
            del self.waiting[next(iter(self.waiting))]  # the one longest absent
