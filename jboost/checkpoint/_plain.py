"""The values besides numbers and text that users take as keys and labels, and their nodes."""

import datetime
import decimal
import enum
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from jboost._core.types import Node


def _duration(text: str) -> datetime.timedelta:
    return datetime.timedelta(microseconds=int(text))


def _microseconds(duration: datetime.timedelta) -> str:
    return str(duration // datetime.timedelta.resolution)


# Each kind's class, and how it is written and read. A subclass stands before its base.
_KINDS: dict[str, tuple[type, Callable[[Any], str], Callable[[str], object]]] = {
    "datetime": (datetime.datetime, str, datetime.datetime.fromisoformat),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, _microseconds, _duration),
    "datetime64": (np.datetime64, str, np.datetime64),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
}


def write(value: object) -> Node:
    """The value's node, or `None` if it is of no such kind or would not come back equal."""
    cls = type(value)
    if isinstance(value, enum.Enum) and value.name in cls.__members__:  # type: ignore[attr-defined]
        return {"member": value.name, "of": cls.__qualname__, "module": cls.__module__}
    for kind, (base, to_text, from_text) in _KINDS.items():
        if isinstance(value, base) and str(value) != "NaT":
            text = to_text(value)
            return {"text": text, "of": kind} if from_text(text) == value else None
    return None


def read(text: str, kind: str) -> object:
    return _KINDS[kind][2](text)
