"""Turns an estimator's dicts into contexts and tokens."""

import functools
import math
from collections.abc import Callable, Hashable

import numpy as np

from jboost._core.features.origins import SAMPLE_SIZE, Origin
from jboost._estimators.tables import values
from jboost._estimators.tables.allotment import Allotment, Slot
from jboost._estimators.tables.contexts import NOWHERE
from jboost._estimators.tables.dicts import DictReader, Features
from jboost._estimators.tables.frame_rows import Dict, FrameRow, Header
from jboost._estimators.tables.values import CATEGORY, CODE, NUMBER, WIDTHS

_PATIENCE = 1000  # rows for which an absent key keeps its slot from a new one
_MOST_TOKENS = 1024  # in a row
_NARROW = 64  # sparse columns: so few all get slots, and more are taken for a bag of words
_UNSHOWN = (NOWHERE,) * WIDTHS[CATEGORY]


class Slots(Allotment, DictReader):
    """Gives each feature a place while it keeps coming. An empty place is a missing value.

    A sparse column leaves its zeros out, and a dict of the same row may do so or not. So for such
    a column zero and absent are one thing, which is shown as it was when it was first learnt.
    """

    has_sparse: bool = False

    def read(self, x: Dict, *, warn: bool = True) -> Features:
        features = super().read(x, warn=warn)
        if type(x) is FrameRow and x.header.sparse:
            for key in self._shown_zeros(x.header):
                if key not in x:
                    features[key, NUMBER, 0] = 0.0
        return features

    def note(self, x: Dict) -> bool:
        if type(x) is FrameRow and (sparse := x.header.sparse) and not self.literal:
            self.has_sparse = True
            for (key, kind, _), slot in self.taken.items():
                if key in sparse and kind == NUMBER and not slot.is_sparse:
                    slot.has_zero |= len(sparse) <= _NARROW and slot.rows == 1
                    slot.is_sparse = True
        return super().note(x)

    def context(self, features: Features) -> np.ndarray:
        context, taken = _blank(self.size).copy(), self.taken
        for name, value in features.items():
            if slot := taken.get(name):
                origin = slot.origin.value  # `Origin.measure`, without the cost of a call
                context[slot.index] = value - (value if origin is None else origin)
        for name, slot in taken.items() if self.has_sparse else ():
            if slot.is_sparse and not features.get(name):
                context[slot.index] = slot.origin.measure(0.0) if slot.has_zero else math.nan
        return context

    def see(self, features: Features) -> None:
        """Counts a row, and gives slots to its new features. Take its `context` first."""
        taken = self.taken
        rows = self.rows = self.rows + 1
        new = []
        for name, value in features.items():
            if slot := taken.get(name):
                slot.last_row = rows
                slot.rows += 1
                if len(slot.origin.sample) < SAMPLE_SIZE:
                    slot.origin.see(value)
                if not (value or slot.is_sparse):
                    slot.has_zero = True
            elif name[1] != CODE:
                new.append(name)
        if new and len(taken) == self.size and not self._leavers():
            self.overflowed = True  # as in most rows of a bag of words
        elif new:
            new.sort(key=repr)  # a dict's order must not matter
            self._seat((name, _first_slot(features[name], rows)) for name in new)

    def tokens(self, features: Features) -> list[tuple[int, ...]]:
        """The categories, and the words: keys of numbers that seldom come or that find no slot."""
        if self.verbatim:
            return []
        tokens, taken = [], self.taken
        is_full, seldom = len(taken) == self.size, self.rows / 4 - 2
        for name, value in features.items():
            key, kind, part = name
            if kind == NUMBER:
                slot = taken.get(name)
                if value and (slot.rows < seldom if slot else is_full or seldom > 0):
                    tokens.append((_key(key) * (1 if value > 0 else -1), *_UNSHOWN))
            elif kind == CODE:
                tokens.append((_key(key, value), *_UNSHOWN))
            elif kind == CATEGORY and not part:
                names = [(key, kind, part) for part in range(WIDTHS[kind])]
                places = [slot.index if (slot := taken.get(n)) else NOWHERE for n in names]
                tokens.append((_key(key, *[features[n] for n in names]), *places))
        return sorted(tokens)[:_MOST_TOKENS]

    def steady(self, rows: int) -> Callable[[Features], bool]:
        """A test for rows of numbers that, for so many rows more, change nothing but counts."""
        least = 0 if self.verbatim else (self.rows + rows) / 4 - 2  # or it may become a word
        origins = {
            name: slot.origin
            for name, slot in self.taken.items()
            if name[1] == NUMBER and slot.rows >= least and slot.origin.value is not None
        }
        settled = {name for name, origin in origins.items() if origin.settled}
        repeats = {name: origin.sample[-1] for name, origin in origins.items()}
        return lambda features: (
            settled.issuperset(features)
            or all(
                name in settled or repeats.get(name) == value for name, value in features.items()
            )
        )

    def _shown_zeros(self, header: Header) -> list[Hashable]:
        """The sparse columns whose zeros are features of a row."""
        if self.literal:
            return [] if header.is_all_sparse else list(header.sparse)
        if len(header.sparse) > _NARROW:
            zeros = (name for name, slot in self.taken.items() if slot.has_zero)
            return [key for key, kind, _ in zeros if kind == NUMBER and key in header.sparse]
        slots = {key: self.taken.get((key, NUMBER, 0)) for key in header.sparse}
        return [key for key, slot in slots.items() if not slot or slot.has_zero]

    def _has_numbers(self, key: Hashable) -> bool:
        return (key, NUMBER, 0) in self.taken

    def _leavers(self) -> list[Hashable]:
        last = self.rows - _PATIENCE
        return [name for name, slot in self.taken.items() if slot.last_row < last]


@functools.lru_cache(maxsize=8)
def _blank(size: int) -> np.ndarray:
    """To be copied, which is quicker than `np.full`."""
    return np.full(size, math.nan)


def _first_slot(value: float, row: int) -> Slot:
    slot = Slot(NOWHERE, Origin(), row, has_zero=not value)
    slot.origin.see(value)
    return slot


@functools.lru_cache(maxsize=4096, typed=True)
def _key(key: Hashable, *identity: float) -> int:
    return values.digest(f"{key} {identity}") >> 1 | 1
