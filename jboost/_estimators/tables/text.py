"""Reads one cell of text as a number or a date, and notes the form in which it is written.

Estimators saved in version 2 keep a more `literal` reading, in which "K" is a unit like any other,
a zone has no name, and "unknown" is a word.
"""

import functools
import math
import numbers
import re
import unicodedata
from typing import Any, NamedTuple

from jboost._estimators.tables import dates, values
from jboost._estimators.tables.values import NUMBER, TIME

SCALES = {
    **dict.fromkeys(("k", "thousand"), 1e3),
    **dict.fromkeys(("m", "mn", "mio", "million"), 1e6),
    **dict.fromkeys(("b", "bn", "billion"), 1e9),
    **dict.fromkeys(("t", "tn", "trillion"), 1e12),
}

_MISSING = re.compile(
    r"[-–—?.*_]*|n[./]?[ad]\.?|-?nan|nat|null|none|nil|missing|<na>|\\n|\(blank\)"
    r"|#(?:n/a(?: n/a)?|na|nv|[\w/]+[!?]|#+)",  # a spreadsheet's errors
    re.IGNORECASE,
)
_UNKNOWN = re.compile(
    r"unknown|undefined|unavailable|no data|not (?:available|applicable|known|recorded)",
    re.IGNORECASE,
)
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "infinity": math.inf, "-inf": -math.inf}
_LONGEST = 64  # characters in a number or a date
_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽]|USD|EUR|GBP|CHF|JPY"
_AMOUNT = re.compile(
    rf"(?P<sign>[-+−–]?) ?(?P<currency>{_CURRENCY})? ?(?P<inner>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,'’ ]*\d)?\.?)(?P<exponent>[eE][-+]?\d+)?(?P<last>-?)"
    r"(?P<space> ?)(?P<unit>(?:[^\W\d_]|[%‰°$€£¥₹₩₽])[^\s\d]{0,11}[23]?)?"
)
_WITH_POINT = re.compile(r"(?:[1-9]\d{0,2}(?:,\d\d)*(?:[,'’ ]\d{3})+|\d*)(?:\.\d*)?")
_WITH_COMMA = re.compile(r"(?:[1-9]\d{0,2}(?:[.'’ ]\d{3})+|\d*)(?:,\d+)?")
_DECIMAL = re.compile(r"-?\d+\.?\d*")
_POWER = re.compile(r"\d[⁰¹²³⁴-⁹]")  # normalised, "10³" would be 103
# The forms that the text alone shows. `notation` says what they mean together.
_FORMS = {
    "whole": r"[^\d.,:]*\d{1,3}[^\d.,:]*",
    "tenths": r"\d+\.[1-9]",
    "padded tenths": r"\d+\.[1-9]0",
    "no version": r"-.*|.*\.(?:0\d|\d{3}).*",
    "milli": r".*\d ?m[^\W\d]{1,2}",
    "mega": r".*\d ?M[^\W\d]{1,2}",
    "short clock": r"\d+:\d\d",
    "over a day": r"(?:2[5-9]|[3-9]\d):\d\d",
    "long clock": r"\d+:\d\d:[\d.,]+",
    "ends like a first day": r"\d\d[-./](?:0\d|1[0-2])[-./]0[1-9](?: .*)?",
    "ends like a last day": r"\d\d[-./](?:0\d|1[0-2])[-./](?:2[89]|3[01])(?: .*)?",
    "CST": r".*[ \d]CST",
}
_PATTERNS = {form: re.compile(pattern) for form, pattern in _FORMS.items()}
# What `read` cannot read, though it is hardly a category.
_MEASURED = re.compile(
    r".*\d:\d\d.*|\d{4}-\d\d-\d\d[ T].*"  # anything with a time of day
    r"|\d{4}[- ]?(?:[QWH]\d+|\d{4}T\d+Z?)|[QH]\d[- /]\d+"  # quarters, weeks and compact times
    r"|(?:\d{1,2}\W+)?(?:\w+ )?[^\W\d]{3,}\W+(?:\w+ )?(?:19|20)\d\d"  # a month's name and a year
    r"|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*\W+\d\d?|\d\d?-[^\W\d]{3}"
    r"|[<>≤≥~≈]=? ?\W?\d.*"  # a bound
    r"|\W?[\d.,]+ ?(?:\+|(?:[-–/⁄±]|to|(?:out )?of) ?\W?[\d.,]+\D*| \d/\d+)"  # ranges, fractions
    r"|P?T?(?:[\d.]+ ?(?:[dhmswy][a-z]{0,6}|ft|in|lbs?|oz|['\"]),? ?T?){1,4}\d*"  # "1h 30m"
    r"|[\[(] ?-?[\d.]+[, ].*"  # a list that was written to a file
    r"|\W{0,2}[\d.,]+ ?[^\W\d]{0,3}\.?(?: [^\W\d]+| ?[/%$€£]\D*)"  # a unit of two words
    r"|[^\W\d]{1,6}\.? \d+[.,][\d.,]+|(?:rs|kr|about|approx)\.? ?\d+",  # a word before the number
    re.IGNORECASE,
)


class Reading(NamedTuple):
    """What a cell means under each of two conventions, or `None` under one that it breaks."""

    kind: str
    first: Any  # with a decimal point, or with the month first
    second: Any  # with a decimal comma, or with the day first
    unit: str = ""
    scale: float = 1.0  # of a suffix such as "K"
    forms: frozenset[str] = frozenset()


@functools.lru_cache(maxsize=4096)
def is_missing(text: str, literal: bool = False) -> bool:
    """Whether the text is blank, or one of the usual marks for a missing value."""
    text = text.strip()
    return bool(_MISSING.fullmatch(text) or (not literal and _UNKNOWN.fullmatch(text)))


def may_be_code(text: str) -> bool:
    """Whether a number could as well be an id or a postcode."""
    return text.isascii() and text.strip().isdigit()


def looks_measured(text: str) -> bool:
    """Whether a person would take the text for a quantity or a time."""
    return bool(read(text) or _MEASURED.fullmatch(text.strip()[:_LONGEST]))


def read(cell: Any, literal: bool = False, name: object = None) -> Reading | None:
    """`None` if the cell, text or not, is no number and no date."""
    if isinstance(cell, str):
        cell = cell.strip()
        return _read_text(cell, literal) if len(cell) <= _LONGEST else None
    kind = values.kind_of(cell, name)
    if kind != NUMBER:
        return Reading(TIME, cell, cell) if kind == TIME else None
    (number,) = values.encode(cell, NUMBER)
    forms = _bare_forms(number) if isinstance(cell, numbers.Real) else ()
    return Reading(NUMBER, number, number, forms=frozenset(forms))


@functools.lru_cache(maxsize=4096)
def _read_text(original: str, literal: bool) -> Reading | None:
    text = " ".join(unicodedata.normalize("NFKC", original).split())  # full-width digits, spaces
    if _DECIMAL.fullmatch(text):  # the usual case, which is no date
        reading = _read_amount(text, literal)
    elif (number := _WORDS.get(text.lower(), dates.read_clock(text))) is not None:
        reading = Reading(NUMBER, number, number)
    elif pair := dates.read_date(text) or (not literal and dates.read_zoned_date(text)):
        reading = Reading(TIME, *pair)
    else:
        reading = _read_amount(text, literal)
    if reading is None or (not literal and _POWER.search(original)):
        return None
    forms = {*reading.forms, *_convention_forms(reading, text)}
    if not literal:
        forms.update(form for form, pattern in _PATTERNS.items() if pattern.fullmatch(text))
    return reading._replace(forms=frozenset(forms))


def _read_amount(text: str, literal: bool) -> Reading | None:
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
    currency, suffix = match["currency"] or "", match["unit"] or ""
    unit, scale = currency + suffix.lower(), SCALES.get(suffix.lower(), 1.0)
    if literal:
        return Reading(NUMBER, first, second, unit)
    # "12 K", "12m" and "12B" may be kelvins, metres and bytes.
    is_plain_scale = suffix in ("k", "K", "M") and not match["space"]
    if scale != 1 and (currency or is_plain_scale or len(suffix) > 1):
        unit, forms = currency, ["scaled"]
    elif suffix and not re.fullmatch(_CURRENCY, suffix):
        forms = ["unit", "scale or unit"] if scale != 1 else ["unit"]
    else:
        forms = ["money"] if unit else _bare_forms(first or second or 0)
    return Reading(
        NUMBER, first, second, unit, scale, frozenset(forms + ["money"] * bool(currency))
    )


def _bare_forms(number: float) -> list[str]:
    """Zero is the same in any unit."""
    return ["bare"] * bool(number) + ["bare above 1"] * (abs(number) > 1)


def _convention_forms(reading: Reading, text: str) -> list[str]:
    if reading.first == reading.second:
        return []
    if reading.first is None or reading.second is None:
        return ["second only" if reading.first is None else "first only"]
    return ["day or month" if reading.kind == TIME else "comma" if "," in text else "point"]
