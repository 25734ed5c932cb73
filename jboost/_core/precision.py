"""Lets a state that was learnt in float32 go on in float64, with the same predictions."""

from typing import TypeVar

import jax
import numpy as np

from jboost._core import stored
from jboost._core.struct import Struct, static
from jboost._core.types import ArrayLike, PyTree

_Tree = TypeVar("_Tree")
_NARROW, _WIDE = np.finfo(np.float32), np.finfo(np.float64)


class AlgorithmState(Struct):
    """The base of an algorithm's state. `widened` says that it began in float32."""

    widened: bool = static(default=False, kw_only=True)

    def as_learnt(self, contexts: jax.Array) -> jax.Array:
        """Rounds contexts as they were rounded before, or 0.1 would change sides of its cut."""
        if not self.widened:
            return contexts
        return jax.lax.reduce_precision(contexts, _NARROW.nexp, _NARROW.nmant)

    def __getstate__(self) -> tuple[dict[str, PyTree], bool]:
        dtypes = {getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(self)}
        return super().__getstate__(), is_x64() or _WIDE.dtype in dtypes

    def __setstate__(self, pickled: PyTree) -> None:
        is_first_version = isinstance(pickled, dict)  # which pickled the fields alone
        fields, was_x64 = (pickled, False) if is_first_version else pickled
        self._set(**fields)
        version = vars(self).pop("__version__", 1 if is_first_version else 2)
        stored.upgrade_pickled(self, version, was_x64)
        if is_x64() and not (was_x64 or is_first_version):
            self._set(**jax.tree.map(widen, vars(self)) | {"widened": True})


def is_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def widen(leaf: ArrayLike) -> ArrayLike:
    if getattr(leaf, "dtype", None) != _NARROW.dtype:
        return leaf
    wide = convert(np.asarray(leaf), _WIDE.dtype)
    return jax.device_put(wide) if isinstance(leaf, jax.Array) else wide


def convert(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Changes an array's width. The largest float stands for "no limit" in either width."""
    with np.errstate(over="ignore", invalid="ignore"):
        converted = array.astype(dtype)
    if array.dtype.kind != "f":
        return converted
    is_largest = np.abs(array) == np.finfo(array.dtype).max
    return np.where(is_largest, np.copysign(np.finfo(dtype).max, converted), converted)


def unmarked(tree: _Tree) -> _Tree:
    """The same states as `init` would lay them out, for comparing layouts."""

    def unmark(node: PyTree) -> PyTree:
        if not isinstance(node, AlgorithmState):
            return node
        children, layout = jax.tree.flatten(node.replace(widened=False), is_leaf=is_widened)
        return jax.tree.unflatten(layout, map(unmark, children))

    def is_widened(node: PyTree) -> bool:
        return isinstance(node, AlgorithmState) and node.widened

    return jax.tree.map(unmark, tree, is_leaf=is_widened)
