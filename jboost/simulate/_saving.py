"""A simulation's fields in the plain containers and arrays that a checkpoint holds."""

from collections.abc import Callable

import jax
import numpy as np

from jboost._core.types import ArrayLike, PyTree
from jboost.simulate._labelled import Labelled


def pack(fields: dict[str, PyTree]) -> PyTree:
    """Each field's arrays, and apart from them the further axes that they all have."""
    axes, packed = fields["axes"], {}
    for name, tree in fields.items():
        if name != "axes":
            first = next(iter(jax.tree.leaves(tree)), Labelled(None, {}))
            more = {axis: labels for axis, labels in first.axes.items() if axis not in axes}
            is_boxed = isinstance(tree, Labelled) and tree.values.dtype == object
            values = jax.tree.map(lambda leaf: leaf.values, tree)
            packed[name] = _pack_axes(more), is_boxed, list(values.flat) if is_boxed else values
    return {"axes": _pack_axes(axes), "fields": packed}


def unpack(data: PyTree, reserve: Callable[[int], object]) -> dict[str, PyTree]:
    """`reserve` is told the size of each array that is larger than it was in the file."""
    axes = _unpack_axes(data["axes"], reserve)
    fields: dict[str, PyTree] = {"axes": axes}
    for name, (more, is_boxed, values) in data["fields"].items():
        own = axes | _unpack_axes(more, reserve)
        if is_boxed:
            values = np.fromiter(values, object).reshape(list(map(len, axes.values())))
        fields[name] = jax.tree.map(lambda leaf, own=own: _labelled(leaf, own), values)
    return fields


def _labelled(values: ArrayLike, axes: dict[str, np.ndarray]) -> Labelled:
    if values.shape[: len(axes)] != tuple(map(len, axes.values())):
        raise ValueError("an array does not have the shape of its labels")
    return Labelled(values, axes)


def _pack_axes(axes: dict[str, np.ndarray]) -> dict[str, PyTree]:
    return {name: row.tolist() if row.dtype.kind in "OU" else row for name, row in axes.items()}


def _unpack_axes(
    axes: dict[str, PyTree], reserve: Callable[[int], object]
) -> dict[str, np.ndarray]:
    def unpack_labels(labels: PyTree) -> np.ndarray:
        if not isinstance(labels, list):
            return np.asarray(labels)
        if not all(isinstance(label, str) for label in labels):
            return np.fromiter(labels, object)
        reserve(4 * len(labels) * max(map(len, labels), default=0))  # all get the longest's room
        return np.array(labels)

    return {name: unpack_labels(labels) for name, labels in axes.items()}
