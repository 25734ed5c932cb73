"""Runs a booster in place over any number of rows, with one compilation."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.types import PyTree, Scalar
from jboost._estimators.online.resident import Question, Resident
from jboost._kernels import loop
from jboost.online import OnlineBooster, OnlineState
from jboost.run import rounds

_MOST_ROWS = 256  # in one call to the device
_MOST_CELLS = 2**13  # a call that learns one row fills a whole table too, so keep it small
_VECTOR_ROWS = 64  # as many as `predict_batch` takes together


class Driver(Resident):
    """A booster on the device. A row of its tables is a weight, a target and a context."""

    _is_just_loaded = False
    _played = None  # the actions of rows that a lane has learnt, and `learn` is yet to be told of

    @classmethod
    def restore(cls, algorithm: OnlineBooster, state: OnlineState) -> Self:
        self = cls.of(algorithm, state)
        self._is_just_loaded = True
        return self

    @property
    def booster(self) -> OnlineBooster:
        return self.algorithm

    def learn(self, contexts: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Returns each row's action before it was learnt. Call it inside a job."""
        if self._played is not None:
            actions, self._played = self._played, None
            return actions
        blocks = weights[:, None], targets.reshape(len(targets), -1), contexts
        if self._is_just_loaded and not weights.any():  # it need not wait for a round to compile
            return self._in_tables(functools.partial(self._ask, _predict_each), *blocks)
        self._is_just_loaded = False
        return self._in_tables(functools.partial(self.play, _play), *blocks)

    def predict(self, contexts: np.ndarray) -> np.ndarray:
        """Returns the rows' actions, in memory that does not grow with their number."""
        return self._in_tables(functools.partial(self._ask, _predict_together), contexts)

    def lend(self, width: int) -> tuple[Any, Any, list, np.ndarray]:
        """For a lane: the program of `learn`, the settings, the state, and an empty table.

        The program must run no Python. It is `None` if there is none such yet, or JAX has none.
        """
        table = self._empty_table(1 + self._action_size + width)
        program = self._compiled(_play, table)
        call = getattr(program and program.function, "_call", None)
        is_native = type(call).__name__ == "PjitFunction"
        is_native &= jax.enable_x64.value == (self.dtype is np.float64)
        return call if is_native else None, self._on_device(), self.arrays, table

    def take_back(self, arrays: list, output: Any, played: list[np.ndarray]) -> None:
        """Takes a lane's last state and output, and the actions of the rows that it has learnt."""
        self.arrays, self._played = arrays, np.array(played, np.float64) if played else None
        if output is not None and self.read(output)[2]:
            self._tend()

    @functools.cached_property
    def _action_size(self) -> int:
        return jax.eval_shape(lambda: self.booster.decision_set.center).size

    def _empty_table(self, width: int) -> np.ndarray:
        size = max(min(_MOST_CELLS // width, _MOST_ROWS) // _VECTOR_ROWS, 1) * _VECTOR_ROWS
        return np.zeros((size, width), self.dtype)

    def _ask(self, question: Question, table: np.ndarray, count: int) -> np.ndarray:
        return self.ask(question, table, count)[:count]

    def _in_tables(self, call: Callable[..., np.ndarray], *blocks: np.ndarray) -> np.ndarray:
        """Calls `call(table, count)` on the rows, in tables of one shape."""
        table = self._empty_table(sum([block.shape[1] for block in blocks]))
        if (count := len(blocks[0])) > (size := len(table)):
            pieces = ([block[at : at + size] for block in blocks] for at in range(0, count, size))
            return np.concatenate([self._in_tables(call, *piece) for piece in pieces])
        with np.errstate(over="ignore"):  # too large for float32 reads as infinite
            np.concatenate(blocks, axis=1, out=table[:count])
        return call(table, count).astype(np.float64)


def _row(booster: OnlineBooster, cells: jax.Array) -> loop.Row:
    center = booster.decision_set.center
    weight, target, context = jnp.split(cells, [1, 1 + center.size])
    return loop.Row(context, target.reshape(center.shape), weight[0])


def _play(booster: OnlineBooster, state: OnlineState, cells: jax.Array) -> PyTree:
    """A row of weight 0 is only predicted."""
    row = _row(booster, cells)

    def learn(_: Scalar, carry: PyTree) -> PyTree:
        state, played = rounds.play(booster, carry[0], row)
        return state, played.actions

    def predict() -> jax.Array:
        return booster.predict(state, row.context)

    action = jax.lax.cond(row.weight > 0, lambda: jnp.zeros_like(row.target), predict)
    # A loop of one turn or none, as a branch that returned the state would copy it.
    return jax.lax.fori_loop(0, jnp.int32(row.weight > 0), learn, (state, action))


def _predict_each(
    booster: OnlineBooster, state: OnlineState, rows: jax.Array, count: jax.Array
) -> jax.Array:
    def predict(_: None, cells: jax.Array) -> tuple[None, jax.Array]:
        return None, booster.predict(state, _row(booster, cells).context)

    return loop.play_rounds(predict, None, rows, 0, count[0])[1]


def _predict_together(
    booster: OnlineBooster, state: OnlineState, rows: jax.Array, count: jax.Array
) -> jax.Array:
    predict = functools.partial(booster.predict_batch, state)
    return loop.map_rows(predict, rows, _VECTOR_ROWS, jnp.int32(count[0]))
