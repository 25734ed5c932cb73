"""The leaves of N oblivious trees, laid end to end."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Leaves(NamedTuple):
    """The tables have no axis of length 1, whose order XLA would change by copying."""

    values: jax.Array  # (trees·leaves,) or (trees·leaves, action size)
    totals: jax.Array  # (trees·leaves,), whatever slows a leaf's steps

    @classmethod
    def empty(cls, num_trees: int, depth: int, action_size: int) -> Self:
        count = num_trees << depth
        return cls(jnp.zeros((count, action_size) if action_size > 1 else count), jnp.zeros(count))

    def read(self, slots: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Values of shape (*slots, action size) and totals of shape (*slots, 1)."""
        return take(self.values, slots).reshape(*slots.shape, -1), take(self.totals, slots)[
            ..., None
        ]

    def write(self, slots: jax.Array, values: jax.Array, totals: jax.Array) -> "Leaves":
        def put(table: jax.Array, new: jax.Array) -> jax.Array:
            new = new.reshape(len(slots), *table.shape[1:])
            return table.at[slots].set(new, unique_indices=True, **_TRUSTED)

        return Leaves(put(self.values, values), put(self.totals, totals))

    def replant(self, trees: jax.Array, values: jax.Array) -> "Leaves":
        """Gives some trees new values and zero totals. A tree that is out of range is ignored."""

        def put(table: jax.Array, new: jax.Array) -> jax.Array:
            new = new.reshape(len(trees), -1)
            by_tree = table.reshape(-1, new.shape[1])
            return by_tree.at[trees].set(new, mode="drop").reshape(table.shape)

        return Leaves(put(self.values, values), put(self.totals, jnp.zeros(values.shape[:2])))


def slots(passed: jax.Array) -> jax.Array:
    """Each tree's row of the tables, from the (depth, trees) outcomes of its tests."""
    depth = len(passed)
    # XLA would recompute shifts and ors in each of their users, but computes a product once.
    places = jnp.array([1 << place for place in reversed(range(depth))], float)
    return slots_of(jnp.matmul(places, passed.astype(float), precision="highest"), depth)


def slots_of(leaves: jax.Array, depth: int) -> jax.Array:
    # A NumPy constant lets XLA see that predicting and learning read the same slots.
    return (np.arange(len(leaves), dtype=np.int32) << depth) + leaves.astype(jnp.int32)


def pack(bits: jax.Array) -> jax.Array:
    """Integers whose bit i is `bits[i]`."""
    # Unrolled, as XLA vectorises this and not a reduction over the leading axis.
    return functools.reduce(
        jnp.bitwise_or, [bit.astype(jnp.int32) << place for place, bit in enumerate(bits)]
    )


def take(array: jax.Array, indices: Any) -> jax.Array:
    """`array[indices]`, for indices known to be in range."""
    return array.at[indices].get(**_TRUSTED)
