"""Argument checks. Values are checked when they are concrete, shapes always."""

import contextlib
import numbers
import os
import sys
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.types import ArrayLike, PyTree, State

_is_forked = False


def _note_fork() -> None:
    global _is_forked
    # JAX has no public way to ask whether it has started, or is starting. Its private way takes a
    # lock, which a thread of the parent may have held, and then nobody will ever release it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    is_starting = getattr(getattr(bridge, "_backend_lock", None), "locked", bool)()
    _is_forked = is_starting or bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_forked() -> None:
    """JAX's threads do not survive a fork, and a call that needs them would hang."""
    if _is_forked:
        raise RuntimeError(
            "JAX cannot run in a process that was forked after JAX had started: start workers "
            'with the "spawn" method, as in multiprocessing.get_context("spawn")'
        )


def is_staged() -> bool:
    """Whether the caller is under `jit`, even if none of its arguments is traced."""
    return is_traced(jax.device_put(0))


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def real(
    name: str,
    value: ArrayLike,
    should_be: str = "finite",
    holds: Callable[[np.ndarray], ArrayLike] = np.isfinite,
    *,
    scalar: bool = True,
) -> ArrayLike:
    """Returns a real setting as a float or a float64 NumPy array, which starts no backend."""
    if is_traced(value):
        array = jnp.asarray(value, float)
    else:
        array = numeric(name, value).astype(np.float64)  # type: ignore[assignment]
        if not np.all(np.isfinite(array) & holds(np.asarray(array))):
            raise ValueError(f"{name} must be {should_be}, got {value}")
    if scalar and array.ndim:
        raise ValueError(f"{name} must be one number, got shape {array.shape}")
    return array if array.ndim or is_traced(array) else float(array)


def positive(name: str, value: ArrayLike) -> ArrayLike:
    return real(name, value, "positive and finite", lambda v: v > 0)


def non_negative(name: str, value: ArrayLike) -> ArrayLike:
    return real(name, value, "finite and at least 0", lambda v: v >= 0)


def fraction(name: str, value: ArrayLike, *, scalar: bool = True) -> ArrayLike:
    return real(name, value, "in (0, 1]", lambda v: (v > 0) & (v <= 1), scalar=scalar)


def integer(name: str, value: ArrayLike, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least or (most is not None and int(value) > most):
        limits = f"at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be {limits}, got {value}")
    return int(value)


def one_of(name: str, value: ArrayLike, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def instance(name: str, value: ArrayLike, kind: type, public_name: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an instance of a {public_name} subclass, got {value!r}")


def floats(name: str, value: ArrayLike, shape: tuple[int | None, ...] | None = None) -> jax.Array:
    """Returns data in JAX's default float type, refusing text and a wrong shape.

    A `None` in the shape allows any length.
    """
    return jnp.asarray(floats_in_place(name, value, shape), float)


def floats_in_place(
    name: str, value: ArrayLike, shape: tuple[int | None, ...] | None = None
) -> ArrayLike:
    """`floats`, but what is on the host stays there: a jitted call moves it much faster."""
    refuse_forked()
    dtype = jax.dtypes.canonicalize_dtype(float)
    if isinstance(value, jax.Array) or is_traced(value):
        array: ArrayLike = jnp.asarray(value, float)
    else:
        with np.errstate(over="ignore"):  # too large for float32 reads as infinite
            array = numeric(name, value).astype(dtype)
    if shape is not None and array.shape != shape and not _fits(array.shape, shape):
        wanted = str(shape).replace("None", "any")
        raise ValueError(f"{name} must have shape {wanted}, got {array.shape}")
    return array


def _fits(found: tuple[int, ...], shape: tuple[int | None, ...]) -> bool:
    return len(found) == len(shape) and all(
        b in (a, None) for a, b in zip(found, shape, strict=True)
    )


def key(value: ArrayLike) -> None:
    refuse_forked()
    if isinstance(value, numbers.Number | None):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), got {value!r}")


def is_key(leaf: ArrayLike) -> bool:
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def context_shape(state: State) -> tuple[int, ...]:
    if not hasattr(state, "context_shape"):
        raise TypeError(f"state must come from init, got {type(state).__name__}")
    return state.context_shape


def context(state: State, value: ArrayLike) -> jax.Array:
    """Returns one context of the shape that the state was made for."""
    return floats("context", value, context_shape(state))


def mismatch(state: State, fresh: State, *, may_be_batched: bool = True) -> str | None:
    """How a state's layout differs from that of a fresh one, if there is one to compare with."""
    if fresh is None:
        return None
    with contextlib.suppress(ValueError):  # a state from an older release may lack an optional part
        fresh = jax.tree.map(
            lambda a, b: a if a is None else b, state, fresh, is_leaf=lambda a: a is None
        )
    if len({jax.tree.structure(state), jax.tree.structure(fresh)}) > 1:
        return "it is that of another algorithm, learner or optimiser"
    found, expected = (list(map(np.shape, jax.tree.leaves(tree))) for tree in (state, fresh))
    if may_be_batched and list(map(len, found)) != list(map(len, expected)):
        return None
    for one, other in zip(found, expected, strict=True):
        if one != other:
            return f"it has an array of shape {one} where {other} is expected"
    return None


def arrays(name: str, tree: PyTree) -> PyTree:
    """Returns a pytree of data with array leaves. A list of numbers counts as one array."""

    def is_numbers(node: PyTree) -> bool:
        return isinstance(node, list) and all(
            isinstance(item, numbers.Number | np.bool_) or item is np.ma.masked or is_numbers(item)
            for item in node
        )

    def convert(leaf: ArrayLike) -> ArrayLike:
        if isinstance(leaf, jax.Array) or is_traced(leaf):
            return leaf
        array = numeric(name, leaf)
        narrow = jax.dtypes.canonicalize_dtype(array.dtype)
        if (
            array.dtype.kind in "iu"
            and narrow != array.dtype
            and (array.astype(narrow) != array).any()
        ):
            return array.astype(np.float64)  # JAX would wrap these integers round
        return array

    if tree is None:
        raise TypeError(f"{name} must be numeric, got None")
    return jax.tree.map(convert, tree, is_leaf=is_numbers)


def num_rows(**named: PyTree) -> int:
    """Returns the length of the leading axis that all leaves of all the named pytrees share."""
    lengths = []
    for name, tree in named.items():
        for leaf in jax.tree.leaves(tree):
            if not np.ndim(leaf):
                raise ValueError(f"{name} must have one entry per row, got a scalar")
            lengths.append((name, np.shape(leaf)[0]))
    if len({length for _, length in lengths}) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths)
        raise ValueError(f"lengths differ: {found} rows")
    return lengths[0][1]


def refuse_unless(valid: ArrayLike, name: str, should_be: str) -> None:
    """Raises if a concrete flag, or any of one flag per row, is false. Tracers pass."""
    if is_traced(valid) or np.all(valid := np.asarray(valid)):
        return
    where = f"; row {np.flatnonzero(~valid)[0]} is not" if valid.ndim else ""
    raise ValueError(f"{name} must be {should_be}{where}")


def numeric(name: str, value: ArrayLike) -> np.ndarray:
    try:
        array = unmasked(value)
        if array.dtype == object and (array.ndim or isinstance(value, int)):
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "mM":
        refuse_unless(
            ~np.isnat(array).any(axis=tuple(range(1, array.ndim))), name, "known, not NaT"
        )
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must be real numbers, got {type(value).__name__} ({array.dtype})")
    return array


def unmasked(value: ArrayLike) -> np.ndarray:
    """`np.asarray`, with NaN in place of what is masked, and of NaT or NA among objects.

    An array of dates or durations keeps its type, and has NaT there.
    """
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    array = np.asarray(value)
    missing = np.ma.getmask(value) if np.ma.isMaskedArray(value) else np.False_
    if array.dtype == object:
        missing = missing | np.vectorize(_is_missing, [bool])(array)
    if not missing.any():
        return array
    if array.dtype.kind in "mM":
        return np.where(missing, np.array("NaT", array.dtype), array)
    return np.where(missing, np.nan, array if array.dtype.kind in "biuf" else array.astype(object))


def _is_missing(cell: object) -> bool:
    if isinstance(cell, np.timedelta64 | np.datetime64):
        return bool(np.isnat(cell))
    return type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant")
