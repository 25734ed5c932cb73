"""Turns dicts whose keys come and go into contexts of one size."""

import dataclasses
import math
import warnings
from collections.abc import Hashable, Mapping

import numpy as np

from jboost._core.features.origins import Origin
from jboost._estimators.records import Record
from jboost._estimators.tables import text, values
from jboost._estimators.tables.contexts import NOWHERE
from jboost._estimators.tables.values import CATEGORY, CODE, NUMBER, WIDTHS

Name = tuple[Hashable, str, int]  # a key, the kind of its value, and a part of the value
Features = dict[Name, float]

_PATIENCE = 1000  # rows for which an absent key keeps its slot from a new one
_LARGEST = 1e300
_MOST_TOKENS = 1024  # in a row
_UNSHOWN = (NOWHERE,) * WIDTHS[CATEGORY]


class Slot(Record):
    """A feature's place in the context."""

    index: int
    origin: Origin
    last_row: int
    rows: int = 1  # in which it came


class Slots(Record):
    """Gives each feature a place while it keeps coming. An empty place is a missing value."""

    size: int
    taken: dict[Name, Slot]
    rows: int = 0
    overflowed: bool = False
    notations: dict[Hashable, text.Notation] = dataclasses.field(default_factory=dict)
    verbatim: bool = False  # as in version 1: every string is a category, and there are no tokens

    def read(self, x: Mapping[Hashable, object]) -> Features:
        """The features of the values in `x` that are not missing. It changes nothing."""
        if not hasattr(x, "items"):
            raise TypeError(f"x must be a dict of features, got {type(x).__name__}")
        features: Features = {}
        for key, value in x.items():
            if type(value) in (float, int) and -_LARGEST < value < _LARGEST:  # type: ignore[operator]
                features[key, NUMBER, 0] = float(value)  # type: ignore[arg-type]  # the usual case
            elif isinstance(value, str) and not self.verbatim:
                self._add_text(features, key, value)
            else:
                self._add(features, key, value)
        return features

    def note(self, x: Mapping[Hashable, object]) -> bool:
        """Learns how each key writes numbers or dates as text. Returns whether any does."""
        found = False
        for key, value in x.items():
            if isinstance(value, str) and not self.verbatim and (reading := text.read(value)):
                notation, found = self._notation(key, reading), True
                self.notations.pop(key, None)  # so that the first is the one longest unused
                self.notations[key] = notation
                if len(self.notations) > self.size:
                    del self.notations[next(iter(self.notations))]
                if not notation.was_doubted and (doubt := notation.doubt(value)):
                    notation.was_doubted = True
                    warnings.warn(f"feature {key!r} is ambiguous: {doubt}.", stacklevel=2)
        return found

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
                slot.rows += 1
                slot.origin.see(value)
            elif name[1] != CODE:
                new.append(name)
        if new:
            self._place(sorted(new, key=repr), features)  # a dict's order must not matter
        return context

    def tokens(self, features: Features) -> list[tuple[int, ...]]:
        """The categories, and the words: keys of numbers that seldom come or that find no slot."""
        if self.verbatim:
            return []
        tokens, is_full, seldom = [], len(self.taken) == self.size, self.rows / 4 - 2
        for name, value in features.items():
            key, kind, part = name
            if kind == NUMBER:
                slot = self.taken.get(name)
                if value and (slot.rows < seldom if slot else is_full or seldom > 0):
                    tokens.append((_key(key) * (1 if value > 0 else -1), *_UNSHOWN))
            elif kind == CODE:
                tokens.append((_key(key, value), *_UNSHOWN))
            elif kind == CATEGORY and not part:
                names = [(key, kind, part) for part in range(WIDTHS[kind])]
                places = [slot.index if (slot := self.taken.get(n)) else NOWHERE for n in names]
                tokens.append((_key(key, *(features[n] for n in names)), *places))
        return sorted(tokens)[:_MOST_TOKENS]

    def _add(self, features: Features, key: Hashable, value: object) -> None:
        if kind := values.kind_of(value, key):
            for part, number in enumerate(values.encode(value, kind, self.verbatim)):
                features[key, kind, part] = number

    def _add_text(self, features: Features, key: Hashable, string: str) -> None:
        if text.is_missing(string):
            return
        reading = text.read(string)
        value = self._notation(key, reading).value(reading) if reading else None
        self._add(features, key, string if value is None else value)
        if value is not None and text.may_be_code(string):
            features[key, CODE, 0] = float(values.digest(string.strip()) >> 12)

    def _notation(self, key: Hashable, reading: text.Reading) -> text.Notation:
        known = self.notations.get(key)
        if known is None or known.kind != reading.kind:
            known = text.Notation(reading.kind)
        return known.refined([reading])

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


def _key(key: Hashable, *identity: float) -> int:
    return values.digest(f"{key} {identity}") >> 1 | 1
