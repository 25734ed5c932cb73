"""Turns descriptions, states and estimators into JSON and a list of arrays."""

import enum
import math

import jax
import numpy as np

from jboost._core import precision
from jboost._core.stored import stored_name
from jboost._core.struct import Struct
from jboost._core.types import ArrayLike, Node, PyTree
from jboost.checkpoint import _classes, _plain
from jboost.checkpoint._file import DTYPES


class Within(enum.Enum):
    """What holds a value."""

    TREE = enum.auto()  # a description or a state, whose leaves keep their types
    STATIC = enum.auto()  # a static field, of which anything may be left out
    RECORD = enum.auto()  # an estimator or one of its records, where a number is just a number


class Encoder:
    """Collects the arrays of the values that it encodes."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.x64 = precision.is_x64()

    def encode(self, value: PyTree, path: str, within: Within = Within.TREE) -> Node:
        """`path` names the value in errors."""
        if within is Within.RECORD:
            value = _as_python(value)
        if value is None or type(value) in (bool, int, str, np.str_):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if type(value) is bytes:
            return {"bytes": value.hex()}
        if type(value) in (list, tuple):
            items = [self.encode(item, f"{path}[{i}]", within) for i, item in enumerate(value)]
            return items if type(value) is list else {"tuple": items}
        if type(value) is dict:
            pairs = [(self.encode(key, path, within), key, item) for key, item in value.items()]
            return {"dict": [[k, self.encode(v, f"{path}.{key}", within)] for k, key, v in pairs]}
        if isinstance(value, jax.Array | np.ndarray | np.generic) and not _is_time(value):
            return self._array(value, path, within)
        return self._object(value, path, within)

    def _object(self, value: PyTree, path: str, within: Within) -> Node:
        cls = type(value)
        is_ours = _classes.package_of(cls) == "jboost"
        name = cls.__name__
        if hasattr(cls, "__to_checkpoint__"):
            data = value.__to_checkpoint__(lambda data: self.encode(data, path, Within.RECORD))
            if is_ours:
                return {"estimator": f"{cls.__module__.split('.')[1]}.{name}", "data": data}
            return {"own_estimator": name, "data": data}
        if is_optimiser(value) or (within is Within.STATIC and not isinstance(value, Struct)):
            kind = "function" if callable(value) else name
            return {"handed": "optimiser" if is_optimiser(value) else kind}

        names = _classes.field_names(cls)
        is_leaf = jax.tree_util.all_leaves([value])
        if names is not None and (stored_name(cls) or not (is_ours or is_leaf)):
            fields = self._fields(value, names, path)
            return {"class" if is_ours else "own_class": stored_name(cls) or name, "fields": fields}
        if callable(value) and is_leaf:
            return {"handed": "function"}
        if isinstance(value, np.random.RandomState):
            return {"RandomState": self.encode(value.get_state(), path, Within.RECORD)}
        if type(value) is frozenset:
            return {"frozenset": self.encode(sorted(value, key=repr), path, within)}
        if node := _plain.write(value):
            return node
        raise TypeError(
            f"cannot save {path}, a {cls.__name__}: a checkpoint holds arrays, numbers, text, "
            "times and enums, in dicts, lists, tuples, named tuples, and pytree dataclasses"
        )

    def _fields(self, value: PyTree, names: tuple[str, ...], path: str) -> Node:
        cls, first = type(value), len(self.arrays)
        fields = {name: getattr(value, name) for name in names}
        statics, within = _classes.static_fields(cls), Within.TREE
        if _classes.is_record(cls):
            fields, within = getattr(value, "saved", lambda: fields)(), Within.RECORD
        nodes = {
            name: self.encode(part, f"{path}.{name}", Within.STATIC if name in statics else within)
            for name, part in fields.items()
        }
        if _classes.is_state(cls):
            self.x64 |= any(array.dtype == np.float64 for array in self.arrays[first:])
        return nodes

    def _array(self, value: ArrayLike, path: str, within: Within) -> Node:
        if isinstance(value, jax.core.Tracer):
            raise TypeError(f"cannot save {path} under jit, vmap or grad: save what they return")
        if within is Within.RECORD and isinstance(value, np.ndarray) and value.dtype.kind in "OU":
            cells = self.encode(value.ravel().tolist(), path, Within.RECORD)
            kind = "objects" if value.dtype == object else "strings"
            return {kind: cells, "shape": list(value.shape)}
        node: Node = {"array": len(self.arrays), "as": "numpy"}
        if isinstance(value, np.generic):
            node["as"] = "scalar"
        elif isinstance(value, jax.Array):
            node["as"] = "jax"
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                node |= {"as": "key", "impl": str(jax.random.key_impl(value))}
                value = jax.random.key_data(value)
            if not value.is_fully_addressable:
                from jax.experimental import multihost_utils

                value = multihost_utils.process_allgather(value, tiled=True)
        if value.dtype.name not in DTYPES:
            raise TypeError(f"cannot save {path}, an array of {value.dtype}")
        # A record may be overwritten in place later.
        self.arrays.append(np.array(value) if within is Within.RECORD else np.asarray(value))
        return node


def check_storable(name: str, value: object) -> None:
    """Raises the `TypeError` now that `save` would raise later."""
    Encoder().encode(value, name, Within.RECORD)


def _is_time(value: object) -> bool:
    return isinstance(value, np.datetime64)


def _as_python(value: object) -> object:
    if isinstance(value, np.generic) and not _is_time(value):
        return value.item()
    return list(value) if isinstance(value, range) else value


def is_optimiser(value: object) -> bool:
    """Whether the value is an optax transformation, which is a named tuple of functions."""
    return isinstance(value, tuple) and getattr(value, "_fields", ()) == ("init", "update")
