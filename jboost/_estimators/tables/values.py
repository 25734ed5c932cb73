"""Tells what a value is, and turns numbers and categories into features."""

import datetime
import decimal
import functools
import hashlib
import numbers
import reprlib
import unicodedata
from enum import Enum
from typing import Any

import numpy as np

from jboost._core import checks

NUMBER, CATEGORY, TIME = "numbers", "categories", "times"
CODE = "digits"  # as text, they may be a number or an id, and so give the features of both
VECTOR = "lists"  # of numbers, with a feature for each entry
WIDTHS = {NUMBER: 1, CATEGORY: 4, TIME: 4, CODE: 5}

# What the online and the batch estimators' additive models of categories have in common.
PRIOR_ROWS = 5.0  # an effect is shrunk towards 0 as if so many rows had shown none
MOST_CATEGORIES = 2**17  # beyond this, the rarer ones are forgotten

_TRUTHS = {"true": "1", "false": "0"}
_DURATIONS = (datetime.timedelta, np.timedelta64)
_KINDS: dict[str, tuple[type, ...]] = {
    NUMBER: (numbers.Real, np.bool_, decimal.Decimal, datetime.time, *_DURATIONS),
    CATEGORY: (str, bytes, Enum),
    TIME: (datetime.date, np.datetime64),
}
_PLAIN_KINDS = {str: CATEGORY, datetime.datetime: TIME}  # the usual ones, which are never missing
# pandas' own types are told by name, so that it need not be installed.
_PANDAS_KINDS = {"Period": TIME, "Interval": CATEGORY}


def kind_of(value: Any, name: object) -> str | None:
    """Which kind of value this is, or `None` if it is missing."""
    if type(value) in _PLAIN_KINDS:
        return _PLAIN_KINDS[type(value)]
    if _is_null(value):
        return None
    for kind, types in _KINDS.items():
        if isinstance(value, types):
            return kind if value == value else None
    if isinstance(value, list | tuple) or (np.ndim(value) and not hasattr(value, "items")):
        return VECTOR
    if kind := _PANDAS_KINDS.get(type(value).__name__, ""):
        return kind
    raise TypeError(
        f"feature {name!r}: each argument must be a string, a real number, a time, a list of "
        f"numbers or missing, got {type(value).__name__}"
    )


def is_foreign(value: object) -> bool:
    """Whether the value is something other than a plain number, text, time or gap."""
    return not (_is_null(value) or isinstance(value, tuple(_KINDS.values())))


def is_present(value: object) -> bool:
    """Whether a category or a label is not missing. It may be of any type."""
    return is_foreign(value) or bool(kind_of(value, None))


def entries(value: Any, name: object) -> np.ndarray:
    """The numbers in a list or an array of any shape. NaN is missing."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf" or all(
            kind_of(v, name) in (NUMBER, None) for v in array.flat
        ):
            return np.ravel(checks.unmasked(value)).astype(np.float64)
    except ValueError:  # its parts differ in length
        pass
    raise TypeError(
        f"feature {name!r}: a list must hold only numbers, got {reprlib.repr(value)}. "
        "Give each of its categories or words a feature of its own"
    )


def encode(value: Any, kind: str, verbatim: bool = False) -> tuple[float, ...]:
    """The features of a number or a category. Version 1 named categories `verbatim`."""
    if kind == CATEGORY:
        return _hashed(category_name(value, verbatim))
    if isinstance(value, _DURATIONS):
        return (float(value / np.timedelta64(1, "s")),)
    if isinstance(value, datetime.time):
        return (3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6,)
    try:
        return (float(value),)
    except OverflowError:
        return (np.inf if value > 0 else -np.inf,)


def keys(block: np.ndarray) -> np.ndarray:
    """The digest of each row's category, from its features. 0 stands for a missing value."""
    parts = np.zeros((len(block), WIDTHS[CATEGORY]), "<u2")
    parts[:, : block.shape[1]] = np.nan_to_num(block) * 2**16
    return parts.view("<u8")[:, 0].astype(np.uint64)


@functools.lru_cache(maxsize=4096)
def digest(name: str) -> int:
    """64 bits that never change, as saved models depend on them."""
    hashed = hashlib.blake2b(name.encode(errors="backslashreplace"), digest_size=8)
    return int.from_bytes(hashed.digest(), "little")


def _is_null(value: object) -> bool:
    return value is None or type(value).__name__ in ("NAType", "MaskedConstant")


def category_name(value: object, verbatim: bool = False) -> str:
    # A reader may give the same code as "7" in one piece of a file, and as 7 or 7.0 in another.
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if verbatim:
        return str(value)
    name = " ".join(unicodedata.normalize("NFC", str(value)).split())
    return _TRUTHS.get(name.lower(), name)


@functools.lru_cache(maxsize=4096)
def _hashed(name: str) -> tuple[float, ...]:
    """A category's place in four random orders. Together they are its digest."""
    return tuple((digest(name) >> shift) % 2**16 / 2**16 for shift in (0, 16, 32, 48))
