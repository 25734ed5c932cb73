"""Random keys as integers, which NumPy can hold and a grid's results can be made of."""

import jax

from jboost._core import checks
from jboost._core.struct import Struct, static
from jboost._core.types import ArrayLike, PyTree


class KeyData(Struct):
    bits: ArrayLike
    impl: str = static()


def is_key_data(node: PyTree) -> bool:
    return isinstance(node, KeyData)


def without_keys(tree: PyTree) -> PyTree:
    def unwrap(leaf: ArrayLike) -> PyTree:
        if isinstance(leaf, jax.Array) and checks.is_key(leaf):
            return KeyData(jax.random.key_data(leaf), str(jax.random.key_impl(leaf)))
        return leaf

    return jax.tree.map(unwrap, tree)


def with_keys(tree: PyTree) -> PyTree:
    def wrap(node: PyTree) -> PyTree:
        return jax.random.wrap_key_data(node.bits, impl=node.impl) if is_key_data(node) else node

    return jax.tree.map(wrap, tree, is_leaf=is_key_data)
