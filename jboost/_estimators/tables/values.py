"""Turns numbers, categories and times into features. It keeps no state, so nothing can grow."""

import datetime
import decimal
import functools
import hashlib
import numbers
import unicodedata
from enum import Enum
from typing import Any

import numpy as np

from jboost._core.types import ArrayLike

NUMBER, CATEGORY, TIME = "numbers", "categories", "times"
CODE = "digits"  # as text, they may be a number or an id, and so give the features of both
WIDTHS = {NUMBER: 1, CATEGORY: 4, TIME: 4, CODE: 5}

_TRUTHS = {"true": "1", "false": "0"}
_DAY = 86400.0
_EPOCH = datetime.datetime(1970, 1, 1)
_DURATIONS = (datetime.timedelta, np.timedelta64)
_KINDS: dict[str, tuple[type, ...]] = {
    NUMBER: (numbers.Real, np.bool_, decimal.Decimal, datetime.time, *_DURATIONS),
    CATEGORY: (str, bytes, Enum),
    TIME: (datetime.date, np.datetime64),
}


def kind_of(value: object, name: object) -> str | None:
    """Which kind of value this is, or `None` if it is missing."""
    if _is_null(value):
        return None
    for kind, types in _KINDS.items():
        if isinstance(value, types):
            return kind if value == value else None
    if _is_period(value):
        return TIME
    raise TypeError(
        f"feature {name!r}: each argument must be a string, a real number, a time or missing, "
        f"got {type(value).__name__}"
    )


def is_foreign(value: object) -> bool:
    """Whether `kind_of` would refuse the value."""
    return not (_is_null(value) or isinstance(value, tuple(_KINDS.values())))


def encode(value: Any, kind: str, verbatim: bool = False) -> tuple[float, ...]:
    """The features of a value that is not missing. Version 1 named categories `verbatim`."""
    if kind == CATEGORY:
        return _hashed(_category_name(value, verbatim))
    if kind == TIME:
        return calendar(*_seconds(value))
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


def calendar(seconds: ArrayLike, local_seconds: ArrayLike) -> tuple[ArrayLike, ...]:
    """Seconds since 1970, and by the local clock the hour, the weekday and the day of the year."""
    days = local_seconds // _DAY
    return seconds, local_seconds % _DAY / 3600, (days + 3) % 7, days % 365.2425


# pandas' own types are told by name, so that it need not be installed.
def _is_null(value: object) -> bool:
    return value is None or type(value).__name__ in ("NAType", "MaskedConstant")


def _is_period(value: object) -> bool:
    return type(value).__name__ == "Period"


def _seconds(value: Any) -> tuple[float, float]:
    if _is_period(value):
        value = value.start_time
    if not isinstance(value, datetime.datetime):
        seconds = float((np.datetime64(value) - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        return seconds, seconds
    local = (value.replace(tzinfo=None) - _EPOCH).total_seconds()
    return local - (value.utcoffset() or datetime.timedelta()).total_seconds(), local


def _category_name(value: object, verbatim: bool) -> str:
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
