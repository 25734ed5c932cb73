"""Decides whether a column of text holds numbers, dates or categories, and tells the user."""

import collections
import functools
import unicodedata
import warnings
from collections.abc import Iterable
from typing import Any

from jboost._estimators.tables import text, values
from jboost._estimators.tables.notation import Notation
from jboost._estimators.tables.values import CATEGORY, CODE, NUMBER, TIME, VECTOR

ADVICE = "Correct such cells, or convert the column: to numbers, to dates, or to a categorical."
FEW = 10  # distinct texts, which lose little as categories

_RESPELT = (
    "is ambiguous: {!r} is read as a category of its own, though it is spelt nearly as another. "
    "Spell each in one way, or convert the column to a categorical."
)
_MOSTLY = 0.9  # of the cells, or of the distinct ones: the rest are then taken for slips
_FEW_WORDS = 3  # so few words among many numbers stand for a missing one, however often they come
_CENSUS = 32  # distinct texts, which show well enough whether a column holds categories

# A column's first categories. From the digest of each in lower case and without a full stop, to
# the digest of its first spelling and whether it looks like a number or a date.
Census = dict[int, tuple[int, bool]]


def is_gap(cell: Any, name: object, literal: bool) -> bool:
    return (
        text.is_missing(cell, literal) if isinstance(cell, str) else not values.kind_of(cell, name)
    )


def first_kind(cells: list[Any], name: object, literal: bool) -> str | None:
    """The kind of a column that is met for the first time, or `None` if it is empty."""
    if any(not isinstance(c, str) and values.kind_of(c, name) == VECTOR for c in cells):
        return VECTOR
    counts = collections.Counter(cells)
    gaps = [cell for cell in counts if is_gap(cell, name, literal)]
    for gap in gaps:
        del counts[gap]
    readings = {cell: reading for cell in counts if (reading := text.read(cell, literal))}
    if not readings:
        return CATEGORY if counts else None
    kind = max(
        (NUMBER, TIME), key=lambda k: sum(counts[c] for c in readings if readings[c].kind == k)
    )
    notation = Notation(kind).refined(readings.values())
    odd = [cell for cell in counts if notation.value(readings.get(cell)) is None]
    are_slips = sum(counts[cell] for cell in odd) <= (1 - _MOSTLY) * counts.total() + 1e-9
    are_marks = len(odd) <= max(_FEW_WORDS, (1 - _MOSTLY) * len(counts))
    if not (are_slips or (are_marks and len(counts) - len(odd) > FEW)):
        return CATEGORY
    if notation.has_versions:
        return CODE
    texts = [cell for cell in readings if isinstance(cell, str)]
    if not texts or not all(map(text.may_be_code, texts)):
        return kind
    # Readers turn digits into numbers, unless a mark for a missing value stops them.
    is_padded = any(len(cell) > 1 and cell.startswith("0") for cell in texts)
    if not (odd or is_padded) and any(isinstance(gap, str) and gap.strip() for gap in gaps):
        return kind
    if odd:
        warn(name, f"holds numbers, and {odd[0]!r}, which is read as a category. {ADVICE}")
    return CODE


def is_counted(census: Census, string: str) -> bool:
    return _entry(string)[1] == census.get(_entry(string)[0], (None,))[0]


def counted(census: Census, cells: Iterable[Any]) -> tuple[Census | None, str | None]:
    """Looks for categories that are spelt in two ways, or that look like numbers or dates.

    Returns the census with these cells, or `None` once it has decided, and what to tell the user.
    """
    census, examples, respelt = dict(census), [], None
    for string in dict.fromkeys(map(str, cells)):
        if not text.is_missing(string):
            key, spelling = _entry(string)
            first, is_measured = census.get(key) or (spelling, text.looks_measured(string))
            census[key], respelt = (first, is_measured), string if first != spelling else respelt
            examples += [string] * is_measured
    measured = sum(is_measured for _, is_measured in census.values())
    if not (examples and measured > FEW and 2 * measured > len(census)):
        if len(census) >= _CENSUS:  # among many ids, some differ only in case
            return None, None
        return (None, _RESPELT.format(respelt)) if respelt else (census, None)
    readings = {t: reading for t in examples if (reading := text.read(t))}
    notation = Notation(NUMBER).refined(readings.values())
    example = next((t for t in examples if notation.value(readings.get(t)) is None), examples[0])
    return None, (
        f"is read as categories, though cells such as {example!r} look like numbers or dates. "
        f"{ADVICE}"
    )


@functools.lru_cache(maxsize=4096)
def _entry(string: str) -> tuple[int, int]:
    name = values.category_name(string)
    folded = unicodedata.normalize("NFKC", name).casefold().removesuffix(".")
    return values.digest(folded), values.digest(name)


def warn(name: object, message: str | None) -> None:
    if message:
        warnings.warn(f"column {name!r} of X {message}", stacklevel=2)
