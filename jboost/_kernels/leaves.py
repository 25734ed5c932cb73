"""The leaves of N oblivious trees, laid end to end."""

import functools
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.stored import stored_as
from jboost._kernels.splits import first_slots, leaves_of
from jboost._kernels.variants import never
from jboost._kernels.xla import IN_BOUNDS, in_any_run, stored, take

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
        values, totals = (take(table, slots) for table in self)
        return values.reshape(*slots.shape, -1), totals[..., None]

    def write(self, slots: jax.Array, values: jax.Array, totals: jax.Array) -> "Leaves":
        """Replaces the entries at (B, trees) slots. Rows that meet in a leaf must agree."""

        def put(table: jax.Array, new: jax.Array) -> jax.Array:
            new = new.reshape(slots.size, *table.shape[1:])
            return table.at[slots.ravel()].set(new, unique_indices=len(slots) == 1, **IN_BOUNDS)

        return Leaves(put(self.values, values), put(self.totals, totals))

    def step(
        self,
        slots: jax.Array,
        moves: jax.Array,
        totals: jax.Array,
        sizes: jax.Array,
        errors: jax.Array,
    ) -> "Leaves":
        """Steps the leaves of R rows, of which the first B are new. R is a multiple of B.

        Args:
            slots: Shape (R, trees).
            moves: What the new rows add to their values, shape (B, trees, action size).
            totals: Their new totals, shape (B, trees, 1).
            sizes: Shape (R, trees, 1). Each other row adds its size times its error.
            errors: Shape (R, action size).
        """
        chex.assert_equal_shape_prefix([slots, sizes], 2)
        chex.assert_equal_shape_prefix([moves, totals], 2)
        moves, sizes, errors = stored(~never(errors), (moves, sizes, errors))
        # A mask over blocks of B rows, since a CPU is slow across a concatenation.
        old = (sizes * errors[:, None]).reshape(-1, *moves.shape)
        moves = jnp.where((np.arange(len(old)) == 0)[:, None, None, None], moves[None], old)
        return Leaves(
            self.values.at[slots].add(
                moves.reshape(slots.shape + self.values.shape[1:]), **IN_BOUNDS
            ),
            self.totals.at[slots[: len(totals)]].set(totals[..., 0], **IN_BOUNDS),
        )

    def crowding(self, slots: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For R rows of these weights, their leaves' totals and the weight that meets in each.

        Both have the shape (R, trees, 1).
        """
        chex.assert_shape(weights, slots.shape[:1])
        is_sound = ~never(weights)
        slots, weights = stored(is_sound, (slots, weights))
        met = self.pooled(slots, jnp.broadcast_to(weights[:, None, None], (*slots.shape, 1)))
        return stored(is_sound, (self.read(slots)[1], met))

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


def sums_by_leaf(
    old: Leaves,
    trees: jax.Array,
    tables: tuple[jax.Array, jax.Array],
    rows: tuple[jax.Array, jax.Array, jax.Array, jax.Array],
    filled: jax.Array,
    block: int,
) -> jax.Array:
    """Sums rows' weighted aims in the leaves of k trees' new splits.

    Args:
        old: The leaves of all the trees.
        trees: The indices of the k trees.
        tables: Their old splits and their new ones, each of shape (depth, 4, k).
        rows: Contexts (rows, features); aims (rows, action size); whether each of these is known,
            or else is the tree's old output; and weights (rows,).
        filled: How many of the rows are real. Only their blocks cost time.
        block: The rows in a block, which divides their number.

    Returns:
        Shape (k, leaves, action size + 1), with the sum of the weights last.
    """
    (count, size), depth, both = rows[1].shape, len(tables[0]), jnp.concatenate(tables, axis=2)
    chex.assert_shape(both, (depth, 4, 2 * len(trees)))
    chex.assert_is_divisible(count, block)

    def add_block(sums: jax.Array, start: jax.Array) -> jax.Array:
        contexts, aims, known, weights = (
            jax.lax.dynamic_slice_in_dim(x, start, block) for x in rows
        )
        before, after = jnp.split(leaves_of(both, contexts.T), 2)
        wanted = jnp.where(known[None], aims[None], old.read((trees[:, None] << depth) + before)[0])
        tallies = jnp.concatenate([wanted, jnp.ones_like(wanted[..., :1])], axis=2)
        places = first_slots(depth, len(trees))[:, None] + after
        return sums.at[places].add(tallies * weights[None, :, None], **IN_BOUNDS)

    # A branch in a loop of fixed length, since a loop of unknown length has no gradient.
    def add_if_filled(sums: jax.Array, start: jax.Array) -> tuple[jax.Array, None]:
        return jax.lax.cond(
            in_any_run(start < filled), add_block, lambda x, _: x, sums, start
        ), None

    starts = jnp.arange(0, count, block, dtype=jnp.int32)
    sums = jax.lax.scan(add_if_filled, jnp.zeros((len(trees) << depth, size + 1)), starts)[0]
    return sums.reshape(len(trees), -1, size + 1)
