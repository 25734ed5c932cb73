"""Finds, level by level, the candidate split that best explains some rows' residuals."""

import functools
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.vectors import divide
from jboost._kernels import variants
from jboost._kernels.splits import SplitTable, passed
from jboost._kernels.variants import at, count_up
from jboost._kernels.xla import IN_BOUNDS, stored

_SCORED_LEAVES = 128  # deeper levels are scored within the last 7 splits alone
_ROWS_A_TURN = 4  # of a loop, whose counter costs as much as a row
_WILD = 32.0  # times the mean residual, past which rounding would drown the other rows


def best_splits(
    candidates: jax.Array,
    columns: jax.Array,
    residuals: jax.Array,
    filled: jax.Array,
    block: int,
    prior_rows: float,
) -> jax.Array:
    """Grows trees greedily. A split's gain is Σ (summed residual)²/(rows + prior) over the leaves.

    Args:
        candidates: Tests as in a `SplitTable`, shape (depth, 4, candidates, trees).
        columns: The rows' features, shape (features, rows).
        residuals: Shape (depth, trees, rows), or (1, 1, rows) if all share them.
        filled: How many of the rows are real. Only their blocks cost time.
        block: The rows in a block, which divides their number.
        prior_rows: What is added to each leaf's count.

    Returns:
        The table of the chosen tests, shape (depth, 4, trees).
    """
    (depth, _, count, trees), rows = candidates.shape, columns.shape[1]
    chex.assert_shape(residuals, ({1, depth}, {1, trees}, rows))
    chex.assert_is_divisible(rows, block)
    tallies, cells = _tallies(residuals, filled), columns.ravel()  # flat, so each stays contiguous

    def grow(above: tuple[jax.Array, jax.Array], level: jax.Array) -> tuple[tuple, jax.Array]:
        nodes, last_tests = above
        tests, amounts = candidates[level], tallies[jnp.minimum(level, len(tallies) - 1)]

        def add_block(index: jax.Array, so_far: tuple[jax.Array, jax.Array]) -> tuple:
            totals, nodes = so_far
            features, old, added = (
                jax.lax.dynamic_slice_in_dim(whole, index * block, block, axis=1)
                for whole in (cells.reshape(columns.shape), nodes, amounts)
            )
            new = (2 * old + passed(last_tests, features).astype(jnp.int32)) % _SCORED_LEAVES
            totals = _add_rows(totals, tests, features.ravel(), new, added, filled - index * block)
            return totals, jax.lax.dynamic_update_slice_in_dim(nodes, new, index * block, axis=1)

        totals = jnp.zeros((trees, _SCORED_LEAVES, count + 1), jnp.int32)
        totals, nodes = jax.lax.fori_loop(0, -(-filled // block), add_block, (totals, nodes))
        best = jnp.argmax(_gains(totals, rows, prior_rows), axis=1).astype(jnp.int32)
        chosen = jnp.take_along_axis(tests, best[None, None], 1, mode="promise_in_bounds")[:, 0]
        return (nodes, chosen), chosen

    root = jnp.zeros((trees, rows), jnp.int32), SplitTable.empty(1, trees).table[0]
    return jax.lax.scan(grow, root, jnp.arange(depth))[1]


def _tallies(residuals: jax.Array, filled: jax.Array) -> jax.Array:
    """Packs each row's count into the low bits of an integer, and its rounded residual above.

    The histogram is most of the cost of renewal, and this way one does the work of two.
    """
    rows = residuals.shape[2]
    count_bits, present = (
        rows.bit_length(),
        (jnp.arange(rows, dtype=jnp.int32) < filled)[None, None],
    )
    sizes = jnp.where(present, jnp.abs(residuals), 0)
    usual = divide(jnp.sum(sizes, axis=2, keepdims=True), filled.astype(float))
    clipped = jnp.where(present, jnp.clip(residuals, -_WILD * usual, _WILD * usual), 0)
    room = (1 << (30 - count_bits)) - rows  # for the sum of all sizes, after rounding
    rounded = jnp.round(room * divide(clipped, jnp.sum(jnp.abs(clipped), axis=2, keepdims=True)))
    return jnp.where(present, (rounded.astype(jnp.int32) << count_bits) + 1, 0)


def _add_rows_in_kernel(
    totals: jax.Array,
    tests: jax.Array,
    cells: jax.Array,
    nodes: jax.Array,
    tallies: jax.Array,
    count: jax.Array,
) -> jax.Array:
    """One tree at a time. The tests vectorise over the rows, and the sums over the candidates."""
    (trees, _, width), rows = totals.shape, nodes.shape[1]
    together = math.gcd(rows, _ROWS_A_TURN)
    starts = jnp.stack([abs(tests[0]) - 1, tests[1]]).astype(jnp.uint32) * rows
    column = functools.partial(jax.lax.dynamic_slice_in_dim, cells, slice_size=rows)
    # Unknown to LLVM, which would otherwise unroll the sum over them and leave it scalar.
    lanes = variants.computed_once(jax.lax.iota(jnp.int32, width) + variants.never(cells))

    def add_tree(tree: jax.Array, totals: jax.Array) -> jax.Array:
        def test(number: jax.Array, bits: jax.Array) -> jax.Array:
            first, second = (column(at(starts, k, number, tree)) for k in (0, 1))
            sign, slope, cut = (at(tests, k, number, tree) for k in (0, 2, 3))
            passes = jnp.where(sign < 0, -first, first) + slope * second >= cut
            return bits | jnp.where(passes, 1 << number.astype(jnp.int32), 0)

        def add_rows(turn: jax.Array, totals: jax.Array) -> jax.Array:
            for row in range(together):
                place, outcomes, tally = (at(x, turn, row) for x in (places, bits, amounts))
                sums = jax.lax.dynamic_slice(totals, [place], [width])
                sums += (outcomes >> lanes & 1) * tally
                totals = jax.lax.dynamic_update_slice(totals, sums, [place])
            return totals

        bits = count_up(width - 1, test, jnp.full(rows, 1 << (width - 1), jnp.int32))
        places = (tree * _SCORED_LEAVES + at(nodes, tree).astype(jnp.uint32)) * width
        amounts = at(tallies, tree if len(tallies) > 1 else 0)
        places, bits, amounts = (x.reshape(-1, together) for x in (places, bits, amounts))
        return count_up(-(-jnp.minimum(count, rows) // together), add_rows, totals)

    return count_up(trees, add_tree, totals.ravel()).reshape(totals.shape)


@variants.in_kernel(_add_rows_in_kernel)
def _add_rows(
    totals: jax.Array,
    tests: jax.Array,
    cells: jax.Array,
    nodes: jax.Array,
    tallies: jax.Array,
    count: jax.Array,
) -> jax.Array:
    """Adds each row's tally to its node, under each test that it passes and under one more.

    The rows after the first `count` have a tally of 0.
    """
    trees, _, width = totals.shape
    outcomes = stored(count > 0, passed(tests, cells.reshape(-1, nodes.shape[1])))
    # A product, since XLA would compute shifts again for each candidate.
    masks = 1 << np.arange(width, dtype=np.int32)
    bits = jnp.tensordot(masks[:-1], outcomes.astype(jnp.int32), axes=1) | masks[-1]
    rows = jnp.where(bits[..., None] & masks[None, None] != 0, tallies[..., None], 0)
    return totals.at[jnp.arange(trees, dtype=jnp.int32)[:, None], nodes].add(rows, **IN_BOUNDS)


def _gains(totals: jax.Array, rows: int, prior_rows: float) -> jax.Array:
    """Each candidate's gain, shape (trees, candidates)."""
    count_bits = rows.bit_length()

    def gain(tally: jax.Array) -> jax.Array:
        sums, counts = tally >> count_bits, tally & ((1 << count_bits) - 1)
        return sums.astype(float) ** 2 / (counts.astype(float) + prior_rows)

    gains = gain(totals) + gain(totals[..., -1:] - totals)
    return jnp.einsum("tl,tlc->tc", jnp.ones(totals.shape[:2]), gains)[:, :-1]
