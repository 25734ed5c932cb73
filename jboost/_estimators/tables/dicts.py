"""Reads the values of dicts, and remembers how each key writes them."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Collection, Hashable
from numbers import Integral
from typing import Any

from jboost._estimators.records import Record
from jboost._estimators.tables import text, text_columns, times, values
from jboost._estimators.tables.frame_rows import Dict, FrameRow
from jboost._estimators.tables.notation import Notation
from jboost._estimators.tables.text_columns import ADVICE, FEW, Census
from jboost._estimators.tables.times import Clock, Moment
from jboost._estimators.tables.values import CATEGORY, CODE, NUMBER, TIME, VECTOR

Name = tuple[Hashable, str, int]  # a key, the kind of its value, and a part of the value
Features = dict[Name, float]

_EXACT = 2**53  # a float holds the integers up to here
_MOST_KEYS = 1024  # of which anything is remembered
_NUMBERS = float, int
_FIGURES = re.compile(r"[\d.,eE+-]+")
_NO_CLOCK = Clock()


class DictReader(Record):
    """Turns a dict into named features. Each string is judged as it comes."""

    _: dataclasses.KW_ONLY
    notations: dict[Hashable, Notation] = dataclasses.field(default_factory=dict)
    clocks: dict[Hashable, Clock] = dataclasses.field(default_factory=dict)
    censuses: dict[Hashable, Census | None] = dataclasses.field(default_factory=dict)
    keeps_spelling: bool = False  # "1.10" and "NA" are also names, which tell arms apart
    verbatim: bool = False  # as in version 1: every string is a category, and there are no tokens
    literal: bool = False  # text and frames are read as in version 2

    def read(self, x: Dict, *, warn: bool = True) -> Features:
        """The features of the values in `x` that are not missing. It changes nothing.

        A row that is to be learnt needs no `warn`, since `note` gives its warnings.
        """
        if not hasattr(x, "items"):
            raise TypeError(f"x must be a dict of features, got {type(x).__name__}")
        features: Features = {}
        special = self._special_keys(x)
        for key, value in x.items():
            if key not in special and (
                value == value
                if isinstance(value, float)
                else isinstance(value, int) and -_EXACT < value < _EXACT
            ):
                features[key, NUMBER, 0] = float(value)  # the usual case
            elif key in special and self._is_declared(key, x):
                if value.strip() if isinstance(value, str) else values.is_present(value):
                    features.update(self._category(key, value))
            else:
                features.update(self._features(key, value, warn))
        return features

    def note(self, x: Dict) -> bool:
        """Learns how the keys write their values. Returns whether `x` should be read again."""
        special, is_affected = self._special_keys(x), False
        for key, value in x.items():
            if key in special and self._is_declared(key, x):
                _remember(self.notations, key, Notation(CATEGORY))
            elif key in special or not isinstance(value, _NUMBERS):
                is_affected |= self._note(key, value)
        return is_affected

    def _features(self, key: Hashable, value: Any, warn: bool) -> Features:
        is_text = isinstance(value, str)
        kind = CATEGORY if is_text else values.kind_of(value, key)
        if kind == VECTOR:
            entries = enumerate(values.entries(value, key).tolist())
            return {(key, VECTOR, part): entry for part, entry in entries if entry == entry}
        if kind in (None, TIME):
            return self._time(key, value, warn) if kind else {}
        if is_text and not self.verbatim and text.is_missing(value, self.literal):
            is_name = self.keeps_spelling and value.strip().isalpha()
            return self._category(key, value) if is_name else {}
        reading = None if is_text and self.verbatim else text.read(value, self.literal, key)
        if reading is None:
            return self._category(key, value)
        notation, found = self._interpret(key, value, reading, warn)
        if found is None:
            return self._category(key, value)
        if reading.kind == TIME:
            return self._time(key, found, warn)
        features: Features = {(key, NUMBER, 0): found}
        if self._is_code(value, found, notation):
            features[key, CODE, 0] = float(values.digest(str(value).strip()) >> 12)
        return features

    def _time(self, key: Hashable, value: Any, warn: bool) -> Features:
        clock, moment = self.clocks.get(key, _NO_CLOCK), Moment.of(value)
        if warn:
            self._warn(key, clock.doubt(moment))
        return _named(key, TIME, times.calendar(*clock.read(moment)))

    def _note(self, key: Hashable, value: Any) -> bool:
        is_text = isinstance(value, str)
        if is_text and (self.verbatim or text.is_missing(value, self.literal)):
            return False
        if not is_text and values.kind_of(value, key) == TIME:
            return self._note_time(key, value)
        found = None
        if reading := text.read(value, self.literal, key):
            notation, found = self._interpret(key, value, reading, warn=True)
            if is_text or reading.kind == getattr(self.notations.get(key), "kind", None):
                _remember(self.notations, key, notation)
            if found is not None and reading.kind == TIME:
                self._note_time(key, found)
        if is_text and found is None:
            self._count(key, value)
        return reading is not None

    def _note_time(self, key: Hashable, value: Any) -> bool:
        clock, doubt = self.clocks.get(key, _NO_CLOCK).after([Moment.of(value)])
        _remember(self.clocks, key, clock)
        self._warn(key, doubt)
        return bool(clock.has_zone)

    def _interpret(
        self, key: Hashable, value: Any, reading: text.Reading, warn: bool
    ) -> tuple[Notation, Any]:
        """The key's notation with this value, and the number or time that it then stands for."""
        before = self.notations.get(key)
        if before is None or before.kind != reading.kind:
            had_numbers = reading.kind == NUMBER and self._has_numbers(key)
            before = Notation.of_plain_numbers() if had_numbers else Notation(reading.kind)
        is_usual = reading.forms.issubset(before.forms) and reading.unit in ("", before.unit)
        notation = before if is_usual else before.refined([reading])
        found = notation.value(reading)
        if not warn or (is_usual and found is not None) or self._has_categories(key):
            return notation, found
        if found is None:
            self._warn(key, f"holds {reading.kind}, but {value!r} is read as a category. {ADVICE}")
        elif not (self.keeps_spelling and notation.has_versions):
            self._warn(key, notation.doubt(before, [(value, reading)]))
        return notation, found

    def _count(self, key: Hashable, string: str) -> None:
        census = self.censuses.get(key, {})
        if census is not None and not text_columns.is_counted(census, string):
            census, doubt = text_columns.counted(census, [string])
            _remember(self.censuses, key, census)
            self._warn(key, doubt)

    def _has_categories(self, key: Hashable) -> bool:
        """Whether the key holds ids or the like, of which a few look like numbers by chance."""
        census = self.censuses.get(key, {})
        return (
            census is None or sum(not is_measured for _, is_measured in census.values()) > FEW // 2
        )

    def _has_numbers(self, key: Hashable) -> bool:
        return False

    def _is_code(self, value: Any, number: float, notation: Notation) -> bool:
        """Whether a number is also used as a category."""
        if not isinstance(value, str):
            return self.keeps_spelling and isinstance(value, Integral) and abs(number) >= _EXACT
        string = value.strip()
        if text.may_be_code(string) or notation.has_versions:
            return True
        return self.keeps_spelling and string != repr(number) and bool(_FIGURES.fullmatch(string))

    def _special_keys(self, x: Dict) -> Collection[Hashable]:
        """The keys under which a number may not be what it seems."""
        if type(x) is FrameRow and x.header.categorical:
            return x.header.categorical.union(self.notations)
        return self.notations

    def _is_declared(self, key: Hashable, x: Dict) -> bool:
        """Whether the key first came as a categorical column, so that any value is a category."""
        if notation := self.notations.get(key):
            return notation.kind == CATEGORY
        is_known = self.literal or self._has_numbers(key) or key in self.censuses
        return type(x) is FrameRow and key in x.header.categorical and not is_known

    def _category(self, key: Hashable, value: object) -> Features:
        if type(value) is str:
            return _text_category(key, value, self.verbatim)
        return _named(key, CATEGORY, values.encode(value, CATEGORY, self.verbatim))

    def _warn(self, key: Hashable, message: str | None) -> None:
        """Once for each key and kind of doubt. Predictions warn too, so this is not saved."""
        if message is None:
            return
        topic = key, re.sub(r"'.*'|\".*\"|[-+.\d]+", "", message)
        if topic not in self._told:
            _remember(self._told, topic, True)
            warnings.warn(f"feature {key!r} {message}", stacklevel=2)

    @functools.cached_property
    def _told(self) -> dict[Hashable, bool]:
        return {}


def _named(key: Hashable, kind: str, parts: tuple[float, ...]) -> Features:
    return {(key, kind, part): number for part, number in enumerate(parts)}


@functools.lru_cache(maxsize=4096, typed=True)
def _text_category(key: Hashable, string: str, verbatim: bool) -> Features:
    return _named(key, CATEGORY, values.encode(string, CATEGORY, verbatim))


def _remember(table: dict[Hashable, Any], key: Hashable, value: object) -> None:
    table.pop(key, None)  # so that the first is the one longest unused
    table[key] = value
    if len(table) > _MOST_KEYS:
        del table[next(iter(table))]
