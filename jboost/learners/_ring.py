"""Where rows go in a table that keeps only the last few."""

import jax
import jax.numpy as jnp


def next_places(position: jax.Array, live: jax.Array, size: int) -> jax.Array:
    """Where each of B rows goes, in a ring whose next place is `position`.

    A row that is not live, or that a later one would overwrite, goes past the end. Written with
    `mode="drop"`, it then changes nothing.
    """
    order = jnp.cumsum(live, dtype=jnp.int32)
    is_kept = live & (order > order[-1] - size)
    return jnp.where(is_kept, (position.astype(jnp.int32) + order - 1) % size, size)
