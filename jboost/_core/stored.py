"""The one table from the names in a checkpoint to classes.

A stored name never changes, so a class may be renamed or moved freely. Changing its fields takes
an upgrade in `checkpoint/_upgrades`, unless the change only adds a field with a default.
"""

from collections.abc import Callable
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

CLASSES: dict[str, type] = {}


def stored_as(name: str) -> Callable[[_Class], _Class]:
    """Enters a class in the table."""

    def enter(cls: _Class) -> _Class:
        if CLASSES.get(name, cls).__module__ != cls.__module__:
            raise ValueError(f"the stored name {name!r} belongs to {CLASSES[name]}")
        CLASSES[name] = cls
        return cls

    return enter


def stored_name(cls: type) -> str | None:
    return next((name for name, entry in CLASSES.items() if entry is cls), None)
