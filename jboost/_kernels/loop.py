"""The compiled loops over rounds: one that has a gradient, and one of any length."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jboost._core import checks, memory
from jboost._core.types import ArrayLike, PyTree, Scalar, Target
from jboost._kernels import xla
from jboost._kernels.fused import fused

Step: TypeAlias = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]  # as `lax.scan` takes it

# Up to this size, playing a round again is quicker than storing its many intermediate values.
_SMALL_STATE_BYTES = 2**18


class Row(NamedTuple):
    """The inputs of a round, or of many along leading axes. Padding has weight 0."""

    context: ArrayLike
    target: Target  # for a bandit, the cost of every arm
    weight: ArrayLike
    mask: ArrayLike = None
    key: ArrayLike = None
    decision: PyTree = None  # a bandit's, if it has been made
    is_real: ArrayLike = None  # false in padding, where that matters
    within: PyTree = None  # a booster's set for the round


def scan_rows(
    step: Step, carry: PyTree, rows: PyTree, batch_size: int | None = None
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, with a gradient that keeps about √T carries and computes the others again.

    Args:
        step: Takes the carry and a row, and returns the next carry and that row's results.
        carry: Its first value.
        rows: A `Row` of T rows. Any pytree will do if `step` does no harm to repeat a row.
        batch_size: If given, `step` takes and returns this many rows at once.
    """
    length, batch = checks.num_rows(rows=rows), () if batch_size is None else (batch_size,)
    num_rounds = -(-length // math.prod(batch))
    shape = _square_blocks(num_rounds) + batch
    rows = pad(rows, math.prod(shape))
    rows = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), rows)
    carry, (results, _) = scan_blocks(step, carry, rows, shape[:2])
    return carry, flatten(results, len(shape), length)


def map_rows(
    function: Callable[[PyTree], PyTree], rows: PyTree, batch_size: int, count: Scalar = None
) -> PyTree:
    """Applies a function of `batch_size` rows to all the rows, or to the first `count`."""
    length = checks.num_rows(rows=rows)
    batches = in_rounds(pad(rows, -(-length // batch_size) * batch_size), batch_size)
    if count is None:
        return flatten(jax.lax.map(jax.checkpoint(function, prevent_cse=False), batches), 2, length)
    stop = -(-count // batch_size)
    return flatten(
        play_rounds(lambda _, x: (None, function(x)), None, batches, 0, stop)[1], 2, length
    )


def play_rounds(
    step: Step,
    carry: PyTree,
    rounds: PyTree,
    start: Scalar,
    stop: Scalar,
    pause: Callable[[PyTree], Scalar] = lambda carry: False,
    results: PyTree = None,
) -> tuple[PyTree, PyTree, jax.Array]:
    """`lax.scan` over `rounds[start:stop]`, whose ends may be traced. It has no gradient.

    It ends early, before a round, if `pause(carry)` holds. Returns the carry, a result for each
    of all the rounds, and the number of the next round. Rounds that it does not play keep their
    entry in `results`, or else have 0.
    """
    step, length = jax.jit(step), len(jax.tree.leaves(rounds)[0])  # so it is traced only once
    # As bits, or JAX's check for the reuse of keys would take each turn for a use of them all.
    bits = jax.tree.map(lambda x: jax.random.key_data(x) if checks.is_key(x) else x, rounds)

    def round_at(index: jax.Array) -> PyTree:
        def entry(leaf: jax.Array, like: jax.Array) -> jax.Array:
            leaf = jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False)
            if checks.is_key(like):
                return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))
            return leaf

        return jax.tree.map(entry, bits, rounds)

    def play(so_far: tuple[PyTree, PyTree, jax.Array]) -> tuple[PyTree, PyTree, jax.Array]:
        carry, results, index = so_far
        carry, result = step(carry, round_at(index))
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return carry, jax.tree.map(write, results, result), index + 1

    def goes_on(so_far: tuple[PyTree, PyTree, jax.Array]) -> jax.Array:
        return (so_far[2] < jnp.uint32(stop)) & jnp.logical_not(pause(so_far[0]))

    if results is None:
        shapes = jax.eval_shape(lambda: step(carry, round_at(jnp.uint32(0)))[1])
        results = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.while_loop(goes_on, play, (carry, results, jnp.uint32(start)))


def in_rounds(rows: PyTree, *shape: int) -> PyTree:
    """Splits the leading axis into as many rounds as there are, each of this shape."""
    count = checks.num_rows(rows=rows) // math.prod(shape)
    return jax.tree.map(lambda leaf: leaf.reshape(count, *shape, *leaf.shape[1:]), rows)


def scan_blocks(
    step: Step,
    carry: PyTree,
    rows: PyTree,
    shape: tuple[int, ...],
    summarize: Callable[[PyTree], tuple[PyTree, PyTree]] = lambda carry: (carry, None),
) -> tuple[PyTree, tuple[PyTree, PyTree]]:
    """Scans `shape` = (blocks, rounds in each). Returns the rounds' results and the summaries.

    A gradient computes each block again, and on a CPU a block may be one kernel.
    """
    if memory.size_in_bytes(carry) <= _SMALL_STATE_BYTES:
        step = jax.checkpoint(step, prevent_cse=False)

    def play_block(carry: PyTree, block: PyTree) -> tuple[PyTree, PyTree]:
        carry, results = xla.scan_packing_scalars(step, carry, block, shape[1])
        carry, summary = summarize(carry)
        return carry, (results, summary)

    return jax.lax.scan(fused(play_block), carry, rows, length=shape[0])


def flatten(tree: PyTree, num_axes: int, count: int) -> PyTree:
    """Merges the leading axes that nested scans leave, and drops the padding after `count`."""
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, num_axes)[:count], tree)


def pad(rows: PyTree, size: int, xp: ModuleType = jnp) -> PyTree:
    """Lengthens to `size` rows with copies of the last. Those of a `Row` get weight 0."""

    def lengthen(leaf: ArrayLike, repeat: bool = True) -> ArrayLike:
        if len(leaf) == size:
            return leaf
        last = leaf[-1:] if repeat and len(leaf) else xp.zeros((1, *leaf.shape[1:]), leaf.dtype)
        return xp.concatenate([leaf, last.repeat(size - len(leaf), axis=0)])

    padded = jax.tree.map(lengthen, rows)
    if not isinstance(rows, Row):
        return padded
    weight, is_real = jax.tree.map(lambda leaf: lengthen(leaf, False), (rows.weight, rows.is_real))
    return padded._replace(weight=weight, is_real=is_real)


def _square_blocks(num_rounds: int) -> tuple[int, ...]:
    """(blocks, rounds in each), both near √T, chosen to need the fewest rounds of padding."""
    root = max(math.isqrt(num_rounds), 1)
    length = min(range(root, root // 2, -1), key=lambda length: -num_rounds % length)
    return -(-num_rounds // length), length
