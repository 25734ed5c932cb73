"""What the leaves of a tree with new splits start from."""

import jax
import jax.numpy as jnp

from jboost._core.vectors import divide
from jboost._kernels.leaves import Leaves, sums_by_leaf
from jboost.learners._adaptive.window import PastRows

_OVERSHOOT = 1.5  # times a row's residual, added to its aim, since a leaf's mean smooths the aims
_CREDITED = 0.4  # the share of its rows that count towards a new leaf's slowing steps
_PARENT_ROWS = 1.0  # what the value of a node higher up counts for
_LEVELS_APART = 3  # of the nodes that smooth a leaf


def refit(
    leaves: Leaves,
    trees: jax.Array,
    tables: tuple[jax.Array, jax.Array],
    past: PastRows,
    filled: jax.Array,
    horizon: jax.Array,
    block: int,
) -> Leaves:
    """Fits some trees to the aims of past rows, or where there is none to their old outputs.

    Args:
        leaves: Those of all the old trees.
        trees: The indices of the trees to fit.
        tables: Their old splits and their new ones.
        past: The rows, the newest first.
        filled: How many of the rows are real. Only their blocks cost time.
        horizon: How many of them have an aim that is believed.
        block: The rows in a block, which divides their number.
    """
    ages = jnp.arange(len(past.aims), dtype=jnp.int32)
    known = (past.weights > 0) & (ages.astype(float) < horizon)[:, None]
    weights = jnp.max(past.weights, axis=1)
    weights = jnp.where(ages < filled, jnp.where(weights > 0, weights, 1), 0)
    rows = past.contexts, past.aims + _OVERSHOOT * past.applied, known, weights
    sums = sums_by_leaf(leaves, trees, tables, rows, filled, block)
    return Leaves(_smoothed_means(sums), _CREDITED * sums[..., -1])


def _smoothed_means(sums: jax.Array) -> jax.Array:
    """The leaves' means, from (trees, leaves, action size + 1) sums with the weight last.

    Each node counts the value of a node above it as one more row, which fills the empty leaves.
    """
    trees, nodes, width = sums.shape
    if nodes == 1:
        return divide(sums[..., :-1], sums[..., -1:])
    families = sums.reshape(trees, -1, min(nodes, 1 << _LEVELS_APART), width)
    above = _smoothed_means(jnp.sum(families, axis=2))[:, :, None]
    means = (families[..., :-1] + _PARENT_ROWS * above) / (families[..., -1:] + _PARENT_ROWS)
    return means.reshape(trees, nodes, -1)
