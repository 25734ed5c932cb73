"""Runs a booster in place over any number of rows, with one compilation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _chunks, _loop, _rounds
from jboost._estimators.packing import Packing, host_copy, packing_of
from jboost._estimators.records import Record
from jboost._types import ArrayLike, PyTree, Scalar
from jboost.online import OnlineBooster, OnlineState

_MOST_ROWS = 256  # in one call to the device
_MOST_CELLS = 2**12  # a call that learns one row fills a whole chunk too, so keep it small
_VECTOR_ROWS = 32


class Driver(Record):
    """A booster and the only reference to its state, whose buffers each `learn` reuses.

    Both are kept packed, because flattening them takes longer than a round does.
    """

    booster: OnlineBooster
    packings: tuple[Packing, Packing]
    arrays: list[ArrayLike]  # the state
    settings: list[jax.Array] | None  # `None` until the first call moves all to the device
    is_x64: bool  # the precision in which it began, and goes on

    @classmethod
    def of(cls, booster: OnlineBooster, state: OnlineState) -> "Driver":
        booster = jax.tree.map(host_copy, booster)
        packings = packing_of(booster), packing_of(state)
        return cls(booster, packings, packings[1].pack(state, np), None, jax.enable_x64.value)

    def change(self, **settings: object) -> None:
        """Changes numbers of the booster, and keeps its state."""
        self.booster = jax.tree.map(host_copy, self.booster.replace(**settings))
        self.settings = None

    def state(self) -> OnlineState:
        """A copy: the state is overwritten in place, so it may share memory with nothing."""
        return self.packings[1].unpack([host_copy(array) for array in self.arrays])

    def learn(self, contexts: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Returns each row's action before it was learnt. Call it inside `uninterrupted`."""

        def learn_chunk(count: np.int32, chunk: np.ndarray) -> jax.Array:
            self.arrays, actions = _learn(self.packings, *self._on_device(), count, chunk)
            return actions

        table = self._table(weights[:, None], targets.reshape(len(targets), -1), contexts)
        with jax.enable_x64(self.is_x64):
            return _chunks.map_chunks(learn_chunk, table, _chunk_size(table)).astype(np.float64)

    def predict(self, contexts: np.ndarray) -> np.ndarray:
        """Returns the rows' actions, in memory that does not grow with their number."""
        table = self._table(contexts)
        with jax.enable_x64(self.is_x64):
            if len(table) == 1:
                return np.asarray(_predict_one(self.packings, *self._on_device(), table), float)
            predict = functools.partial(_predict, self.packings, *self._on_device())
            return _chunks.map_chunks(predict, table, _MOST_ROWS).astype(np.float64)

    def _on_device(self) -> tuple[list[jax.Array], list[jax.Array]]:
        """Loading touches no device, so that a forked worker gets as far as its clear error."""
        if self.settings is None:
            settings = self.packings[0].pack(self.booster, np)
            self.arrays, self.settings = jax.device_put((self.arrays, settings))
        return self.settings, self.arrays  # type: ignore[return-value]

    def _table(self, *blocks: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # too large for float32 reads as infinite
            return np.concatenate(blocks, axis=1, dtype=np.float64 if self.is_x64 else np.float32)

    def __sizeof__(self) -> int:
        """Counts the memory on the device, which Python cannot see."""
        on_device = (array.nbytes for array in self.arrays if isinstance(array, jax.Array))
        return super().__sizeof__() + sum(on_device)

    def __getstate__(self) -> PyTree:
        return {"booster": self.booster, "state": self.state()}

    @classmethod
    def restore(cls, booster: OnlineBooster, state: OnlineState) -> "Driver":
        return cls.of(booster, jax.tree.map(host_copy, state))


def _chunk_size(table: np.ndarray) -> int:
    return min(max(_MOST_CELLS // table.shape[1], _VECTOR_ROWS), _MOST_ROWS)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def _learn(
    packings: tuple[Packing, Packing], settings: list, arrays: list, count: Scalar, table: jax.Array
) -> tuple[list[jax.Array], jax.Array]:
    booster, state = packings[0].unpack(settings), packings[1].unpack(arrays)
    center = booster.decision_set.center
    weights, targets, contexts = jnp.split(table, [1, 1 + center.size], axis=1)
    rows = _loop.Row(contexts, targets.reshape(-1, *center.shape), weights[:, 0])
    state, trace = _rounds.play_rows(booster, state, rows, count=count)
    return packings[1].pack(state, jnp), trace.actions


@functools.partial(jax.jit, static_argnums=0)
def _predict(
    packings: tuple[Packing, Packing], settings: list, arrays: list, count: Scalar, table: jax.Array
) -> jax.Array:
    booster, state = packings[0].unpack(settings), packings[1].unpack(arrays)
    return _loop.map_rows(
        functools.partial(booster.predict_batch, state), table, _VECTOR_ROWS, count
    )


@functools.partial(jax.jit, static_argnums=0)
def _predict_one(
    packings: tuple[Packing, Packing], settings: list, arrays: list, table: jax.Array
) -> jax.Array:
    return packings[0].unpack(settings).predict_batch(packings[1].unpack(arrays), table)
