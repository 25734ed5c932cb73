"""The tests of oblivious trees, and the leaves that they send rows to."""

import functools
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.stored import stored_as
from jboost._kernels import variants
from jboost._kernels.xla import take

_FEW_ROWS = 4  # up to here a CPU vectorises over the trees, and beyond it over the rows
_FEW_FEATURES = 16  # up to here, halving the choice by each bit of an index beats looking it up
_BYTE = 256


@stored_as("learners.Splits")
class SplitTable(NamedTuple):
    """Tests `±x[first] + slope·x[second] ≥ cut`, which a missing value fails.

    The table holds ±(first + 1), second, slope and cut, so that one write renews a tree.
    """

    table: jax.Array  # (depth, 4, trees)

    @classmethod
    def empty(cls, depth: int, trees: int) -> Self:
        """Splits that every context fails."""
        cut_only = np.array([1, 0, 0, np.inf])[None, :, None]
        return cls(jnp.broadcast_to(jnp.asarray(cut_only, float), (depth, 4, trees)))

    def replant(self, trees: jax.Array, table: jax.Array) -> "SplitTable":
        """Gives k trees a (depth, 4, k) table. A tree that is out of range is ignored."""
        chex.assert_shape(table, (*self.table.shape[:2], len(trees)))
        lines, count = 4 * len(table), self.table.shape[2]
        # Flat, since XLA would transpose both tables to write along their last axis.
        places = trees[None] + np.arange(lines, dtype=np.int32)[:, None] * count
        places = jnp.where(trees[None] < count, places, lines * count).ravel()
        return SplitTable(
            self.table.ravel().at[places].set(table.ravel(), mode="drop").reshape(self.table.shape)
        )

    def slots(self, rows: jax.Array) -> jax.Array:
        """For (B, features) rows with no infinity, the (B, trees) places among the leaves."""
        chex.assert_rank(rows, 2)
        table, rows = jax.lax.stop_gradient((self.table, rows))
        if len(rows) <= _FEW_ROWS:
            return jnp.stack([_slots_of_one(table, row) for row in rows])
        unrolled = functools.partial(leaves_of, unroll=True)  # a GPU then launches one kernel
        leaves = jax.lax.platform_dependent(table, rows.T, cpu=leaves_of, default=unrolled)
        return leaves.T + first_slots(len(table), table.shape[2])[None]


def passed(tests: jax.Array, columns: jax.Array) -> jax.Array:
    """The outcomes (..., rows) of (4, ...) tests, on columns of shape (features, rows)."""
    first, second = (take(columns, x.astype(jnp.int32)) for x in (abs(tests[0]) - 1, tests[1]))
    sign, slope, cut = (x[..., None] for x in (jnp.sign(tests[0]), tests[2], tests[3]))
    return sign * first + slope * second >= cut


def leaves_of(table: jax.Array, columns: jax.Array, unroll: bool = False) -> jax.Array:
    """Each tree's leaf for each row, shape (trees, rows)."""

    def descend(leaves: jax.Array, tests: jax.Array) -> tuple[jax.Array, None]:
        return 2 * leaves + passed(tests, columns).astype(jnp.int32), None

    roots = jnp.zeros((table.shape[2], columns.shape[1]), jnp.int32)
    return jax.lax.scan(descend, roots, table, unroll=unroll)[0]


def slots_from(outcomes: jax.Array) -> jax.Array:
    """Each tree's place among the leaves, from the (depth, trees) outcomes of its tests."""
    depth, trees = outcomes.shape
    # XLA would recompute shifts and ors in each of their users, but computes a product once.
    places = jnp.array([1 << place for place in reversed(range(depth))], float)
    leaves = jnp.matmul(places, outcomes.astype(float), precision="highest")
    return first_slots(depth, trees) + leaves.astype(jnp.int32)


def first_slots(depth: int, trees: int) -> np.ndarray:
    # A NumPy constant lets XLA see that predicting and learning read the same slots.
    return np.arange(trees, dtype=np.int32) << depth


def _slots_in_kernel(table: jax.Array, row: jax.Array) -> jax.Array:
    depth, _, trees = table.shape
    # Or XLA would keep each bit of each index from round to round, and loading them takes longer.
    outcomes = _passed_by_one(jnp.where(variants.never(row), 0, table), row)
    places = (1 << (depth - 1 - jax.lax.iota(jnp.int32, depth))).astype(table.dtype)
    leaves = (places @ outcomes.astype(table.dtype)).astype(jnp.int32)
    return (jax.lax.iota(jnp.int32, trees) << depth) + leaves


@variants.in_kernel(_slots_in_kernel)
def _slots_of_one(table: jax.Array, row: jax.Array) -> jax.Array:
    return slots_from(_passed_by_one(table, row))


def _passed_by_one(table: jax.Array, row: jax.Array) -> jax.Array:
    features = abs(table[:, 0]) - 1, table[:, 1]
    first, second = (_pick(row, x) for x in features)
    return jnp.where(table[:, 0] < 0, -first, first) + table[:, 2] * second >= table[:, 3]


def _pick(values: jax.Array, places: jax.Array) -> jax.Array:
    """`values[places]`, for a vector of values and places that are held as floats."""
    # Added to this, a whole number is the low bits of the sum. A conversion checks its range.
    info = jnp.finfo(places.dtype)
    bits = jax.lax.bitcast_convert_type(places + 2.0**info.nmant, f"int{info.bits}")
    if len(values) > _BYTE:
        return take(values, places.astype(jnp.int32))
    if len(values) > _FEW_FEATURES:  # no byte can be out of range, so XLA checks none
        return take(jnp.pad(values, (0, _BYTE - len(values))), bits.astype(jnp.uint8))
    left = [jax.lax.broadcast(value, places.shape) for value in values]
    for bit in range((len(values) - 1).bit_length()):
        choose = functools.partial(jax.lax.select, bits << (info.bits - 1 - bit) < 0)
        left = [*map(choose, left[1::2], left[::2]), *left[len(left) // 2 * 2 :]]
    return left[0]
