"""Runs a booster in place over any number of rows, with one compilation."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.types import ArrayLike, PyTree, Scalar
from jboost._estimators.online.packing import Packing, host_copy, packing_of
from jboost._estimators.records import Record
from jboost._kernels import chunks, loop, xla
from jboost.online import OnlineBooster, OnlineState
from jboost.run import rounds

_MOST_ROWS = 256  # in one call to the device
_MOST_CELLS = 2**13  # a call that learns one row fills a whole chunk too, so keep it small
_VECTOR_ROWS = 64  # as many as `predict_batch` takes together
_ROW_BY_ROW = xla.QUICK_COMPILE, xla.FEW_THREADS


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
    def start(cls, booster: OnlineBooster, seed: int, width: int) -> "Driver":
        return cls.of(booster, _init(booster, np.uint32(seed), width))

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
        return self._in_chunks(learn_chunk, table)

    def predict(self, contexts: np.ndarray) -> np.ndarray:
        """Returns the rows' actions, in memory that does not grow with their number."""

        def predict_chunk(count: np.int32, chunk: np.ndarray) -> jax.Array:
            return _predict(self.packings, *self._on_device(), count, chunk)

        return self._in_chunks(predict_chunk, self._table(contexts))

    def _in_chunks(self, function: Callable[..., jax.Array], table: np.ndarray) -> np.ndarray:
        count, width = table.shape
        size = max(min(_MOST_CELLS // width, _MOST_ROWS) // _VECTOR_ROWS, 1) * _VECTOR_ROWS
        with jax.enable_x64(self.is_x64):
            if count > size:
                return chunks.map_chunks(function, table, size).astype(np.float64)
            chunk = np.zeros((size, width), table.dtype)  # as above, but quick enough for one row
            chunk[:count] = table
            return np.asarray(function(np.int32(count), chunk))[:count].astype(np.float64)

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

    def saved(self) -> dict[str, PyTree]:
        return {"booster": self.booster, "state": self.state()}

    @classmethod
    def restore(cls, booster: OnlineBooster, state: OnlineState) -> "Driver":
        return cls.of(booster, jax.tree.map(host_copy, state))


@functools.partial(xla.tuned_jit, static_argnums=2)
def _init(booster: OnlineBooster, seed: Scalar, width: int) -> OnlineState:
    return booster.init(jax.random.key(seed), np.zeros(width))


@functools.partial(xla.tuned_jit, tunings=_ROW_BY_ROW, static_argnums=0, donate_argnums=2)
def _learn(
    packings: tuple[Packing, Packing], settings: list, arrays: list, count: Scalar, table: jax.Array
) -> tuple[list[jax.Array], jax.Array]:
    """A row of the table is a weight, a target and a context. One of weight 0 is only predicted.

    All is unpacked inside the loop, or XLA would hand the small steps before it to other threads.
    """

    def play(arrays: list[jax.Array], cells: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        booster = packings[0].unpack(settings)
        center = booster.decision_set.center
        weight, target, context = jnp.split(cells, [1, 1 + center.size])
        row = loop.Row(context, target.reshape(center.shape), weight[0])

        def learn(_: Scalar, carry: PyTree) -> PyTree:
            state, played = rounds.play(booster, packings[1].unpack(carry[0]), row)
            return packings[1].pack(state, jnp), played.actions

        def predict() -> jax.Array:
            return booster.predict(packings[1].unpack(arrays), context)

        action = jax.lax.cond(row.weight > 0, lambda: jnp.zeros(center.shape), predict)
        # A loop of one turn or none, as a branch that returned the state would copy it.
        return jax.lax.fori_loop(0, jnp.int32(row.weight > 0), learn, (arrays, action))

    return loop.scan_rows(play, arrays, table, count=count)


@functools.partial(xla.tuned_jit, static_argnums=0)
def _predict(
    packings: tuple[Packing, Packing], settings: list, arrays: list, count: Scalar, table: jax.Array
) -> jax.Array:
    booster, state = packings[0].unpack(settings), packings[1].unpack(arrays)
    return loop.map_rows(
        functools.partial(booster.predict_batch, state), table, _VECTOR_ROWS, count
    )
