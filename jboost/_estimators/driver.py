"""Runs a booster in place over any number of rows, with one compilation."""

import contextlib
import functools
import signal
import threading
from collections.abc import Iterator

import jax
import numpy as np

from jboost import _chunks, _loop, _rounds
from jboost._estimators.records import Record
from jboost._loop import Row
from jboost._types import PyTree, Scalar
from jboost.online import OnlineBooster, OnlineState

_MOST_ROWS = 512  # in one call to the device
_MOST_CELLS = 2**14  # a one-row call fills a whole buffer too, so keep it small
_VECTOR_ROWS = 16


class Driver(Record):
    """A booster and the only reference to its state, whose buffers each `learn` reuses.

    Both are kept flat, because flattening them takes longer than a round does.
    """

    structure: PyTree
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

        def learn_chunk(count: np.int32, chunk: Row) -> jax.Array:
            self.arrays, actions = _learn(self.structure, self.settings, self.arrays, count, chunk)
            return actions

        rows = Row(*map(_floats, (contexts, targets, weights)))
        return _chunks.map_chunks(learn_chunk, rows, _chunk_size(contexts)).astype(np.float64)

    def predict(self, contexts: np.ndarray) -> np.ndarray:
        """Returns the rows' actions, in memory that does not grow with their number."""
        predict = functools.partial(_predict, self.structure, self.settings + self.arrays)
        size = 1 if len(contexts) == 1 else _chunk_size(contexts)
        return _chunks.map_chunks(predict, _floats(contexts), size).astype(np.float64)

    # The state is overwritten in place, so it may share memory with nothing that is handed out.
    def __getstate__(self) -> PyTree:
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
    held: list[tuple] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


def _floats(array: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):  # too large for float32 reads as infinite
        return array.astype(jax.dtypes.canonicalize_dtype(np.float64))


def _chunk_size(contexts: np.ndarray) -> int:
    return max(min(_MOST_CELLS // contexts.shape[1], _MOST_ROWS) // _VECTOR_ROWS, 1) * _VECTOR_ROWS


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def _learn(structure: PyTree, settings: list, arrays: list, count: Scalar, rows: Row) -> PyTree:
    state, trace = _rounds.play_rows(*structure.unflatten(settings + arrays), rows, count=count)
    return jax.tree.leaves(state), trace.actions


@functools.partial(jax.jit, static_argnums=0)
def _predict(structure: PyTree, leaves: list, count: Scalar, contexts: jax.Array) -> jax.Array:
    booster, state = structure.unflatten(leaves)
    predict = jax.vmap(functools.partial(booster.predict, state))
    return _loop.map_rows(predict, contexts, min(len(contexts), _VECTOR_ROWS), count)
