"""Turns dicts whose keys come and go into contexts of one size."""

import math
from collections.abc import Hashable, Mapping

import numpy as np

from jboost._estimators import values
from jboost._estimators.records import Record
from jboost._features.origins import Origin

Name = tuple[Hashable, str, int]  # a key, the kind of its value, and a part of the value
Features = dict[Name, float]

_PATIENCE = 1000  # rows for which an absent key keeps its slot from a new one


def read(x: Mapping[Hashable, object]) -> Features:
    """The features of the values in `x` that are not missing."""
    if not hasattr(x, "items"):
        raise TypeError(f"x must be a dict of features, got {type(x).__name__}")
    features = {}
    for key, value in x.items():
        if type(value) is float and value == value:  # the usual case, without the slow checks
            features[key, values.NUMBER, 0] = value
        elif kind := values.kind_of(value, key):
            for part, number in enumerate(values.encode(value, kind)):
                features[key, kind, part] = number
    return features


class Slot(Record):
    """A feature's place in the context."""

    index: int
    origin: Origin
    last_row: int


class Slots(Record):
    """Gives each feature a place while it keeps coming. An empty place is a missing value."""

    size: int
    taken: dict[Name, Slot]
    rows: int = 0
    overflowed: bool = False

    def context(self, features: Features) -> np.ndarray:
        context = np.full(self.size, math.nan)
        for name, value in features.items():
            if slot := self.taken.get(name):
                context[slot.index] = slot.origin.measure(value)
        return context

    def context_then_see(self, features: Features) -> np.ndarray:
        """A new feature is missing in its first row, as it was when that row was predicted."""
        context = self.context(features)
        self.rows += 1
        new = []
        for name, value in features.items():
            if slot := self.taken.get(name):
                slot.last_row = self.rows
                slot.origin.see(value)
            else:
                new.append(name)
        if new:
            self._place(sorted(new, key=repr), features)  # a dict's order must not matter
        return context

    def _place(self, names: list[Name], features: Features) -> None:
        stale = [name for name, slot in self.taken.items() if self.rows - slot.last_row > _PATIENCE]
        for name in names:
            if len(self.taken) < self.size:
                index = len(self.taken)
            elif stale:
                index = self.taken.pop(stale.pop()).index
            else:
                self.overflowed = True
                return
            self.taken[name] = Slot(index, Origin(), self.rows)
            self.taken[name].origin.see(features[name])
