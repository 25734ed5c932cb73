"""The one table from the names in a checkpoint to classes.

A stored name never changes, so a class may be renamed or moved freely. Changing its fields takes
an upgrade in `checkpoint/_upgrades`, unless the change only adds a field with a default.
"""

from collections.abc import Callable
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)
_Upgrade = Callable[[Any, int | None, bool], None]

VERSION = 3  # of the format of checkpoints and pickles
CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}
_UPGRADES: list[_Upgrade] = []


def stored_as(name: str) -> Callable[[_Class], _Class]:
    """Enters a class in the table."""

    def enter(cls: _Class) -> _Class:
        if CLASSES.get(name, cls).__module__ != cls.__module__:
            raise ValueError(f"the stored name {name!r} belongs to {CLASSES[name]}")
        CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return enter


def stored_name(cls: type) -> str | None:
    return _NAMES.get(cls)


def upgrades_pickles(upgrade: _Upgrade) -> _Upgrade:
    """Lets `checkpoint`, which this layer may not import, supply the work of `upgrade_pickled`."""
    _UPGRADES.append(upgrade)
    return upgrade


def upgrade_pickled(instance: object, version: int | None, was_x64: bool) -> None:
    """Brings the fields that pickle has just given a `Struct` up to this release's, in place."""
    if version != VERSION and type(instance) in _NAMES:
        _UPGRADES[-1](instance, version, was_x64)
