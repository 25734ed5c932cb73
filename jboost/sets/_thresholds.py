"""Exact projections of the form clip(x − θ, 0, cap). On a CPU they avoid XLA's slow sort.

Only differences between entries are used, so a large common offset costs no precision.
"""

import functools
import itertools

import jax
import jax.numpy as jnp

from jboost._core.types import PyTree, Scalar
from jboost._kernels import xla

# Up to this size straight-line code beats a loop, and still compiles quickly.
_UNROLLED_SIZE = 16


def share_out(x: jax.Array, total: Scalar, cap: Scalar = None) -> jax.Array:
    """Projects a vector onto {0 ≤ p ≤ cap, Σp = total}. NaN stays NaN."""
    return _share_out(x, jnp.asarray(total, x.dtype), cap)


@jax.custom_jvp
@jax.jit
def _share_out(x: jax.Array, total: jax.Array, cap: jax.Array | None) -> jax.Array:
    largest = jnp.finfo(x.dtype).max
    if x.size > _UNROLLED_SIZE:
        largest /= 4 * x.size  # it sums the entries
        # A GPU sorts fast, and would make the host wait at each turn of pegging's open loop.
        x = jnp.clip(x, -largest, largest)
        return jax.lax.platform_dependent(x, total, cap, cpu=_by_pegging, default=_by_sorting)
    x = jnp.clip(x, -largest, largest)
    return _by_network(x, total) if cap is None else _by_capped_network(x, total, cap)


@_share_out.defjvp
def _share_out_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    """Entries strictly between the bounds move with x, and share what keeps the sum right."""
    shares, cap, (x_dot, total_dot, cap_dot) = _share_out(*primals), primals[2], tangents
    free, pegged_dot = shares > 0, jnp.zeros_like(shares)
    if cap is not None:
        free, pegged_dot = free & (shares < cap), jnp.where(shares < cap, 0, cap_dot)
    moved = jnp.where(free, x_dot, pegged_dot)
    spare = (total_dot - jnp.sum(moved)) / jnp.maximum(jnp.sum(free, dtype=shares.dtype), 1)
    return shares, moved + jnp.where(free, spare, 0)


def _by_network(x: jax.Array, total: jax.Array) -> jax.Array:
    ordered = xla.descending(x)
    threshold = _threshold([entry - ordered[0] for entry in ordered], total)
    return jnp.maximum(x - ordered[0] - threshold, 0)


def _by_capped_network(x: jax.Array, total: jax.Array, cap: jax.Array) -> jax.Array:
    ordered = xla.descending(x)
    # θ is within `cap` of the entry that would get the last share if all before it were full.
    anchor = ordered[0]
    for full, entry in enumerate(ordered):
        anchor = jnp.where(full * cap < total, entry, anchor)
    ordered = [jnp.clip(entry - anchor, -cap, cap) for entry in ordered]
    # Each guess at the number of full entries overstates θ, except the right one.
    threshold = jnp.zeros_like(total)
    for full in range(x.size):
        guess = _threshold(ordered[full:], total - full * cap)
        threshold = jnp.where(full * cap < total, jnp.minimum(threshold, guess), threshold)
    return jnp.clip(x - anchor - threshold, 0, cap)


def _threshold(descending: list[jax.Array], total: jax.Array) -> jax.Array:
    """The θ with Σ max(entry − θ, 0) = total."""
    sums = enumerate(itertools.accumulate(descending), start=1)
    return functools.reduce(jnp.maximum, [(part - total) * (1 / count) for count, part in sums])


def _by_sorting(x: jax.Array, total: jax.Array, cap: jax.Array | None) -> jax.Array:
    """Raises all entries together, from where the last one to get a share has none."""
    cap = total if cap is None else cap
    full = jnp.sum(jnp.arange(1, x.size, dtype=x.dtype) * cap < total)
    offsets = jnp.clip(x - jnp.sort(x, descending=True)[full], -cap, cap)
    # The sum is linear in the rise between kinks, where an entry fills up or begins to share.
    kinks, turns = jax.lax.sort_key_val(
        jnp.where(offsets > 0, cap - offsets, -offsets),
        jnp.where(offsets > 0, -1.0, jnp.ones_like(x)),
    )
    lengths = jnp.diff(kinks, append=cap)
    slopes = jnp.maximum(jnp.sum(offsets > 0, dtype=x.dtype) + jnp.cumsum(turns), 1)
    sums = jnp.sum(jnp.maximum(offsets, 0)) + jnp.cumsum(slopes * lengths) - slopes * lengths
    return jnp.clip(offsets + jnp.sum(jnp.clip((total - sums) / slopes, 0, lengths)), 0, cap)


def _by_pegging(x: jax.Array, total: jax.Array, cap: jax.Array | None) -> jax.Array:
    """Shares out among the free entries, and pegs those past the bound that θ must move from."""

    def unclipped(free: jax.Array, left: jax.Array) -> jax.Array:
        offsets = x - jnp.max(x if cap is None else jnp.where(free, x, jnp.min(x)))
        count = jnp.maximum(jnp.sum(free, dtype=x.dtype), 1)
        return offsets + (left - jnp.sum(jnp.where(free, offsets, 0))) / count

    def peg(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        free, left, _, _ = state
        shares = unclipped(free, left)
        pegged = free & (shares < 0)
        if cap is not None:
            short = jnp.sum(jnp.clip(shares, 0, cap), where=free) < left
            pegged = jnp.where(short, free & (shares > cap), pegged)
            left -= jnp.where(short, cap * jnp.sum(pegged, dtype=x.dtype), 0)
        return free & ~pegged, left, jnp.where(free, shares, state[2]), pegged.any()

    start: tuple[jax.Array, ...] = jnp.ones_like(x, bool), total, x, jnp.array(True)
    return jnp.clip(jax.lax.while_loop(lambda state: state[3], peg, start)[2], 0, cap)
