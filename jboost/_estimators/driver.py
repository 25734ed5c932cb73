"""Runs a booster in place over any number of rows, with one compilation."""

import contextlib
import functools
import signal
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost._estimators.records import Record
from jboost.online import OnlineBooster, OnlineState

_MOST_ROWS = 512  # in one call to the device
_MOST_CELLS = 2**14  # a one-row call fills a whole buffer too, so keep it small
_VECTOR_ROWS = 16


class Driver(Record):
    """A booster and the only reference to its state, whose buffers each `learn` reuses.

    Both are kept flat, because flattening them takes longer than a round does.
    """

    structure: Any
    settings: list[jax.Array]
    arrays: list[jax.Array]

    @classmethod
    def of(cls, booster: OnlineBooster, state: OnlineState) -> "Driver":
        settings = [jax.device_put(np.asarray(leaf)) for leaf in jax.tree.leaves(booster)]
        return cls(jax.tree.structure((booster, state)), settings, jax.tree.leaves(state))

    def parts(self) -> tuple[OnlineBooster, OnlineState]:
        return self.structure.unflatten(self.settings + self.arrays)

    def learn(self, contexts: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Returns each row's action before it was learnt. Call it inside `uninterrupted`."""
        pieces = []
        for count, buffers in _padded(contexts, targets, weights):
            self.arrays, actions = _learn(
                self.structure, self.settings, self.arrays, count, *buffers
            )
            pieces.append(np.asarray(actions)[:count])
        return np.concatenate(pieces, dtype=np.float64)

    def predict(self, contexts: np.ndarray) -> np.ndarray:
        """Returns the actions for many rows, in memory that does not grow with their number."""
        pieces = []
        for count, (buffer,) in _padded(contexts):
            actions = _predict(self.structure, self.settings + self.arrays, count, buffer)
            pieces.append(np.asarray(actions)[:count])
        return np.concatenate(pieces, dtype=np.float64)

    def predict_one(self, context: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            context = context.astype(jax.dtypes.canonicalize_dtype(np.float64))
        action = _predict_one(self.structure, self.settings + self.arrays, context)
        return np.asarray(action, np.float64)

    # The state is overwritten in place, so it may share memory with nothing that is handed out.
    def __getstate__(self) -> dict[str, Any]:
        booster, state = jax.tree.map(np.array, self.parts())
        return {"booster": booster, "state": state}

    @classmethod
    def restore(cls, booster: OnlineBooster, state: OnlineState) -> "Driver":
        return cls.of(booster, jax.tree.map(lambda leaf: jax.device_put(np.array(leaf)), state))


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Holds Ctrl-C back until the block ends: halfway through, the old state is already gone."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


def _padded(*arrays: np.ndarray) -> Iterator[tuple[np.int32, list[np.ndarray]]]:
    """Cuts rows into at least one set of buffers of one shape, each with its count of rows."""
    length, width = arrays[0].shape
    size = max(min(_MOST_CELLS // width, _MOST_ROWS) // _VECTOR_ROWS, 1) * _VECTOR_ROWS
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    for start in range(0, max(length, 1), size):
        count = min(size, length - start)
        buffers = [np.zeros((size, *array.shape[1:]), dtype) for array in arrays]
        with np.errstate(over="ignore"):  # too large for float32 reads as infinite
            for buffer, array in zip(buffers, arrays, strict=True):
                buffer[:count] = array[start : start + count]
        yield np.int32(count), buffers


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def _learn(
    structure: Any,
    settings: list[jax.Array],
    arrays: list[jax.Array],
    count: jax.Array,
    contexts: jax.Array,
    targets: jax.Array,
    weights: jax.Array,
) -> tuple[list[jax.Array], jax.Array]:
    booster, state = structure.unflatten(settings + arrays)

    def play(row: jax.Array, carry: tuple[OnlineState, jax.Array]) -> tuple[OnlineState, jax.Array]:
        state, actions = carry
        state, info = booster.update(state, contexts[row], targets[row], weights[row])
        return state, actions.at[row].set(info.action)

    actions = jnp.zeros((len(contexts), *booster.decision_set.center.shape))
    state, actions = jax.lax.fori_loop(0, count, play, (state, actions))
    return jax.tree.leaves(state), actions


@functools.partial(jax.jit, static_argnums=0)
def _predict(
    structure: Any, leaves: list[jax.Array], count: jax.Array, contexts: jax.Array
) -> jax.Array:
    booster, state = structure.unflatten(leaves)
    blocks = contexts.reshape(-1, _VECTOR_ROWS, contexts.shape[1])
    shape = booster.decision_set.center.shape

    def play(block: jax.Array, actions: jax.Array) -> jax.Array:
        return actions.at[block].set(jax.vmap(booster.predict, (None, 0))(state, blocks[block]))

    actions = jnp.zeros((*blocks.shape[:2], *shape))
    return jax.lax.fori_loop(0, -(-count // _VECTOR_ROWS), play, actions).reshape(-1, *shape)


@functools.partial(jax.jit, static_argnums=0)
def _predict_one(structure: Any, leaves: list[jax.Array], context: jax.Array) -> jax.Array:
    booster, state = structure.unflatten(leaves)
    return booster.predict(state, context)
