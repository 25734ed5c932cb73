"""Upgrades objects that an earlier release pickled as they were, by the steps that a file takes.

Pickle builds the innermost objects first, and any of them may turn out to be the outermost. So each
is upgraded as it arrives, but remembers its old fields, from which its holder starts again.
"""

import dataclasses
import weakref
from typing import Any

import jax
import numpy as np

from jboost._core import stored
from jboost._core.stored import stored_name
from jboost._core.types import Node, PyTree
from jboost.checkpoint import _classes
from jboost.checkpoint._encode import Within
from jboost.checkpoint._frozen import Freezer, thaw
from jboost.checkpoint._moved import StandIn

# Versions 1 and 2 did not mark a description's pickle. One that lacks such a field is the first's.
_NEW_IN_VERSION_2 = {
    "bandit.BanditBooster": "estimate",
    "bandit.PaperScheme": "estimate",
    "learners.AdaptiveTrees": "replays",
}
_AS_PICKLED: weakref.WeakKeyDictionary[Any, tuple[str, Node]] = weakref.WeakKeyDictionary()


def upgraded(value: PyTree, version: int | None, was_x64: bool = False) -> PyTree:
    """What a value that has just been unpickled would be, had this release made it."""
    freezer = _OldFreezer(was_x64)
    frozen = freezer.freeze(value, version or 2)
    frozen |= {"version": 1 if freezer.is_first_version else frozen["version"], "is_raw": True}
    result = thaw(frozen)
    if freezer.labelled is None:
        return result
    return jax.tree.map(lambda leaf: dataclasses.replace(freezer.labelled, values=leaf), result)


@stored.upgrades_pickles
def _upgrade_in_place(instance: Any, version: int | None, was_x64: bool) -> None:
    _AS_PICKLED[instance] = stored_name(type(instance)) or "", dict(vars(instance))
    fresh = upgraded(instance, version, was_x64)
    object.__setattr__(instance, "__dict__", vars(fresh))


class _OldFreezer(Freezer):
    """Writes the fields that an object came with, whatever fields its class has now."""

    def __init__(self, was_x64: bool) -> None:
        super().__init__()
        self.x64 = was_x64  # unless a state's arrays show otherwise
        self.is_first_version = False
        self.labelled: Any = None  # in a simulation's states, every leaf has the same labels

    def _object(self, value: PyTree, path: str, within: Within) -> Node:
        cls, name = type(value), stored_name(type(value))
        if name == "simulate.Labelled" and within is not Within.RECORD:
            self.labelled = value
            return self.encode(value.values, path, within)
        if name and not isinstance(value, tuple):
            name, fields = _AS_PICKLED.get(value, (name, vars(value)))
        elif isinstance(value, StandIn):
            name, fields = value.stored_name, vars(value)
        elif isinstance(value, tuple) and _classes.package_of(cls) == "jboost":
            name, fields = name or cls.__name__, value._asdict()  # type: ignore[attr-defined]
        elif isinstance(value, tuple) and within is Within.TREE and hasattr(value, "_asdict"):
            parts = {key: self.encode(part, path) for key, part in value._asdict().items()}
            return {"own_class": cls.__name__, "opened": (cls,), "fields": parts}
        else:
            return super()._object(value, path, within)
        self.is_first_version |= name in _NEW_IN_VERSION_2 and _NEW_IN_VERSION_2[name] not in fields
        within = Within.RECORD if name.startswith("estimators.") else Within.TREE
        first = len(self.arrays)
        nodes = {key: self.encode(part, path, within) for key, part in fields.items()}
        if "context_shape" in fields:
            self.x64 |= any(array.dtype == np.float64 for array in self.arrays[first:])
        return {"class": name, "fields": nodes}
