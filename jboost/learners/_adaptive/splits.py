"""The tests of oblivious trees, and the leaves that they send rows to."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.stored import stored_as
from jboost._kernels import xla
from jboost.learners import _leaves

_FEW_ROWS = 4  # up to here a CPU vectorises over the trees, and beyond it over the rows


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
        """Gives some trees new splits. A tree that is out of range is ignored."""
        lines, count = 4 * len(table), self.table.shape[2]
        # Flat, since XLA would transpose both tables to write along their last axis.
        places = trees[None] + np.arange(lines, dtype=np.int32)[:, None] * count
        places = jnp.where(trees[None] < count, places, lines * count).ravel()
        return SplitTable(
            self.table.ravel().at[places].set(table.ravel(), mode="drop").reshape(self.table.shape)
        )

    def slots(self, rows: jax.Array) -> jax.Array:
        """For (B, features) rows with no infinity, the (B, trees) places among the leaves."""
        table, rows = jax.lax.stop_gradient((self.table, rows))
        if len(rows) <= _FEW_ROWS:
            return jnp.stack([_leaves.slots(_passed_by_one(table, row)) for row in rows])
        first_slots = np.arange(table.shape[2], dtype=np.int32) << len(table)
        return leaves_of(table, rows.T).T + first_slots[None]


def passed(tests: jax.Array, columns: jax.Array) -> jax.Array:
    """The outcomes (..., rows) of (4, ...) tests, on columns of shape (features, rows)."""
    first, second = (xla.take(columns, x.astype(jnp.int32)) for x in (abs(tests[0]) - 1, tests[1]))
    sign, slope, cut = (x[..., None] for x in (jnp.sign(tests[0]), tests[2], tests[3]))
    return sign * first + slope * second >= cut


def leaves_of(table: jax.Array, columns: jax.Array) -> jax.Array:
    """Each tree's leaf for each row, shape (trees, rows)."""

    def descend(leaves: jax.Array, tests: jax.Array) -> tuple[jax.Array, None]:
        return 2 * leaves + passed(tests, columns).astype(jnp.int32), None

    return jax.lax.scan(descend, jnp.zeros((table.shape[2], columns.shape[1]), jnp.int32), table)[0]


def _passed_by_one(table: jax.Array, row: jax.Array) -> jax.Array:
    features = abs(table[:, 0]) - 1, table[:, 1]
    first, second = (xla.take_from_few(row, x.astype(jnp.int32)) for x in features)
    return jnp.where(table[:, 0] < 0, -first, first) + table[:, 2] * second >= table[:, 3]
