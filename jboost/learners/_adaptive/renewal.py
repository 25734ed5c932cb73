"""When trees get new splits, and what their new leaves start from."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost import _xla
from jboost._stored import stored_as
from jboost.learners._adaptive.splits import Splits, Window, choose, with_signs
from jboost.learners._leaves import Leaves

_GROUPS = 64  # the trees are renewed one group at a time
_FEWEST_GROUPS = 32  # a smaller stack is renewed as often as one of this size
_LIFETIME = 3.0  # a tree lives about this many times the stream's age


@stored_as("learners.Renewal")
class Renewal(NamedTuple):
    owed: jax.Array  # groups, as a fraction
    done: jax.Array  # groups; wrapping round is harmless
    merits: jax.Array  # (features,)
    key: jax.Array

    @classmethod
    def empty(cls, key: jax.Array, features: int) -> Self:
        bits = jax.random.bits(key, (2,), jnp.uint32)
        return cls(jnp.zeros(()), jnp.uint32(0), jnp.ones(features), bits)

    def advance(
        self,
        splits: Splits,
        leaves: Leaves,
        window: Window,
        age: jax.Array,
        live: jax.Array,
        candidates: int,
    ) -> tuple["Renewal", Splits, Leaves]:
        """One round, in which the next group of trees is renewed if that is due."""
        depth, count = splits.cut.shape
        group_size = -(-count // _GROUPS)
        groups = -(-count // group_size)
        owed = self.owed + live * jnp.minimum(max(groups, _FEWEST_GROUPS) / (_LIFETIME * age), 1)
        due = owed >= 1

        # Every group spans the stack, as later copies weigh more in the mix.
        group = jnp.arange(0, count, groups, jnp.int32) + (self.done % groups).astype(jnp.int32)
        written = jnp.where(due, group, count)  # an index that is out of range writes nothing
        group = jnp.minimum(group, count - 1)

        def renew(leaves: Leaves, old: Splits, merits: jax.Array) -> Any:
            rows = jax.lax.stop_gradient(window)
            key = jax.random.wrap_key_data(self.key, impl="threefry2x32")
            key = jax.random.fold_in(key, self.done)
            new, places, new_merits = choose(key, rows, merits, old.cut.shape, candidates)
            old_places = _xla.pack(old.passed(with_signs(rows.contexts.T))[::-1])
            outputs = leaves.read((group[:, None] << depth) + old_places)[0]
            values = jax.vmap(_inherit, (0, 0, None, None))(outputs, places, rows.present, depth)
            return leaves.replant(written, values), new, jnp.where(due, new_merits, merits)

        # The splits are written outside the branch, or XLA would copy them all every round.
        old = Splits(*(field[:, group] for field in splits))
        leaves, new, merits = jax.lax.cond(
            _xla.in_any_run(due), renew, lambda *same: same, leaves, old, self.merits
        )
        splits = jax.tree.map(lambda a, b: a.at[:, written].set(b, mode="drop"), splits, new)
        return Renewal(owed - due, self.done + due, merits, self.key), splits, leaves


def _inherit(outputs: jax.Array, leaves: jax.Array, present: jax.Array, depth: int) -> jax.Array:
    """A new tree's leaf values: the mean of the old tree's `outputs` on the rows in each leaf.

    Each node counts its parent's value as one more row, which fills the leaves that have none.
    """
    rows = jnp.column_stack([outputs, jnp.ones(len(outputs))]) * present[:, None]
    levels = [jax.ops.segment_sum(rows, leaves, 1 << depth)]
    for _ in range(depth):
        levels.append(levels[-1][0::2] + levels[-1][1::2])
    root = levels.pop()
    values = root[:, :-1] / jnp.maximum(root[:, -1:], 1)
    for totals in reversed(levels):
        values = (totals[:, :-1] + jnp.repeat(values, 2, axis=0)) / (totals[:, -1:] + 1)
    return values
