"""A checkpoint's content for pickle to carry, so that a pickle is upgraded as a file is."""

import jax
import numpy as np

from jboost._core.stored import VERSION, stored_name
from jboost._core.types import Node, PyTree
from jboost.checkpoint import _classes, _file
from jboost.checkpoint._decode import Decoder, Path
from jboost.checkpoint._encode import Encoder, Within
from jboost.checkpoint._upgrades import upgrade


def freeze(value: PyTree) -> Node:
    """Encodes any value. What is not jboost's own stays as it is, for pickle to deal with."""
    return Freezer().freeze(value, VERSION)


def thaw(frozen: Node) -> PyTree:
    """The value that this release or an earlier one froze. It trusts its input, as pickle does."""
    _file.check_version(frozen["version"])
    content = upgrade(frozen | {"model": _opened(frozen["model"])}, frozen["version"])
    return _Thawer({}, content["x64"], allow_rounding=True).decode(content["model"])


class Freezer(Encoder):
    """Leaves as they are the things that a file could not hold, or only by name."""

    def freeze(self, value: PyTree, version: int) -> Node:
        model = self.encode(value, "value", Within.RECORD)
        model = _file.with_arrays(model, dict(enumerate(map(np.array, self.arrays))))
        return {"version": version, "x64": self.x64, "model": model, "state": None}

    def _object(self, value: PyTree, path: str, within: Within) -> Node:
        return super()._object(value, path, within) if stored_name(type(value)) else _kept(value)

    def _array(self, value: PyTree, path: str, within: Within) -> Node:
        is_storable = isinstance(value, jax.Array) or value.dtype.name in _file.DTYPES
        if is_storable or (within is Within.RECORD and value.dtype.kind in "OU"):
            return super()._array(value, path, within)
        return _kept(value)


class _Thawer(Decoder):
    def decode(self, node: Node, path: Path = (), in_state: bool = False) -> PyTree:
        match node:
            case {"object": (value,)}:
                return jax.tree.map(self._convert, value) if in_state else value
            case {"opened": (cls,), "fields": fields}:
                return self._build(cls, fields, path, in_state)
            case {"array": np.ndarray() as array, "as": "numpy"}:
                node = node | {"array": np.array(array)}  # it may be read-only, or thawed twice
        return super().decode(node, path, in_state)

    def _convert(self, leaf: PyTree) -> PyTree:
        is_float = getattr(leaf, "dtype", None) in (np.float32, np.float64)
        return self._array(np.array(leaf), "jax", None, in_state=True) if is_float else leaf


def _kept(value: object) -> Node:
    return {"object": (value,)}  # an upgrade does not look inside a tuple


def _opened(node: Node, in_state: bool = False) -> Node:
    """Shows the upgrades the foreign parts of a state, such as optax's, as a file would."""
    match node:
        case list():
            return [_opened(item, in_state) for item in node]
        case {"object": (value,)} if in_state and not jax.tree_util.all_leaves([value]):
            cls, names = type(value), _classes.field_names(type(value))
            if not isinstance(value, tuple) or names is None:
                return node
            fields = {name: freeze(getattr(value, name))["model"] for name in names}
            return {"own_class": cls.__name__, "opened": (cls,), "fields": _opened(fields, True)}
        case dict():
            in_state |= "context_shape" in node
            return {key: _opened(item, in_state) for key, item in node.items()}
    return node
