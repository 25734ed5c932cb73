"""A checkpoint's content for pickle to carry, so that a pickle is upgraded as a file is."""

import jax
import numpy as np

from jboost._core.stored import stored_name
from jboost._core.types import Node, PyTree
from jboost.checkpoint import _classes, _file
from jboost.checkpoint._decode import Decoder, Path
from jboost.checkpoint._encode import Encoder
from jboost.checkpoint._upgrades import upgrade, v1_pickles


def freeze(value: PyTree, version: int = _file.VERSION) -> Node:
    """Encodes any value. What a file could not hold stays as it is, for pickle to deal with.

    Version 1 pickled its objects as they were. Those are frozen on arrival, with `version=1`.
    """
    encoder = _FirstFreezer() if version == 1 else _Freezer()
    model = encoder.encode(value, "value")
    # A state may be overwritten in place later, so the result shares no memory with it.
    model = _file.with_arrays(model, dict(enumerate(map(np.array, encoder.arrays))))
    return {"version": version, "x64": encoder.x64, "model": model, "state": None}


def thaw(frozen: Node) -> PyTree:
    """The value that this release or an earlier one froze. It trusts its input, as pickle does."""
    _file.check_version(frozen["version"])
    content = upgrade(frozen, frozen["version"])
    return _Thawer({}, content["x64"], allow_rounding=True).decode(content["model"])


class _Freezer(Encoder):
    def _object(self, value: PyTree, path: str, static: bool) -> Node:
        if stored_name(type(value)) and not jax.tree_util.all_leaves([value]):
            return super()._object(value, path, static)
        return _kept(value)

    def _array(self, value: PyTree, path: str) -> Node:
        is_storable = isinstance(value, jax.Array) or value.dtype.name in _file.DTYPES
        return super()._array(value, path) if is_storable else _kept(value)


class _FirstFreezer(_Freezer):
    def __init__(self) -> None:
        super().__init__()
        self.x64 = False  # until a state's arrays show otherwise

    def _object(self, value: PyTree, path: str, static: bool) -> Node:
        if isinstance(value, tuple) and _classes.package_of(type(value)) == "jboost":
            fields = {name: self.encode(part, path) for name, part in value._asdict().items()}  # type: ignore[attr-defined]
            return {"class": v1_pickles.stored_name(type(value)), "fields": fields}
        return super()._object(value, path, static)


class _Thawer(Decoder):
    def decode(self, node: Node, path: Path = (), in_state: bool = False) -> PyTree:
        match node:
            case {"object": (value,)}:
                return jax.tree.map(self._convert, value) if in_state else value
        return super().decode(node, path, in_state)

    def _convert(self, leaf: PyTree) -> PyTree:
        is_float = getattr(leaf, "dtype", None) in (np.float32, np.float64)
        return self._array(np.array(leaf), "jax", None, in_state=True) if is_float else leaf


def _kept(value: object) -> Node:
    return {"object": (value,)}  # an upgrade does not look inside a tuple
