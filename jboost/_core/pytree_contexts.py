"""Contexts that are pytrees or hold integers. Inside an algorithm each is one vector of floats.

A state's `context_form` says how to get the context back: it is the example's pytree, with an
array of no rows in place of each leaf. It is `None` for a plain array of floats.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.types import ArrayLike, PyTree, State

_LOW_BYTE = 255  # of a wide integer is kept apart, since a float has too few digits for it all


def is_tree(value: PyTree) -> bool:
    """Lists, and tuples of numbers or of lists, count as one array."""
    if isinstance(value, list):
        return False
    if type(value) is tuple:
        return any(is_tree(item) or getattr(item, "ndim", 0) for item in value) or (
            len({item.dtype.kind for item in value if hasattr(item, "dtype")}) > 1
        )
    return value is not None and not jax.tree_util.all_leaves([value])


def keeps_integers(algorithm: PyTree) -> bool:
    """Whether some part of an algorithm, such as its learner, asks for integers as they are."""

    def asks(part: PyTree) -> bool:
        return getattr(part, "keeps_integers", False)

    return any(map(asks, jax.tree.leaves(algorithm, asks)))


def as_arrays(name: str, value: PyTree, integers: bool) -> PyTree:
    """The same contexts with arrays of floats as leaves, or of integers where they are kept."""

    def convert(leaf: ArrayLike) -> jax.Array:
        is_kept = integers and getattr(getattr(leaf, "dtype", None), "kind", "f") in "biu"
        return jnp.asarray(checks.arrays(name, leaf)) if is_kept else checks.floats(name, leaf)

    return jax.tree.map(convert, checks.arrays(name, value)) if is_tree(value) else convert(value)


def of_stream(name: str, value: PyTree, integers: bool) -> PyTree:
    """`as_arrays` for a driver, which hands on a pytree's integers whether or not they are kept."""
    return as_arrays(name, value, integers or is_tree(value))


def blank_and_form(example: PyTree) -> tuple[jax.Array, PyTree]:
    """Zeros in the shape that an algorithm takes, and the form, for a context from `as_arrays`."""
    if isinstance(example, jax.Array) and jnp.issubdtype(example.dtype, jnp.floating):
        return jnp.zeros_like(example), None
    if not jax.tree.leaves(example):
        return jnp.zeros(0), None
    form = jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), example)
    return jnp.zeros_like(flatten("context", form, example)), form


def example_for(state: State) -> PyTree:
    """A context with which `init` gives a state like this one."""
    shape, form = state.context_shape, getattr(state, "context_form", None)
    if form is None:
        return jnp.zeros([side or 1 for side in shape])
    rows = (1,) * shape.count(None)
    return jax.tree.map(lambda leaf: jnp.zeros(rows + leaf.shape[1:], leaf.dtype), form)


def read(name: str, state: State, value: PyTree, rows: tuple[int | None, ...] = ()) -> ArrayLike:
    """Checks a context, or `rows` of them, and returns it as the algorithm takes it."""
    shape, form = checks.context_shape(state), getattr(state, "context_form", None)
    # Algorithms hand one another contexts that are flat already.
    is_flat = not is_tree(value) and getattr(value, "shape", ())[len(rows) :][-1:] == shape[-1:]
    if form is None or (is_flat and value.ndim == len(rows + shape)):
        return checks.floats_in_place(name, value, rows + shape)
    return flatten(name, form, value, rows + shape[:-1])


def one(state: State, value: PyTree) -> jax.Array:
    """`read` for one context, on the device."""
    return jnp.asarray(read("context", state, value))


def flatten(name: str, form: PyTree, value: PyTree, rows: tuple[int | None, ...] = ()) -> ArrayLike:
    """The leaves in JAX's order, joined along one axis, and then the integers' low bytes."""
    is_one_array = jax.tree_util.all_leaves([form]) and not is_tree(value)
    value = checks.arrays(name, list(value) if is_one_array and type(value) is tuple else value)
    if len({jax.tree.structure(value), jax.tree.structure(form)}) > 1:
        expected, found = jax.tree.structure(form), jax.tree.structure(value)
        raise ValueError(f"{name} must have the example's structure {expected}, got {found}")
    parts, low_bytes = [], []
    for (path, like), leaf in zip(
        jax.tree.leaves_with_path(form), jax.tree.leaves(value), strict=True
    ):
        label = name + jax.tree_util.keystr(path)
        part = checks.floats_in_place(label, leaf, rows + like.shape[1:])
        rows = part.shape[: len(rows)]
        shape = (*rows, math.prod(like.shape[1:]))
        if like.dtype.kind in "biu":
            with np.errstate(invalid="ignore"):
                whole = leaf.astype(like.dtype)
            if leaf.dtype != like.dtype and not checks.is_traced(leaf):
                is_whole = np.array_equal(whole, leaf)
                checks.refuse_unless(is_whole, label, f"{like.dtype} numbers, as in the example")
        if _is_wide(like):
            low_bytes.append((whole & _LOW_BYTE).astype(part.dtype).reshape(shape))
            part = (whole - (whole & _LOW_BYTE)).astype(part.dtype)
        parts.append(part.reshape(shape))
    xp = np if all(isinstance(part, np.ndarray | np.generic) for part in parts) else jnp
    return xp.concatenate(parts + low_bytes, axis=-1)


def unflatten(form: PyTree, context: jax.Array) -> PyTree:
    """One context as it was given."""
    if form is None:
        return context
    likes, structure = jax.tree.flatten(form)
    sizes = [math.prod(like.shape[1:]) for like in likes + list(filter(_is_wide, likes))]
    parts = jnp.split(context, np.cumsum(sizes)[:-1])
    low_bytes, leaves = iter(parts[len(likes) :]), []
    for like, part in zip(likes, parts, strict=False):
        leaf = part.astype(like.dtype) if like.dtype.kind in "biu" else part
        if _is_wide(like):
            leaf += next(low_bytes).astype(leaf.dtype)
        leaves.append(leaf.reshape(like.shape[1:]))
    return jax.tree.unflatten(structure, leaves)


def _is_wide(like: ArrayLike) -> bool:
    return like.dtype.kind in "iu" and like.dtype.itemsize > 2
