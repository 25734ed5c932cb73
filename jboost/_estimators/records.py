"""Turns estimators into the plain data that a checkpoint holds, and back."""

import copy
import dataclasses
import inspect
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np


@dataclass_transform()
class Record:
    """A mutable dataclass on the host. Its name and fields are part of the checkpoint format."""

    _classes: ClassVar[dict[str, type["Record"]]] = {}

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(eq=False, repr=False)(cls)
        Record._classes[cls.__name__] = cls

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # An array that was loaded may be read-only.
        vars(self).update(
            {name: np.array(v) if isinstance(v, np.ndarray) else v for name, v in fields.items()}
        )


class Checkpointable:
    """Saves the constructor's arguments, and the learnt attributes, whose names end in `_`."""

    def _to_checkpoint(self) -> dict[str, Any]:
        return {
            "settings": {
                name: _pack(getattr(self, name))
                for name in inspect.signature(type(self)).parameters
            },
            "learnt": {name: _pack(value) for name, value in self._learnt().items()},
        }

    @classmethod
    def _from_checkpoint(cls, data: dict[str, Any]) -> Self:
        self = cls(**{name: _unpack(value) for name, value in data["settings"].items()})
        vars(self).update({name: _unpack(value) for name, value in data["learnt"].items()})
        return self

    def _learnt(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name.endswith("_")}

    def __copy__(self) -> Self:
        """Learning works in place, so even a shallow copy needs a model of its own."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self) | copy.deepcopy(self._learnt()))
        return twin


def _pack(value: Any) -> Any:
    """Every dict in the result has one key, which says what it stands for."""
    if isinstance(value, Record):
        return {type(value).__name__: _pack_fields(value.__getstate__())}
    if type(value) in (list, tuple):
        return type(value)(map(_pack, value))
    if isinstance(value, dict):
        return {"dict": [_pack(item) for item in value.items()]}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OU":
            return {"objects" if value.dtype == object else "strings": _pack(value.tolist())}
        return np.array(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.random.RandomState):
        return {"RandomState": _pack(value.get_state())}
    if isinstance(value, range):
        return list(value)
    return value


def _pack_fields(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: _pack(value) for name, value in fields.items()}


def _unpack(data: Any) -> Any:
    if type(data) in (list, tuple):
        return type(data)(map(_unpack, data))
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if kind == "dict":
        return dict(_unpack(content))
    if kind in ("objects", "strings"):
        return np.array(content, object if kind == "objects" else str)
    if kind == "RandomState":
        generator = np.random.RandomState()
        generator.set_state(content)
        return generator
    if kind not in Record._classes:
        raise ValueError(f"the checkpoint holds a {kind!r}, which this release does not know")
    record = object.__new__(Record._classes[kind])
    record.__setstate__({name: _unpack(value) for name, value in content.items()})
    return record
