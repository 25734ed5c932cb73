"""The one compiled loop over rounds."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jboost._core import checks, memory
from jboost._core.types import ArrayLike, PyTree, Scalar, Target
from jboost._kernels import xla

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


def scan_rows(
    step: Step, carry: PyTree, rows: PyTree, batch_size: int | None = None, count: Scalar = None
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, with a gradient that keeps about √T carries and computes the others again.

    Args:
        step: Takes the carry and a row, and returns the next carry and that row's results.
        carry: Its first value.
        rows: A `Row` of T rows. Any pytree will do if `step` does no harm to repeat a row.
        batch_size: If given, `step` takes and returns this many rows at once.
        count: If given, the loop stops after this many rows, and later results mean nothing. It
            may be traced, so that all counts share a compilation, but there is then no gradient.
    """
    length, batch = checks.num_rows(rows=rows), () if batch_size is None else (batch_size,)
    num_rounds = -(-length // math.prod(batch))
    shape = (_square_blocks(num_rounds) if count is None else (num_rounds,)) + batch
    rows = pad(rows, math.prod(shape))
    rows = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), rows)
    if count is None:
        carry, (results, _) = scan_blocks(step, carry, rows, shape[:2])
    else:
        carry, results = _scan_first(step, carry, rows, -(-count // math.prod(batch)))
    return carry, flatten(results, len(shape), length)


def map_rows(
    function: Callable[[PyTree], PyTree], rows: PyTree, batch_size: int, count: Scalar = None
) -> PyTree:
    """Applies a function of `batch_size` rows to all the rows, or to the first `count`."""
    return scan_rows(lambda _, batch: (None, function(batch)), None, rows, batch_size, count)[1]


def scan_blocks(
    step: Step,
    carry: PyTree,
    rows: PyTree,
    shape: tuple[int, ...],
    summarize: Callable[[PyTree], tuple[PyTree, PyTree]] = lambda carry: (carry, None),
) -> tuple[PyTree, tuple[PyTree, PyTree]]:
    """Scans `shape` = (blocks, rounds in each). Returns the rounds' results and the summaries.

    `checkpoint` acts on gradients only, and is free otherwise.
    """
    if memory.size_in_bytes(carry) <= _SMALL_STATE_BYTES:
        step = jax.checkpoint(step, prevent_cse=False)

    def play_block(carry: PyTree, block: PyTree) -> tuple[PyTree, PyTree]:
        carry, results = xla.scan_packing_scalars(step, carry, block, shape[1])
        carry, summary = summarize(carry)
        return carry, (results, summary)

    return jax.lax.scan(jax.checkpoint(play_block, prevent_cse=False), carry, rows, length=shape[0])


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


def _scan_first(step: Step, carry: PyTree, rows: PyTree, count: Scalar) -> tuple[PyTree, PyTree]:
    def play(index: Scalar, both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        carry, result = step(both[0], jax.tree.map(lambda leaf: leaf[index], rows))
        return carry, jax.tree.map(lambda kept, new: kept.at[index].set(new), both[1], result)

    shapes = jax.eval_shape(lambda: jax.lax.scan(step, carry, rows)[1])
    return jax.lax.fori_loop(0, count, play, (carry, jax.tree.map(jnp.zeros_like, shapes)))
