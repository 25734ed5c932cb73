"""How a column writes its numbers or dates, and when that admits two readings."""

import collections
import dataclasses
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from jboost._estimators.records import Record
from jboost._estimators.tables.text import SCALES, Reading
from jboost._estimators.tables.values import NUMBER


class Doubt(NamedTuple):
    """It arises once a column has shown all of `forms`, unless it has shown one of `unless`."""

    forms: tuple[str, ...]
    advice: str
    unless: tuple[str, ...] = ()


_ADVICE = "If that is wrong, convert it: to numbers, to dates, or to a categorical."
_SETTLED = "first only", "second only"
_AS_READ = "is read as {value:g}"
_DATE_ORDER = "is read with the {part} first"
_DOUBTS = (
    Doubt(("comma",), f"{_AS_READ}, though the comma may be a decimal one", _SETTLED),
    Doubt(("point", "whole"), f"{_AS_READ}, though the point may mark thousands", _SETTLED),
    Doubt(("point", "money"), f"{_AS_READ}, though the point may mark thousands", _SETTLED),
    Doubt(("second only", "late"), "has a decimal comma, but earlier points were read as decimal"),
    Doubt(("comma", *_SETTLED), f"{_AS_READ}, but other cells use both kinds of decimal mark"),
    Doubt(("point", *_SETTLED), f"{_AS_READ}, but other cells use both kinds of decimal mark"),
    Doubt(("day or month",), f"{_DATE_ORDER}, though the day may be first", _SETTLED),
    Doubt(("day or month", *_SETTLED), f"{_DATE_ORDER}, but other cells use both orders"),
    Doubt(
        ("ends like a last day", "ends like a first day"),
        "is read with the year last, though the year may be first",
    ),
    Doubt(("CST",), "is read as American Central time, though it may be China's"),
    Doubt(("bare", "unit"), f"has no unit beside cells that have one, and {_AS_READ}"),
    Doubt(("unit", "bare"), f"has a unit beside cells that have none, and {_AS_READ}"),
    Doubt(("scale or unit", "scaled"), f"{_AS_READ}, though its last letter may be a unit"),
    Doubt(("mega", "milli"), "is read in the same unit as the cells with a small m"),
    Doubt(("short clock", "long clock"), "is read as {clock}, beside cells that have three parts"),
    Doubt(("short clock", "bare"), "is read in seconds, and so are the plain numbers beside it"),
    Doubt(("long clock", "bare"), "is read in seconds, and so are the plain numbers beside it"),
    Doubt(
        ("padded tenths", "tenths"),
        "may be a number or a version, and is read as both a number and a category",
        ("no version",),
    ),
)


class Notation(Record):
    """What the cells of one column have shown so far. It is replaced, and never changed."""

    kind: str
    unit: str = ""
    is_second: bool | None = None  # which convention
    forms: tuple[str, ...] = ()  # in the order in which they came

    @classmethod
    def of_plain_numbers(cls) -> "Notation":
        """For a column whose earlier cells were not text."""
        return cls(NUMBER, forms=("bare",))

    @property
    def has_versions(self) -> bool:
        """Whether "1.1" and "1.10" may be different things."""
        return "padded tenths" in self.forms and _DOUBTS[-1] in self._doubts()

    def refined(self, readings: Collection[Reading]) -> "Notation":
        """Settles what is still open, by the majority."""
        readings = [reading for reading in readings if reading.kind == self.kind]
        new = {form for reading in readings for form in reading.forms}.difference(self.forms)
        units = [reading.unit for reading in readings if reading.unit and not self.unit]
        if not (new or units):
            return self
        votes = sum((reading.first is None) - (reading.second is None) for reading in readings)
        is_second = votes > 0 if self.is_second is None and votes else self.is_second
        if is_second and self.is_second is None and "point" in self.forms:
            new.add("late")
        # Of forms that come together, units and long clocks count as the earlier.
        forms = (*self.forms, *sorted(new, key=lambda form: (form.startswith("bare"), form)))
        counts = collections.Counter(u for u in units if not ("scaled" in forms and u in SCALES))
        unit = self.unit or max(sorted(counts), key=counts.__getitem__, default="")
        return dataclasses.replace(self, unit=unit, is_second=is_second, forms=forms)

    def value(self, reading: Reading | None) -> Any:
        """The number or the date, or `None` if the cell is not one of this column's."""
        if reading is None or reading.kind != self.kind:
            return None
        usual, other = reading[2:0:-1] if self.is_second else reading[1:3]
        value = other if usual is None else usual
        if self.kind != NUMBER:
            return value
        factor = self._factor(reading)
        return None if factor is None else factor * value

    def doubt(self, before: "Notation", cells: Iterable[tuple[Any, Reading]]) -> str | None:
        """What to tell the user, if the cells that led here from `before` raised a new doubt."""
        known = before._doubts()  # noqa: SLF001
        doubts = [doubt for doubt in self._doubts() if doubt not in known]
        examples = [(cell, reading) for cell, reading in cells if self.value(reading) is not None]
        # Best is a cell of the form that the advice speaks of. Failing that, it was an earlier one.
        for doubt in doubts:
            for cell, reading in examples:
                if doubt.forms[0] in reading.forms:
                    return self._advice(doubt, repr(cell), reading)
        for doubt in doubts[:1]:
            for cell, reading in examples:
                if reading.forms.intersection(doubt.forms):
                    return f"is ambiguous: {cell!r} is not written as earlier cells were. {_ADVICE}"
        return None

    def _advice(self, doubt: Doubt, cell: str, reading: Reading) -> str:
        clock = "minutes and seconds" if "over a day" in self.forms else "hours and minutes"
        part = "day" if self.is_second else "month"
        advice = doubt.advice.format(value=self.value(reading), clock=clock, part=part)
        return f"is ambiguous: {cell} {advice}. {_ADVICE}"

    def _doubts(self) -> list[Doubt]:
        forms = set(self.forms)
        return [d for d in _DOUBTS if forms.issuperset(d.forms) and forms.isdisjoint(d.unless)]

    def _factor(self, reading: Reading) -> float | None:
        """What brings a number to the column's unit, which is that of the form that came first."""
        forms = self.forms
        if reading.scale != 1 and "scaled" in forms:
            is_countable = self.unit in ("", *SCALES) or "money" in forms
            return (
                reading.scale if is_countable and reading.unit in ("", self.unit, *SCALES) else None
            )
        if reading.unit not in ("", self.unit):
            return None
        if self.unit == "%" and {"unit", "bare"} <= set(forms) and "bare above 1" not in forms:
            if forms.index("bare") < forms.index("unit"):
                return 0.01 if reading.unit else 1
            return 1 if reading.unit else 100
        if (
            "over a day" in forms and "long clock" in forms
        ):  # so the short clocks are minutes and seconds
            if forms.index("short clock") < forms.index("long clock"):
                return 60 if "long clock" in reading.forms else 1
            return 1 / 60 if "short clock" in reading.forms else 1
        return 1
