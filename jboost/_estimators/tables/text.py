"""Reads the numbers and dates that files hold as text."""

import collections
import functools
import math
import re
import unicodedata
from collections.abc import Collection
from typing import Any, NamedTuple

from jboost._estimators.records import Record
from jboost._estimators.tables import dates
from jboost._estimators.tables.values import NUMBER, TIME

_MISSING = re.compile(
    r"[-–—?.*_]*|n[./]?[ad]\.?|-?nan|nat|null|none|nil|missing|<na>|\\n|\(blank\)"
    r"|#(?:n/a(?: n/a)?|na|nv|[\w/]+[!?]|#+)",  # a spreadsheet's errors
    re.IGNORECASE,
)
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "infinity": math.inf, "-inf": -math.inf}
_LONGEST = 64  # characters in a number or a date
_AMOUNT = re.compile(
    r"(?P<sign>[-+−–]?) ?(?P<currency>[A-Z]{0,2}[$€£¥₹₩₽]|USD|EUR|GBP|CHF|JPY)? ?(?P<inner>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,'’ ]*\d)?\.?)(?P<exponent>[eE][-+]?\d+)?(?P<last>-?)"
    r" ?(?P<unit>(?:[^\W\d_]|[%‰°$€£¥₹₩₽])[^\s\d]{0,11}[23]?)?"
)
_WITH_POINT = re.compile(r"(?:[1-9]\d{0,2}(?:,\d\d)*(?:[,'’ ]\d{3})+|\d*)(?:\.\d*)?")
_WITH_COMMA = re.compile(r"(?:[1-9]\d{0,2}(?:[.'’ ]\d{3})+|\d*)(?:,\d+)?")


class Reading(NamedTuple):
    """What a text means under each of two conventions, or `None` under one that it breaks."""

    kind: str
    first: Any  # with a decimal point, or with the month first
    second: Any  # with a decimal comma, or with the day first
    unit: str = ""
    is_doubtful: bool = False  # "4,250" and "01/02/2025" are; "4.250" is read as Python reads it


class Notation(Record):
    """How one column writes its numbers or dates, as far as its cells have shown."""

    kind: str
    unit: str = ""
    is_second: bool | None = None  # which convention
    was_doubted: bool = False  # whether the user has been told that this is still open

    def refined(self, readings: Collection[Reading]) -> "Notation":
        """Settles what is still open, by the majority."""
        readings = [reading for reading in readings if reading.kind == self.kind]
        units = collections.Counter(reading.unit for reading in readings if reading.unit)
        votes = sum((reading.first is None) - (reading.second is None) for reading in readings)
        is_second = votes > 0 if self.is_second is None and votes else self.is_second
        unit = self.unit or max(sorted(units), key=units.__getitem__, default="")
        return Notation(self.kind, unit, is_second, self.was_doubted)

    def value(self, reading: Reading | None) -> Any:
        """The number or the date, or `None` if the text is not one of this column's."""
        if reading is None or reading.kind != self.kind or reading.unit not in ("", self.unit):
            return None
        usual, other = reading[2:0:-1] if self.is_second else reading[1:3]
        return other if usual is None else usual

    def doubt(self, text: str) -> str | None:
        """What to tell the user if this text could be read in two ways."""
        reading = read(text)
        if self.is_second is not None or not reading or not reading.is_doubtful:
            return None
        if reading.kind == TIME:
            return (
                f"{text!r} is read with the month first; if the day is first, convert it to a date"
            )
        return f"{text!r} is read as {reading.first:g}; if that is wrong, convert it to a number"


def is_missing(text: str) -> bool:
    """Whether the text is blank, or one of the usual marks for a missing value."""
    return bool(_MISSING.fullmatch(text.strip()))


def may_be_code(text: str) -> bool:
    """Whether a number could as well be an id or a postcode."""
    return text.isascii() and text.strip().isdigit()


def read(text: str) -> Reading | None:
    """`None` if the text looks like no number and no date."""
    text = text.strip()
    return _read(text) if len(text) <= _LONGEST else None


@functools.lru_cache(maxsize=4096)
def _read(text: str) -> Reading | None:
    text = " ".join(unicodedata.normalize("NFKC", text).split())  # full-width digits, odd spaces
    number = _WORDS.get(text.lower(), dates.read_clock(text))
    if number is not None:
        return Reading(NUMBER, number, number)
    if pair := dates.read_date(text):
        return Reading(TIME, *pair, is_doubtful=all(pair) and pair[0] != pair[1])
    is_debit = text.startswith("(") and text.endswith(")")  # as accountants write
    match = _AMOUNT.fullmatch(text[1:-1] if is_debit else text.removeprefix("'"))
    if not match:
        return None
    is_negative = is_debit or match["sign"] not in "+" or match["inner"] or match["last"]

    def value(convention: re.Pattern[str], decimal: str) -> float | None:
        if not convention.fullmatch(match["digits"]):
            return None
        plain = re.sub(rf"[^\d{decimal}]", "", match["digits"]).replace(",", ".")
        return float("-" * bool(is_negative) + plain + (match["exponent"] or ""))

    first, second = value(_WITH_POINT, "."), value(_WITH_COMMA, ",")
    if first is None and second is None:
        return None
    unit = (match["currency"] or "") + (match["unit"] or "").lower()
    return Reading(NUMBER, first, second, unit, None not in (first, second) and "," in text)
