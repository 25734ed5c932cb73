"""Summaries of feature columns: cuts for trees, and a robust scaling for the others."""

import jax
import jax.numpy as jnp

from jboost._core.features.table_scaling import Scaling
from jboost._core.vectors import divide
from jboost._kernels import xla

_SAMPLE_ROWS = 8192


def finite(contexts: jax.Array) -> jax.Array:
    """Turns infinities into the largest numbers. NaN stays."""
    largest = jnp.finfo(contexts.dtype).max
    return jnp.clip(contexts, -largest, largest)


def binned(
    key: jax.Array, contexts: jax.Array, weights: jax.Array, num_bins: int, first_bin: int
) -> tuple[jax.Array, jax.Array]:
    """Each feature's cuts, and each row's bins: 0 if missing, or else from `first_bin` up."""
    table = finite(jax.lax.stop_gradient(contexts).reshape(len(contexts), -1))

    def bin_column(column: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        ordered, values = column
        cuts = _cuts(ordered, num_bins - 1)
        bins = jnp.where(jnp.isnan(values), 0, first_bin + jnp.searchsorted(cuts, values))
        return jnp.append(cuts, jnp.finfo(cuts.dtype).max), bins.astype(jnp.uint16)

    cuts, bins = jax.lax.map(bin_column, (_sorted_sample(key, table, weights), table.T))
    return cuts, bins.T


def _sorted_sample(key: jax.Array, table: jax.Array, weights: jax.Array) -> jax.Array:
    """Each column's values in order, NaN last, shape (features, sample). Holds both extremes."""
    columns = jnp.where(weights[:, None] > 0, finite(jax.lax.stop_gradient(table)), jnp.nan).T
    if len(table) > _SAMPLE_ROWS:
        rows = jax.random.bits(key, (_SAMPLE_ROWS,), jnp.uint32) % len(table)
        extremes = [extreme(columns, axis=1, keepdims=True) for extreme in (jnp.nanmin, jnp.nanmax)]
        columns = jnp.concatenate([columns[:, rows], *extremes], axis=1)
    return xla.sort_nan_last(columns)


def _cuts(ordered: jax.Array, count: int) -> jax.Array:
    """`count` ascending thresholds for one sorted column, each midway between two of its values.

    A third are spaced by rows, a third by distinct values, so that a rare value gets its own, and
    a third by distance, so that a long tail is resolved. A column with few values repeats its cuts,
    which keeps those values many bins apart.
    """
    known = ~jnp.isnan(ordered)
    ordered = jnp.where(known, ordered, jnp.inf)
    gaps = jnp.diff(ordered / 4, append=ordered[-1:] / 4)
    gaps = jnp.where(jnp.isfinite(gaps), gaps, 0)
    # An outlier at either end counts for no more than the next widest gap.
    gaps = jnp.minimum(gaps, jax.lax.top_k(gaps, min(3, len(gaps)))[0][-1])
    shares = jnp.stack([known, known & (ordered != jnp.roll(ordered, 1))]).astype(gaps.dtype)
    shares = jnp.concatenate([shares, gaps[None]])
    position = jnp.cumsum(divide(shares, shares.sum(axis=1, keepdims=True)).sum(axis=0))
    index = jnp.searchsorted(
        position, position[-1] * (jnp.arange(count, dtype=float) + 0.5) / count
    )
    below = ordered[jnp.minimum(index, jnp.maximum(jnp.sum(known, dtype=index.dtype) - 1, 0))]
    above = ordered.at[jnp.searchsorted(ordered, below, side="right")].get(fill_value=jnp.inf)
    middle = below / 2 + above / 2
    return finite(jnp.where((below <= middle) & (middle < above), middle, below))


def standardise(
    key: jax.Array, contexts: jax.Array, weights: jax.Array
) -> tuple[Scaling, jax.Array]:
    """The scaling of a data set, and its scaled rows."""
    table = contexts.reshape(len(contexts), -1)
    ordered, columns = _sorted_sample(key, table, weights), jax.lax.stop_gradient(table).T
    scaling = jax.vmap(Scaling.of, (0, 0, None))(ordered, columns, weights)
    return scaling, jax.vmap(scaling.apply)(table)
