"""Turns estimators into the plain data that a checkpoint holds, and back."""

import copy
import copyreg
import dataclasses
import inspect
import threading
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import numpy as np

from jboost._core.stored import CLASSES, stored_as, stored_name
from jboost._core.types import Node
from jboost._estimators import pickles
from jboost.checkpoint import freeze, thaw, v1_pickles

Reserve = Callable[[int], None]  # raises if a file may not take this many more bytes
_PREFIX = "estimators."

v1_pickles.install()


@dataclass_transform()
class Record:
    """A mutable dataclass on the host. If it is renamed, pass the old name as `stored=`."""

    def __init_subclass__(cls, stored: str | None = None) -> None:
        dataclasses.dataclass(eq=False, repr=False)(cls)
        stored_as(_PREFIX + (stored or cls.__name__))(cls)

    def __getstate__(self) -> Node:
        """The fields, without what is cached beside them. One from an old pickle lacks some."""
        fields = vars(type(self))["__dataclass_fields__"]
        return {name: getattr(self, name) for name in fields if name in vars(self)}


class Checkpointable:
    """Saves the constructor's arguments, and the learnt attributes, whose names end in `_`."""

    __slots__ = ("_lock",)  # so that it is not among the attributes that are copied
    _lock: threading.RLock

    def __new__(cls, *arguments: object, **options: object) -> Self:
        self = super().__new__(cls)
        self._lock = threading.RLock()
        return self

    def __to_checkpoint__(self) -> Node:
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        with self._lock:
            self._settle()
            settings = {name: getattr(self, name) for name in names}
            return {"settings": _pack_fields(settings), "learnt": _pack_fields(self._learnt())}

    @classmethod
    def __from_checkpoint__(cls, data: Node, reserve: Reserve = lambda size: None) -> Self:
        self = cls(**_unpack_fields(data["settings"], reserve))
        vars(self).update(_unpack_fields(data["learnt"], reserve))
        return self

    def __reduce_ex__(self, protocol: object) -> tuple:
        return copyreg.__newobj__, (type(self),), self.__getstate__()  # type: ignore[attr-defined]

    def __getstate__(self) -> Node:
        return pickles.dump(self._packed(), self)

    def __setstate__(self, frozen: Node) -> None:
        if frozen.keys() != {"version", "x64", "model", "state"}:  # version 1's plain attributes
            ours = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("jboost."))
            vars(self).update(vars(ours()))  # the settings that have been added since
            frozen = freeze(_pack_fields(frozen), version=1)
        vars(self).update(_unpack_fields(thaw(frozen), lambda size: None))

    def __copy__(self) -> Self:
        """Learning works in place, so even a shallow copy needs a model of its own."""
        twin = type(self).__new__(type(self))
        with self._lock:
            self._settle()
            learnt = _unpack_fields(_pack_fields(self._learnt()), lambda size: None)
            vars(twin).update(vars(self) | learnt)
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(_unpack_fields(copy.deepcopy(self._packed(), memo), lambda size: None))
        return twin

    def _settle(self) -> None:
        """Finishes any work that was put off, before the attributes are copied."""

    def _learnt(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name.endswith("_")}

    def _packed(self) -> Node:
        with self._lock:
            self._settle()
            return _pack_fields(vars(self))


def _pack(value: Any) -> Node:
    """Every dict in the result has one key, which says what it stands for."""
    if type(value) in (list, tuple):
        return type(value)(map(_pack, value))
    if type(value) is dict:
        return {"dict": [_pack(item) for item in value.items()]}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OU":
            return {"objects" if value.dtype == object else "strings": _pack(value.tolist())}
        return np.array(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.random.RandomState):
        return {"RandomState": _pack(value.get_state())}
    if isinstance(value, v1_pickles.RetiredRecord):
        return {type(value).__name__: _pack_fields(vars(value))}
    if hasattr(value, "__dataclass_fields__") and _PREFIX in (
        name := stored_name(type(value)) or ""
    ):
        return {name.removeprefix(_PREFIX): _pack_fields(value.__getstate__())}
    return list(value) if isinstance(value, range) else value


def _pack_fields(fields: Node) -> dict[str, Node]:
    return {name: _pack(value) for name, value in fields.items()}


def _unpack(data: Node, reserve: Reserve) -> Any:
    if type(data) in (list, tuple):
        return type(data)(_unpack(item, reserve) for item in data)
    if type(data) is not dict:
        return np.array(data) if isinstance(data, np.ndarray) else data  # it may be read-only
    ((kind, content),) = data.items()
    if kind == "dict":
        return dict(_unpack(content, reserve))
    if kind in ("objects", "strings"):
        cells = np.array(content, object)
        if kind == "strings":  # each takes the room of the longest
            reserve(4 * cells.size * max(map(str.__len__, cells.flat), default=0))
        return cells.astype(str if kind == "strings" else object)
    if kind == "RandomState":
        generator = np.random.RandomState()
        generator.set_state(content)
        return generator
    if _PREFIX + kind not in CLASSES:
        raise ValueError(f"the checkpoint holds a {kind!r}, which this release does not know")
    cls: Any = CLASSES[_PREFIX + kind]
    return getattr(cls, "restore", cls)(**_unpack_fields(content, reserve))


def _unpack_fields(fields: Node, reserve: Reserve) -> dict[str, Any]:
    return {name: _unpack(value, reserve) for name, value in fields.items()}
