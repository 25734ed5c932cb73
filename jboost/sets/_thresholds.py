"""Exact projections of the form clip(x − θ, 0, cap), with no sort, which is slow on a CPU.

Each finds which entries end strictly between the bounds and then solves for θ, so derivatives are
exact. Only differences between entries are used, so a large common offset costs no precision.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

PAIRWISE_LIMIT = 16


def share_out(x: jax.Array, total: Any) -> jax.Array:
    """Projects a vector onto {p ≥ 0, Σp = total}."""
    x = _finite(x)
    x -= jax.lax.stop_gradient(jnp.max(x))
    fixed, limit = jax.lax.stop_gradient((x, total))
    free = _largest(fixed, lambda level: jnp.sum(jnp.maximum(fixed - level, 0)) <= limit)
    return _fill(x, free, total)


def share_out_capped(x: jax.Array, cap: jax.Array) -> jax.Array:
    """Projects a vector onto {0 ≤ p ≤ cap, Σp = 1}."""
    x = _finite(x)
    fixed, limit = jax.lax.stop_gradient((x, cap))
    positive = _largest(fixed, lambda level: jnp.sum(jnp.clip(fixed - level, 0, limit)) < 1)
    full = _largest(fixed, lambda level: jnp.sum(jnp.clip(fixed - level + limit, 0, limit)) <= 1)
    free = positive & ~full
    anchor = jnp.max(jnp.where(free, fixed, jnp.min(fixed)))
    shares = _fill(x - anchor, free, 1 - cap * jnp.sum(full, dtype=x.dtype))
    return jnp.where(full | (shares > cap), cap, shares)


def _finite(x: jax.Array) -> jax.Array:
    largest = jnp.finfo(x.dtype).max / 4
    return jnp.clip(x, -largest, largest)


def _fill(x: jax.Array, free: jax.Array, total: Any) -> jax.Array:
    """Shifts the free entries to sum to `total` and zeroes the rest. NaN stays NaN."""
    count = jnp.maximum(jnp.sum(free, dtype=x.dtype), 1)
    shares = x + (total - jnp.sum(jnp.where(free, x, 0))) / count
    return jnp.where((free & (shares >= 0)) | jnp.isnan(x), shares, 0)


def _largest(x: jax.Array, passes: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """Which entries pass a test that, once it passes a value, passes all larger ones."""
    if x.size <= PAIRWISE_LIMIT:
        return jax.vmap(passes)(x)

    def undecided(bracket: tuple[jax.Array, jax.Array]) -> jax.Array:
        return (x > bracket[0]) & (x < bracket[1])

    def narrow(bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        candidates = undecided(bracket)
        mean = jnp.mean(x, where=candidates)
        pivot = jnp.max(jnp.where(candidates & ~(x > mean), x, -jnp.inf))
        pivot = jnp.maximum(pivot, jnp.min(jnp.where(candidates, x, jnp.inf)))
        passed = passes(pivot)
        return jnp.where(passed, bracket[0], pivot), jnp.where(passed, pivot, bracket[1])

    infinity = jnp.full_like(x[0], jnp.inf)
    return x >= jax.lax.while_loop(lambda b: undecided(b).any(), narrow, (-infinity, infinity))[1]
