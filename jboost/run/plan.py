"""A run's rounds, and the loop over them that can be batched and differentiated."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.struct import Struct, static
from jboost._core.types import Algorithm, ArrayLike, PyTree, Scalar, State
from jboost._kernels import loop
from jboost._kernels.loop import Row
from jboost.run import delay, rounds, traces
from jboost.run.delay import Queue, Waiting


class Carry(NamedTuple):
    """What one round hands to the next."""

    state: State
    queue: Queue | None


class Plan(Struct):
    """What stays the same in all the rounds of a run."""

    algorithm: Algorithm
    batch_size: int = static()
    delay: int = static()
    record: Callable[..., PyTree] | None = static()

    @property
    def batch(self) -> tuple[int, ...]:
        """The leading axes of a round's rows."""
        return (self.batch_size,) if self.batch_size > 1 else ()

    def one_round(self, rows: Row) -> Row:
        """The shapes of a round of these rows."""
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(self.batch + x.shape[1:], x.dtype), rows)

    @jax.jit
    def begin(self, state: State, waiting: Waiting, rows: Row) -> Carry:
        """The first carry of a run with late targets."""
        queue = delay.empty_queue(self.algorithm, state, self.one_round(rows), self.delay)
        return Carry(*delay.resume(self.algorithm, state, waiting, queue, self.delay))

    @jax.jit
    def waiting(self, queue: Queue) -> Waiting:
        return delay.waiting_in(queue, self.delay)

    @jax.jit
    def play(self, carry: Carry, row: Row) -> tuple[Carry, PyTree]:
        """Returns the next carry, and a round's part of the trace."""
        if carry.queue is None:
            state, entry = rounds.play(self.algorithm, carry.state, row)
            after = Carry(state, None)
        else:
            late, entry = delay.play_late(self.algorithm, (carry.state, carry.queue), row)
            after = Carry(*late)
        if self.record is not None:
            records = rounds.recorded(self.record, self.algorithm, carry.state, row)
            entry = traces.with_records(entry, records)
        return after, entry


@functools.partial(jax.jit, static_argnums=2)
def row_keys(key: jax.Array, first_row: Scalar, count: int) -> jax.Array:
    """A row's key depends on its number alone, however the rows are grouped."""
    numbers = jnp.uint32(first_row) + jnp.arange(count, dtype=jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)


@jax.jit
def play_all(
    plan: Plan,
    state: State,
    waiting: Waiting | None,
    rows: Row,
    key: ArrayLike,
    first_row: Scalar,
) -> tuple[State, PyTree, Waiting | None]:
    """Returns the state, the trace and the rows that are waiting."""
    if key is not None:
        rows = rows._replace(key=row_keys(key, first_row, len(rows.weight)))
    carry = Carry(state, None) if waiting is None else plan.begin(state, waiting, rows)
    (state, queue), trace = loop.scan_rows(plan.play, carry, rows, *plan.batch)
    return state, trace, None if queue is None else plan.waiting(queue)
