"""How new splits are chosen from the recent rows."""

import jax
import jax.numpy as jnp

from jboost._core.vectors import divide
from jboost._kernels import xla
from jboost._kernels.search import best_splits

DRAWS = 7  # random numbers that make one candidate
_OBLIQUE_SHARE = 0.8  # of the candidates, which mix two features
_LEAF_PRIOR = 6.0  # rows added to each leaf's count when a split is scored
_MERIT_FLOOR = 0.15  # so that a feature which was never chosen is still tried
_MERIT_MEMORY = 1000.0  # splits
_LARGEST_CREDIT = 0.25  # how far one renewal may move the merits
_CLEARANCE = 1e-3  # of an oblique cut from its row, in typical gaps
_SPREAD_ROWS = 256  # enough to tell the scale of a feature


def search(
    draws: jax.Array,
    columns: jax.Array,
    residuals: jax.Array,
    filled: jax.Array,
    merits: jax.Array,
    block: int,
) -> tuple[jax.Array, jax.Array]:
    """Grows trees level by level, taking the best of some random splits at each.

    Features are drawn in proportion to their merit, which is how often they were chosen lately.

    Args:
        draws: Uniform numbers, shape (depth, trees, `DRAWS`·candidates + action size).
        columns: The rows' features, shape (features, rows), the newest first.
        residuals: What the splits should explain, shape (rows, action size).
        filled: How many of the rows are real. Only their blocks cost time.
        merits: One for each feature.
        block: The rows in a block, which divides their number.

    Returns:
        A table of splits, shape (depth, 4, trees), and the new merits.
    """
    (depth, trees, _), (rows, size) = draws.shape, residuals.shape
    present = jnp.arange(rows, dtype=jnp.int32) < filled
    spreads, varies = _spreads(columns, filled)
    odds = jnp.where(varies, merits + _MERIT_FLOOR, 0)
    drawn = _draw(
        draws[..., size:].reshape(depth, DRAWS, -1, trees), odds, spreads, columns, filled
    )
    residuals = jnp.where(present[:, None], residuals, 0)
    residuals -= jnp.sum(residuals, axis=0, keepdims=True) / jnp.maximum(filled, 1).astype(float)
    # Scoring one random direction of the residuals costs the same for any action size.
    directions = 2 * draws[..., :size] - 1 if size > 1 else jnp.ones((1, 1, 1))
    table = best_splits(drawn, columns, directions @ residuals.T, filled, block, _LEAF_PRIOR)
    return table, _credit(merits, table, jnp.sum(varies, dtype=float))


def _spreads(columns: jax.Array, filled: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each feature's typical gap between two rows, and whether it varies or is at times missing.

    The mean is geometric, so one wild cell hardly moves it.
    """
    present = (jnp.arange(columns.shape[1], dtype=jnp.int32) < filled)[None]
    differs = (columns != columns[:, :1]) & ~(jnp.isnan(columns) & jnp.isnan(columns[:, :1]))
    rows = jnp.arange(_SPREAD_ROWS, dtype=jnp.int32) * filled // _SPREAD_ROWS
    partners = (rows + filled // 3 + 1) % jnp.maximum(filled, 1)
    gaps = jnp.abs(xla.take(columns.T, rows) - xla.take(columns.T, partners))
    counted = (gaps > 0) & jnp.isfinite(gaps)
    logs = divide(jnp.sum(jnp.log(jnp.where(counted, gaps, 1)), 0), jnp.sum(counted, 0, float))
    return jnp.where(counted.any(axis=0), jnp.exp(logs), 0), jnp.any(present & differs, axis=1)


def _draw(
    draws: jax.Array, odds: jax.Array, spreads: jax.Array, columns: jax.Array, filled: jax.Array
) -> jax.Array:
    """Random splits that each pass through a row, shape (depth, 4, candidates, trees)."""
    features, bounds = len(odds), jnp.cumsum(odds)
    picks = jnp.searchsorted(bounds, draws[:, :2] * bounds[-1], "right", method="compare_all")
    one, other = jnp.moveaxis(jnp.minimum(picks, features - 1), 1, 0)
    one_sign, other_sign, kind, tilt, row = jnp.moveaxis(draws[:, 2:], 1, 0)
    scale = xla.take(spreads, one)
    slope = tilt * divide(scale, xla.take(spreads, other))
    oblique = (kind < _OBLIQUE_SHARE) & (one != other) & (slope > 0)
    sign, second = jnp.where(one_sign < 0.5, -1.0, 1.0), jnp.where(oblique, other, one)
    slope = jnp.where(oblique, jnp.where(other_sign < 0.5, -slope, slope), 0)
    row = (row * filled.astype(float)).astype(jnp.int32)
    cut = sign * xla.take(columns, (one, row)) + slope * xla.take(columns, (second, row))
    # An oblique cut sits just off its row, or rounding would decide the side of all equal rows.
    cut -= jnp.where(oblique, _CLEARANCE * scale, 0)
    # Through a missing value, the split tells missing from present.
    cut = jnp.where(jnp.isnan(cut), -jnp.inf, cut)
    return jnp.stack([sign * (one + 1).astype(float), second.astype(float), slope, cut], axis=1)


def _credit(merits: jax.Array, table: jax.Array, in_use: jax.Array) -> jax.Array:
    """Moves the merits towards the features' shares of the new splits. They average about 1."""
    used = jnp.stack([jnp.abs(table[:, 0]) - 1, table[:, 1]]).astype(jnp.int32)
    shares = jnp.zeros_like(merits).at[used].add(1 / used.size, **xla.IN_BOUNDS)
    return merits + min(used[0].size / _MERIT_MEMORY, _LARGEST_CREDIT) * (shares * in_use - merits)
