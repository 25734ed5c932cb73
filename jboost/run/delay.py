"""Late targets: rows wait in a ring between being played and being learnt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as
from jboost._core.struct import Struct
from jboost._core.types import Algorithm, ArrayLike, PyTree, State
from jboost._kernels import loop
from jboost._kernels.loop import Row
from jboost.learners import late_by
from jboost.run import rounds


@stored_as("jboost.Waiting")
class Waiting(Struct):
    """The rows that `run` has played with a `delay` and not yet learnt.

    Pass `Waiting()` to the first call, and what each call returns to the next. The fields are not
    part of the interface.
    """

    lessons: PyTree = None  # the arguments of `update`, oldest first
    weights: ArrayLike = None  # 0 where there is no row


class Queue(NamedTuple):
    """A ring with room for the waiting rows and for one round more."""

    lessons: PyTree
    weights: jax.Array
    head: jax.Array  # where the next row goes


def empty_queue(algorithm: Algorithm, state: State, row: Row, delay: int) -> Queue:
    """A queue for rounds shaped like `row`, which may hold shapes only."""
    axes = row.weight.ndim
    size = delay + (row.weight.shape[0] if axes else 1)
    shapes = jax.eval_shape(lambda row: rounds.rehearse(algorithm, state, row)[0], row)
    lessons = jax.tree.map(lambda leaf: jnp.ones((size, *leaf.shape[axes:]), leaf.dtype), shapes)
    if rounds.has_memory(algorithm):
        lessons[2]["is_real"] = jnp.zeros(size, bool)
    return Queue(lessons, jnp.zeros(size), jnp.int32(delay))


def play_late(
    algorithm: Algorithm, carry: tuple[State, Queue], row: Row
) -> tuple[tuple[State, Queue], PyTree]:
    """Plays a row or a mini-batch, and then learns as many of the rows that have waited longest."""
    state, queue = carry
    size, count = len(queue.weights), row.weight.size
    with late_by(size - count):  # here too, so that `update` is traced only once
        lesson, entry = rounds.rehearse(algorithm, state, row)
    places = queue.head + jnp.arange(count, dtype=jnp.int32).reshape(row.weight.shape)
    kept = jax.tree.map(
        lambda ring, new: ring.at[jnp.where(row.is_real, places % size, size)].set(
            new, mode="drop"
        ),
        (queue.lessons, queue.weights),
        (lesson, jnp.where(entry.skipped, 0, row.weight)),
    )
    due, weight = jax.tree.map(lambda ring: ring[(places + count) % size], kept)
    with late_by(size - count):
        weight = jnp.where(row.is_real, weight, 0)
        state, _ = rounds.learn(algorithm, state, due, weight, row.is_real)
    if rounds.has_memory(algorithm):
        actions = entry.actions if row.weight.ndim else entry.actions[None]
        state = algorithm.after_playing(state, actions, row.is_real)
    head = (queue.head + jnp.sum(row.is_real, dtype=jnp.int32)) % size
    return (state, Queue(kept[0], kept[1], head)), entry


def waiting_in(queue: Queue, delay: int) -> Waiting:
    places = (queue.head - delay + jnp.arange(delay, dtype=jnp.int32)) % len(queue.weights)
    return Waiting(*jax.tree.map(lambda ring: ring[places], queue[:2]))


def resume(
    algorithm: Algorithm, state: State, waiting: Waiting, queue: Queue, delay: int
) -> tuple[State, Queue]:
    """Fills an empty queue. Rows that have already waited `delay` rows are learnt first."""
    if waiting.weights is None:
        return state, queue
    rows, count = (waiting.lessons, waiting.weights), len(waiting.weights)
    if count > delay:
        lessons, weights = jax.tree.map(lambda leaf: leaf[: count - delay], rows)
        state, _ = loop.scan_rows(
            lambda state, row: rounds.learn(algorithm, state, row.target, row.weight, row.is_real),
            state,
            Row(None, lessons, weights, is_real=jnp.ones(len(weights), bool)),
        )
    if not (kept := min(count, delay)):
        return state, queue
    found, expected = (jax.tree.map(lambda leaf: leaf.shape[1:], it) for it in (rows, queue[:2]))
    if found != expected:
        raise ValueError(
            f"waiting holds rows of shapes {found[0]}, but these are {expected[0]}: learn them "
            "first, by a call with delay=0"
        )

    def fill(ring: jax.Array, old: jax.Array) -> jax.Array:
        ring = ring.astype(jnp.promote_types(ring.dtype, old.dtype))
        return ring.at[delay - kept : delay].set(old[-kept:].astype(ring.dtype))

    lessons, weights = jax.tree.map(fill, queue[:2], rows)
    return state, Queue(lessons, weights, queue.head)
