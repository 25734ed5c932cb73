"""Where a simulation's rows come from: arrays, or functions of a key and the round."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks, _rounds
from jboost._struct import Struct, static
from jboost._types import Algorithm, PyTree

_FORMS = "a tuple (contexts, targets) or a function (key, t) -> (context, target)"


class Recorded(Struct):
    """Streams held as arrays. A stream's `source` is its rows."""

    def draw(self, source: PyTree, key: jax.Array, t: jax.Array, last_action: jax.Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[t], source)


class Generated(Struct):
    """Streams computed a row at a time. A stream's `source` is the index of its function."""

    functions: tuple[Callable[..., PyTree], ...]
    see_last_action: tuple[bool, ...] = static()

    def draw(self, source: PyTree, key: jax.Array, t: jax.Array, last_action: jax.Array) -> PyTree:
        return jax.lax.switch(source, self.branches(), jax.random.fold_in(key, t), t, last_action)

    def branches(self) -> list[Callable[..., PyTree]]:
        def branch(function: Callable[..., PyTree], sees: bool) -> Callable[..., PyTree]:
            return lambda *arguments: _tidy(function(*arguments[: 2 + sees]))

        return list(map(branch, self.functions, self.see_last_action))


def gather(
    algorithm: Algorithm, streams: Any, num_rounds: int | None
) -> tuple[Recorded | Generated, Any, np.ndarray, int]:
    """Returns how to draw rows, each stream's source (stacked), the labels, and T."""
    if not isinstance(streams, Mapping):
        streams = dict(enumerate(streams if isinstance(streams, list) else [streams]))
    if not streams:
        raise ValueError("streams is empty")
    if num_rounds is not None:
        num_rounds = _checks.integer("num_rounds", num_rounds)
    labels = as_labels(list(streams))
    if not any(map(callable, streams.values())):
        rows = {name: _read(algorithm, name, one, num_rounds) for name, one in streams.items()}
        _check_alike(rows, "; num_rounds cuts them to one length")
        xp = jnp if _checks.is_traced(list(rows.values())) else np
        stacked = jax.tree.map(lambda *leaves: xp.stack(leaves), *rows.values())
        return Recorded(), stacked, labels, stacked[0].shape[1]
    if not all(map(callable, streams.values())):
        raise TypeError("streams must be all arrays or all functions")
    if num_rounds is None:
        raise TypeError("num_rounds is needed when streams are functions")
    generated = Generated(
        tuple(map(as_pytree, streams.values())), tuple(map(_sees_last_action, streams.values()))
    )
    arguments = jax.random.key(0), np.int32(0), first_action(algorithm)
    shapes = [jax.eval_shape(branch, *arguments) for branch in generated.branches()]
    _check_alike(dict(zip(streams, shapes, strict=True)), "")
    if shapes[0][2] is not None:
        _rounds.check_takes_masks(algorithm)
    return generated, np.arange(len(streams), dtype=np.int32), labels, num_rounds


def first_action(algorithm: Algorithm) -> jax.Array | None:
    """What an adversary is shown before the first round."""
    return algorithm.decision_set.center if hasattr(algorithm, "decision_set") else None


def as_labels(names: list[Any]) -> np.ndarray:
    for name in names:
        if not isinstance(name, str | numbers.Real):
            raise TypeError(f"names must be strings or numbers, got {name!r}")
    return np.array(names, None if len(set(map(type, names))) == 1 else object)


def as_pytree(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function that `jit` takes as an argument. Those that are pytrees keep their leaves."""
    is_pytree = isinstance(function, jax.tree_util.Partial | Struct)
    return function if is_pytree else jax.tree_util.Partial(function)


def _sees_last_action(function: Callable[..., PyTree]) -> bool:
    signature = inspect.signature(function)
    try:
        signature.bind("key", "t")
    except TypeError:
        return True
    return "last_action" in signature.parameters


def _split(stream: Any, name: str) -> tuple[PyTree, ...]:
    if not isinstance(stream, tuple) or len(stream) not in (2, 3):
        raise TypeError(f"{name} must be {_FORMS}, got {type(stream).__name__}")
    return stream[0], stream[1], stream[2] if len(stream) == 3 else None


def _tidy(row: PyTree) -> tuple[PyTree, ...]:
    """Gives every function's row the same types, whatever mix of ints and floats it returns."""
    context, target, mask = _split(row, "each stream")
    target = jax.tree.map(jnp.asarray, _checks.arrays("a stream's target", target))
    mask = None if mask is None else jnp.asarray(mask, bool)
    return _checks.floats("a stream's context", context), target, mask


def _read(
    algorithm: Algorithm, name: Any, stream: Any, num_rounds: int | None
) -> tuple[PyTree, ...]:
    contexts, targets, masks = _split(stream, f"stream {name!r}")
    contexts, targets = _checks.floats("contexts", contexts), _checks.arrays("targets", targets)
    count = _checks.num_rows(contexts=contexts, targets=targets)
    if count < (num_rounds or 1):
        raise ValueError(f"stream {name!r} has {count} rows and needs {num_rounds or 1} or more")
    if masks is not None:
        masks = _rounds.check_masks(algorithm, masks, targets)
    rows = contexts, targets, masks
    rows = rows if _checks.is_traced(rows) else jax.device_get(rows)
    return jax.tree.map(lambda leaf: leaf[:num_rounds], rows)


def _check_alike(rows: dict[Any, Any], hint: str) -> None:
    shapes = {name: jax.tree.map(lambda leaf: list(leaf.shape), row) for name, row in rows.items()}
    first = next(iter(shapes))
    for name, shape in shapes.items():
        if shape != shapes[first]:
            raise ValueError(
                f"streams must have the same shapes, but {first!r} has {shapes[first][:2]} and "
                f"{name!r} has {shape[:2]}{hint}"
            )
