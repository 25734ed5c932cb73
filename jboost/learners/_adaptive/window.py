"""The last rows learnt. They choose new splits, fill new leaves, and are learnt again."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.struct import Struct, static
from jboost._core.vectors import divide
from jboost._kernels import xla
from jboost.learners._ring import next_places

_GOLDEN = 0.6180339887  # steps of this size round a circle spread most evenly


class PastRows(NamedTuple):
    """Some rows, and what they said about the leaves. The last three have an action's size."""

    contexts: jax.Array
    aims: jax.Array  # the mix of the leaves that would have left no residual
    applied: jax.Array  # the residual that the leaves have stepped along, in all
    weights: jax.Array  # 0 where the aim is not known, as for an arm that was not played


class Ring(NamedTuple):
    """Where a window stands."""

    filled: jax.Array
    position: jax.Array  # of the next row
    phase: jax.Array  # in [0, 1): which rows are learnt again next

    @classmethod
    def empty(cls) -> Self:
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()))


class Window(Struct):
    """A ring of rows. A row's age is 0 when it is the newest."""

    table: jax.Array  # the fields of `PastRows` side by side
    ring: Ring
    usual_weight: jax.Array  # the unit of the weights that are read and written
    features: int = static()

    @property
    def filled(self) -> jax.Array:
        return self.ring.filled.astype(jnp.int32)

    def read(self, ages: jax.Array) -> PastRows:
        rows = xla.take(self.table, self._places(ages))
        aims, applied, weights = jnp.split(rows[:, self.features :], 3, axis=1)
        return PastRows(rows[:, : self.features], aims, applied, divide(weights, self.usual_weight))

    def pick(self, count: int, horizon: jax.Array, arriving: int) -> tuple[jax.Array, jax.Array]:
        """Ages spread evenly below the horizon, and whether each is a row that is not a repeat."""
        span = jnp.floor(
            jnp.minimum(horizon, jnp.minimum(self.ring.filled, len(self.table) - arriving))
        )
        ages, before = (
            jnp.floor((jnp.arange(count, dtype=float) + self.ring.phase - back) * (span / count))
            for back in (0, 1)
        )
        return ages.astype(jnp.int32), (ages > before) & (ages < span)

    def write(self, rows: PastRows, live: jax.Array, ages: jax.Array) -> "Window":
        """Adds the `live` ones of some new rows. The last rows revise those of these `ages`."""
        size, (filled, position, phase) = len(self.table), self.ring
        arriving = live[: len(live) - len(ages)]
        new, added = next_places(position, arriving, size), jnp.sum(arriving, dtype=float)
        places = jnp.where(live, jnp.concatenate([new, self._places(ages)]), size)
        rows = rows._replace(weights=rows.weights * self.usual_weight)
        # A place that is out of range writes nothing.
        table = self.table.at[places].set(jnp.concatenate(rows, axis=1), mode="drop")
        phase = (phase + _GOLDEN * jnp.sign(added)) % 1
        ring = Ring(jnp.minimum(filled + added, size), (position + added) % size, phase)
        return self.replace(table=table, ring=ring)

    def _places(self, ages: jax.Array) -> jax.Array:
        return (self.ring.position.astype(jnp.int32) - 1 - ages) % len(self.table)
