"""Holds a pytree in a few arrays, since each array that a call passes costs microseconds."""

import functools
import itertools
import math
from types import ModuleType

import jax
import numpy as np

from jboost._core.types import ArrayLike, PyTree

_MOST_JOINED = 256  # numbers in a leaf; a larger one is better updated in place than copied


class Packing:
    """Joins the small leaves of each type. Trees of one layout share one instance."""

    def __init__(self, structure: PyTree, specs: tuple[tuple[tuple[int, ...], np.dtype], ...]):
        self._structure = structure
        self._shapes = [shape for shape, _ in specs]
        self._alone: list[int] = []
        self._joined: dict[np.dtype, list[int]] = {}
        for index, (shape, dtype) in enumerate(specs):
            if math.prod(shape) > _MOST_JOINED or _is_key(dtype):
                self._alone.append(index)
            else:
                self._joined.setdefault(dtype, []).append(index)

    def pack(self, tree: PyTree, xp: ModuleType) -> list[ArrayLike]:
        leaves = jax.tree.leaves(tree)
        groups = ([xp.asarray(leaves[i]).ravel() for i in group] for group in self._joined.values())
        return [*map(xp.concatenate, groups), *(leaves[index] for index in self._alone)]

    def unpack(self, arrays: list[ArrayLike]) -> PyTree:
        leaves = dict(zip(self._alone, arrays[len(self._joined) :], strict=True))
        for array, group in zip(arrays, self._joined.values(), strict=False):
            edges = itertools.accumulate((math.prod(self._shapes[i]) for i in group), initial=0)
            for index, (start, stop) in zip(group, itertools.pairwise(edges), strict=True):
                leaves[index] = array[start:stop].reshape(self._shapes[index])
        return self._structure.unflatten(leaves[index] for index in range(len(leaves)))

    def opened(self, arrays: list[jax.Array]) -> PyTree:
        """The tree, outside any program. Its large leaves are the very arrays that are given."""
        count = len(self._joined)
        return self.unpack([*map(np.array, arrays[:count]), *arrays[count:]])


def packing_of(tree: PyTree) -> Packing:
    leaves, structure = jax.tree.flatten(tree)
    return _shared(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def host_copy(leaf: ArrayLike) -> ArrayLike:
    """A copy that shares no memory with the leaf. NumPy cannot hold a key."""
    if not _is_key(getattr(leaf, "dtype", float)):
        return np.array(leaf)
    bits: ArrayLike = np.array(jax.random.key_data(leaf))
    return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))


def _is_key(dtype: ArrayLike) -> bool:
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


_shared = functools.cache(Packing)
