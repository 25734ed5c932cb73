"""The leaves of N oblivious trees, laid end to end."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.stored import stored_as
from jboost._kernels.xla import IN_BOUNDS, take

_COMPARED_ROWS = 16  # up to here, comparing each pair of rows is cheaper than clearing a table


@stored_as("learners.Leaves")
class Leaves(NamedTuple):
    """The tables have no axis of length 1, whose order XLA would change by copying."""

    values: jax.Array  # (trees·leaves,) or (trees·leaves, action size)
    totals: jax.Array  # (trees·leaves,), whatever slows a leaf's steps

    @classmethod
    def empty(cls, num_trees: int, depth: int, action_size: int) -> Self:
        count = num_trees << depth
        if count > 2**31 - 1:
            raise ValueError(
                f"{num_trees:,} trees of depth {depth} have more leaves than 32 bits can number: "
                "lower num_learners or depth"
            )
        return cls(jnp.zeros((count, action_size) if action_size > 1 else count), jnp.zeros(count))

    def read(self, slots: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Values of shape (*slots, action size) and totals of shape (*slots, 1)."""
        values, totals = take(self.values, slots), take(self.totals, slots)
        return values.reshape(*slots.shape, -1), totals[..., None]

    def write(self, slots: jax.Array, values: jax.Array, totals: jax.Array) -> "Leaves":
        """Replaces the entries at (B, trees) slots. Rows that meet in a leaf must agree."""

        def put(table: jax.Array, new: jax.Array) -> jax.Array:
            new = new.reshape(slots.size, *table.shape[1:])
            return table.at[slots.ravel()].set(new, unique_indices=len(slots) == 1, **IN_BOUNDS)

        return Leaves(put(self.values, values), put(self.totals, totals))

    def add(self, slots: jax.Array, moves: jax.Array, totals: jax.Array) -> "Leaves":
        """Adds to the values at (B, trees) slots, and replaces the totals of the first rows."""
        moves = moves.reshape(slots.shape + self.values.shape[1:])
        return Leaves(
            self.values.at[slots].add(moves, **IN_BOUNDS),
            self.totals.at[slots[: len(totals)]].set(totals[..., 0], **IN_BOUNDS),
        )

    def pooled(self, slots: jax.Array, amounts: jax.Array) -> jax.Array:
        """For (B, trees, k) amounts, the sum over the rows of the round in each row's leaf."""
        if len(slots) == 1:
            return amounts
        if len(slots) <= _COMPARED_ROWS:
            meets = [(slots == slots[row, None])[..., None] for row in range(len(slots))]
            parts = [jnp.where(meet, amounts[row, None], 0) for row, meet in enumerate(meets)]
            return functools.reduce(jnp.add, parts)
        table = jnp.zeros((len(self.totals), amounts.shape[2]))
        return take(table.at[slots].add(amounts, **IN_BOUNDS), slots)

    def replant(self, trees: jax.Array, new: "Leaves") -> "Leaves":
        """Replaces some trees, given one to a row. A tree that is out of range is ignored."""

        def put(table: jax.Array, new: jax.Array) -> jax.Array:
            new = new.reshape(len(trees), -1)
            by_tree = table.reshape(-1, new.shape[1])
            return by_tree.at[trees].set(new, mode="drop").reshape(table.shape)

        return Leaves(*map(put, self, new))


def slots(passed: jax.Array) -> jax.Array:
    """Each tree's row of the tables, from the (depth, trees) outcomes of its tests."""
    depth = len(passed)
    # XLA would recompute shifts and ors in each of their users, but computes a product once.
    places = jnp.array([1 << place for place in reversed(range(depth))], float)
    return slots_of(jnp.matmul(places, passed.astype(float), precision="highest"), depth)


def slots_of(leaves: jax.Array, depth: int) -> jax.Array:
    # A NumPy constant lets XLA see that predicting and learning read the same slots.
    return (np.arange(len(leaves), dtype=np.int32) << depth) + leaves.astype(jnp.int32)
