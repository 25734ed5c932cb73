"""When trees get new splits, and which of them search for their own."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.types import Scalar
from jboost._kernels import draws, xla
from jboost._kernels.leaves import Leaves
from jboost._kernels.splits import SplitTable
from jboost.learners._adaptive.refit import refit
from jboost.learners._adaptive.search import DRAWS, search
from jboost.learners._adaptive.window import Window

_GROUPS = 16  # the trees are renewed one group at a time
_FEWEST_GROUPS = 8  # a smaller stack is renewed as often as one of this size
_ROWS_A_TURN = 86  # a round has a turn to renew for so many rows; on a GPU each turn is a wait
_LIFETIME = 3.0  # a tree lives about this many times the stream's age
_OLDEST = 2.0**15  # rows, past which renewal slows no further
_SEARCHERS = 512  # trees that search for their splits; the others take theirs from these
_LEAST_SEARCHED = 1024  # rows; even stale ones show which splits matter
_CYCLE = 2**23  # float32 counts this far
_BLOCK = 256  # rows; the work skips the blocks of the window that are still empty


class _Trees(NamedTuple):
    splits: SplitTable
    leaves: Leaves
    merits: jax.Array


class Renewals(NamedTuple):
    owed: jax.Array  # groups, as a fraction
    done: jax.Array  # groups, modulo _CYCLE
    merits: jax.Array  # (features,)

    @classmethod
    def empty(cls, features: int) -> Self:
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.ones(features))

    @property
    def is_due(self) -> jax.Array:
        return self.owed >= 1

    def after_round(self, live: jax.Array, age: jax.Array, num_trees: int) -> "Renewals":
        """Adds what a round of B rows owes."""
        groups = _num_groups(num_trees)
        pace = max(groups, _FEWEST_GROUPS) / (_LIFETIME * jnp.clip(age, 1, _OLDEST))
        pace = jnp.where(self.done < groups, 1, pace)  # a tree with no splits should not wait
        owed = jnp.minimum(jnp.sum(live, dtype=float) * pace, most_turns(len(live), num_trees))
        return self._replace(owed=self.owed + owed)

    def take_turns(
        self,
        turns: int | None,
        seed: jax.Array,
        splits: SplitTable,
        leaves: Leaves,
        window: Window,
        horizon: jax.Array,
        candidates: int,
    ) -> tuple["Renewals", SplitTable, Leaves]:
        """Renews as many groups of trees as are owed, and at most `turns`.

        `None` is one turn for a caller who knows that it is due, in some run at least.
        """
        groups = _num_groups(splits.table.shape[2])

        def turn(trees: _Trees, number: Scalar) -> tuple[_Trees, None]:
            done, due = (self.done + number).astype(jnp.int32), self.owed >= number + 1
            grow, write = _renewal(due, seed, done, groups, splits, window, horizon, candidates)
            return xla.write_if(due, grow, write, trees) if turns else write(
                trees, grow(trees)
            ), None

        trees = _Trees(splits, leaves, self.merits)
        ended = (
            jax.lax.scan(turn, trees, jnp.arange(turns, dtype=float)) if turns else turn(trees, 0)
        )
        (splits, leaves, merits), renewed = ended[0], jnp.minimum(jnp.floor(self.owed), turns or 1)
        return Renewals(self.owed - renewed, (self.done + renewed) % _CYCLE, merits), splits, leaves


def most_turns(batch_size: int, num_trees: int) -> int:
    """How many groups one round may renew."""
    return min(-(-batch_size // _ROWS_A_TURN), _num_groups(num_trees))


def _num_groups(num_trees: int) -> int:
    return -(-num_trees // -(-num_trees // _GROUPS))


def _renewal(
    due: jax.Array,
    seed: jax.Array,
    done: jax.Array,
    groups: int,
    splits: SplitTable,
    window: Window,
    horizon: jax.Array,
    candidates: int,
) -> tuple[Callable[[_Trees], _Trees], Callable[[_Trees, _Trees], _Trees]]:
    """How the next group is grown, and how it is written, which changes nothing unless `due`."""
    count = splits.table.shape[2]
    searchers = min(-(-_SEARCHERS // groups), -(-count // groups))

    def group() -> jax.Array:
        """Every group spans the stack, as later copies weigh more in the mix."""
        return done % groups + groups * jnp.arange(-(-count // groups), dtype=jnp.int32)

    def grow(old: _Trees) -> _Trees:
        members = jnp.minimum(group(), count - 1)
        return _grow(seed, done, old, window, members, horizon, searchers, candidates)

    def write(old: _Trees, new: _Trees) -> _Trees:
        written = jnp.where(due, group(), count)  # an index that is out of range writes nothing
        splits = old.splits.replant(written, new.splits.table)
        merits = jnp.where(due, new.merits, old.merits)
        return _Trees(splits, old.leaves.replant(written, new.leaves), merits)

    return grow, write


@functools.partial(jax.jit, static_argnames=("searchers", "candidates"))
def _grow(
    seed: jax.Array,
    done: jax.Array,
    old: _Trees,
    window: Window,
    trees: jax.Array,
    horizon: jax.Array,
    searchers: int,
    candidates: int,
) -> _Trees:
    """New leaves for some trees, their table of splits, and the features' new merits."""
    splits, leaves, merits = old
    depth, block = len(splits.table), min(_BLOCK, len(window.table))
    ages = jnp.arange(-(-len(window.table) // block) * block, dtype=jnp.int32)
    past = window.read(ages)
    past = past._replace(contexts=jax.lax.stop_gradient(past.contexts))

    width = DRAWS * candidates + past.aims.shape[1]
    count = depth * (len(trees) + searchers * width)
    numbers = draws.uniform(seed, done.astype(jnp.uint32), count)[0]
    for_donors, for_search = jnp.split(numbers, [depth * len(trees)])
    table, merits = search(
        for_search.reshape(depth, searchers, width),
        past.contexts.T,
        jax.lax.stop_gradient(past.applied * jnp.where(past.weights > 0, past.weights, 1)),
        jnp.minimum(window.filled, jnp.maximum(horizon, _LEAST_SEARCHED).astype(jnp.int32)),
        jax.lax.stop_gradient(merits),
        block,
    )
    # Each other tree takes each of its levels from a random one of those.
    donors = (searchers * for_donors.reshape(depth, 1, -1)).astype(jnp.int32)
    own = jnp.arange(len(trees), dtype=jnp.int32)[None, None]
    table = jnp.take_along_axis(table, jnp.where(own < searchers, own, donors), axis=2)

    tables = jax.lax.stop_gradient(splits.table)[:, :, trees], table
    leaves = refit(leaves, trees, tables, past, window.filled, horizon, block)
    return _Trees(SplitTable(xla.after(leaves.totals, table)), leaves, merits)
