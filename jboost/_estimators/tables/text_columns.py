"""Decides whether a column of text holds numbers, dates or categories, and reads the first two."""

import collections
import warnings
from typing import Any

from jboost._estimators.tables import text, values
from jboost._estimators.tables.text import Notation
from jboost._estimators.tables.values import CATEGORY, CODE, NUMBER, TIME

_MOSTLY = 0.9  # of the cells: the rest are then taken for slips
_FEW = 10  # distinct texts, which lose little as categories
_ADVICE = "Correct such cells, or convert the column: to numbers, to dates, or to a categorical."


def first_kind(cells: list[Any], name: object) -> str:
    """The kind of a column that is met for the first time."""
    counts = collections.Counter(cell for cell in cells if isinstance(cell, str))
    marks = [cell for cell in counts if text.is_missing(cell)]
    for mark in marks:
        del counts[mark]
    readings = {cell: reading for cell in counts if (reading := text.read(cell))}
    kinds = collections.Counter(values.kind_of(c, name) for c in cells if not isinstance(c, str))
    own_cells = kinds.copy()
    for cell, reading in readings.items():
        kinds[reading.kind] += counts[cell]
    kind = NUMBER if kinds[NUMBER] >= kinds[TIME] else TIME
    if not kinds[kind]:
        return CATEGORY

    notation = Notation(kind).refined(readings.values())
    odd = [cell for cell in counts if notation.value(readings.get(cell)) is None]
    filled = counts.total() + own_cells.total() - own_cells[None]
    readable = counts.total() - sum(counts[cell] for cell in odd) + own_cells[kind]
    if readable < _MOSTLY * filled:
        if odd and kinds[kind] > filled / 2 and len(counts) + own_cells[kind] > _FEW:
            _warn(name, f"is read as categories, since {odd[0]!r} is unlike its {kind}. {_ADVICE}")
        return CATEGORY
    if not readings or not all(map(text.may_be_code, readings)):
        return kind
    # Readers turn digits into numbers, unless a mark for a missing value stops them.
    is_padded = any(len(cell) > 1 and cell.startswith("0") for cell in readings)
    if not (odd or is_padded) and any(map(str.strip, marks)):
        return kind
    if odd:
        _warn(name, f"holds numbers, and {odd[0]!r}, which is read as a category. {_ADVICE}")
    return CODE


def refined(notation: Notation, cells: list[Any], name: object) -> Notation:
    """The notation after these cells have been seen. It warns if they leave it in doubt."""
    texts = dict.fromkeys(cell for cell in cells if isinstance(cell, str))
    notation = notation.refined([*filter(None, map(text.read, texts))])
    if not notation.was_doubted and (doubt := next(filter(None, map(notation.doubt, texts)), None)):
        _warn(name, f"is ambiguous: {doubt}.")
        notation.was_doubted = True
    return notation


def convert(cells: list[Any], name: object, notation: Notation) -> tuple[list[Any], str | None]:
    """The cells as numbers or times, or `None`, and a complaint if any could not be read."""
    converted, complaint = [], None
    for row, cell in enumerate(cells):
        if isinstance(cell, str):
            value = notation.value(text.read(cell))
            is_odd = value is None and not text.is_missing(cell)
        else:
            kind = values.kind_of(cell, name)
            value, is_odd = (
                cell if kind == notation.kind else None,
                kind not in (None, notation.kind),
            )
        if is_odd and complaint is None:
            complaint = f"row {row} holds {cell!r}"
        converted.append(value)
    return converted, complaint


def warn_of_gaps(name: object, kind: str, complaint: str) -> None:
    _warn(name, f"holds {kind}, but {complaint}, which is read as missing. {_ADVICE}")


def _warn(name: object, message: str) -> None:
    warnings.warn(f"column {name!r} of X {message}", stacklevel=2)
