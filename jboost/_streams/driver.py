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

from jboost._streams.records import Record
from jboost.online import OnlineBooster, OnlineState

_MOST_ROWS = 512  # in one call to the device
_MOST_CELLS = 2**14  # a one-row call fills a whole buffer too, so keep it small
_VECTOR_ROWS = 16


class Driver(Record):
    """A booster and the only reference to its state, whose buffers each `learn` reuses."""

    booster: OnlineBooster
    state: OnlineState

    def learn(self, contexts: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Returns each row's action before it was learnt. Call it inside `uninterrupted`."""
        actions = np.empty(targets.shape)
        for rows, buffers in _padded(contexts, targets, weights):
            count = np.int32(rows.stop - rows.start)
            self.state, played = _learn(self.booster, self.state, count, *buffers)
            actions[rows] = np.asarray(played)[:count]
        return actions

    def predict(self, contexts: np.ndarray) -> np.ndarray:
        """Returns the actions for many rows, in memory that does not grow with their number."""
        pieces = []
        for rows, (buffer,) in _padded(contexts):
            count = np.int32(rows.stop - rows.start)
            pieces.append(np.asarray(_predict(self.booster, self.state, count, buffer))[:count])
        return np.concatenate(pieces, dtype=np.float64)

    def predict_one(self, context: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            context = context.astype(jnp.result_type(float))
        return np.asarray(self.booster._predict(self.state, context), np.float64)

    # The state is overwritten in place, so it may share memory with nothing that is handed out.
    def __getstate__(self) -> dict[str, Any]:
        return {"booster": self.booster, "state": jax.tree.map(np.array, self.state)}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self.booster = fields["booster"]
        self.state = jax.tree.map(lambda leaf: jax.device_put(np.array(leaf)), fields["state"])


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


def _padded(*arrays: np.ndarray) -> Iterator[tuple[slice, list[np.ndarray]]]:
    """Cuts rows into buffers of one shape, in JAX's float type. There is always at least one."""
    length, width = arrays[0].shape
    size = max(min(_MOST_CELLS // width, _MOST_ROWS) // _VECTOR_ROWS, 1) * _VECTOR_ROWS
    dtype = jnp.result_type(float)
    for start in range(0, max(length, 1), size):
        rows = slice(start, min(start + size, length))
        buffers = [np.zeros((size, *array.shape[1:]), dtype) for array in arrays]
        with np.errstate(over="ignore"):  # too large for float32 reads as infinite
            for buffer, array in zip(buffers, arrays, strict=True):
                buffer[: rows.stop - start] = array[rows]
        yield rows, buffers


@functools.partial(jax.jit, donate_argnames="state")
def _learn(
    booster: OnlineBooster,
    state: OnlineState,
    count: jax.Array,
    contexts: jax.Array,
    targets: jax.Array,
    weights: jax.Array,
) -> tuple[OnlineState, jax.Array]:
    def play(row: jax.Array, carry: tuple[OnlineState, jax.Array]) -> tuple[OnlineState, jax.Array]:
        state, actions = carry
        state, info = booster.update(state, contexts[row], targets[row], weights[row])
        return state, actions.at[row].set(info.action)

    return jax.lax.fori_loop(0, count, play, (state, jnp.zeros_like(targets)))


@jax.jit
def _predict(
    booster: OnlineBooster, state: OnlineState, count: jax.Array, contexts: jax.Array
) -> jax.Array:
    blocks = contexts.reshape(-1, _VECTOR_ROWS, contexts.shape[1])
    shape = booster.decision_set.center.shape

    def play(block: jax.Array, actions: jax.Array) -> jax.Array:
        return actions.at[block].set(jax.vmap(booster.predict, (None, 0))(state, blocks[block]))

    actions = jnp.zeros((*blocks.shape[:2], *shape))
    return jax.lax.fori_loop(0, -(-count // _VECTOR_ROWS), play, actions).reshape(-1, *shape)
