"""Turns descriptions, states and estimators into JSON and a list of arrays."""

import math

import jax
import numpy as np

from jboost._core import precision
from jboost._core.stored import stored_name
from jboost._core.struct import Struct
from jboost._core.types import ArrayLike, Node, PyTree
from jboost.checkpoint import _classes
from jboost.checkpoint._file import DTYPES


class Encoder:
    """Collects the arrays of the values that it encodes."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.x64 = precision.is_x64()

    def encode(self, value: PyTree, path: str, static: bool = False) -> Node:
        """`path` names the value in errors. Under a `static` field anything may be left out."""
        if isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(value, str):
            return self._array(value, path)
        if value is None or type(value) in (bool, int, str, np.str_):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if type(value) is bytes:
            return {"bytes": value.hex()}
        if type(value) in (list, tuple):
            items = [self.encode(item, f"{path}[{i}]", static) for i, item in enumerate(value)]
            return items if type(value) is list else {"tuple": items}
        if type(value) is dict:
            pairs = [(self.encode(key, path), key, item) for key, item in value.items()]
            return {"dict": [[k, self.encode(v, f"{path}.{key}", static)] for k, key, v in pairs]}
        return self._object(value, path, static)

    def _object(self, value: PyTree, path: str, static: bool) -> Node:
        cls = type(value)
        is_ours = _classes.package_of(cls) == "jboost"
        name = cls.__name__
        if hasattr(cls, "__to_checkpoint__"):
            data = self.encode(value.__to_checkpoint__(), path)
            if is_ours:
                return {"estimator": f"{cls.__module__.split('.')[1]}.{name}", "data": data}
            return {"own_estimator": name, "data": data}

        names = _classes.field_names(cls)
        is_leaf = jax.tree_util.all_leaves([value])
        if is_optimiser(value) or (static and not isinstance(value, Struct)):
            kind = "function" if callable(value) else name
            return {"handed": "optimiser" if is_optimiser(value) else kind}
        if names is not None and not is_leaf and (stored_name(cls) or not is_ours):
            statics, first = _classes.static_fields(cls), len(self.arrays)
            fields = {n: self.encode(getattr(value, n), f"{path}.{n}", n in statics) for n in names}
            if _classes.is_state(cls):
                self.x64 |= any(array.dtype == np.float64 for array in self.arrays[first:])
            return {"class" if is_ours else "own_class": stored_name(cls) or name, "fields": fields}
        if callable(value) and is_leaf:
            return {"handed": "function"}
        raise TypeError(
            f"cannot save {path}, a {cls.__name__}: a checkpoint holds arrays, numbers and text, "
            "in dicts, lists, tuples, named tuples, and dataclasses that are pytrees"
        )

    def _array(self, value: ArrayLike, path: str) -> Node:
        if isinstance(value, jax.core.Tracer):
            raise TypeError(f"cannot save {path} under jit, vmap or grad: save what they return")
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
        self.arrays.append(np.asarray(value))
        return node


def is_optimiser(value: object) -> bool:
    """Whether the value is an optax transformation, which is a named tuple of functions."""
    return isinstance(value, tuple) and getattr(value, "_fields", ()) == ("init", "update")
