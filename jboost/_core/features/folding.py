"""Caps the number of a regression's terms."""

import jax
import jax.numpy as jnp


def folded(terms: jax.Array, most: int) -> jax.Array:
    """Adds term i of each row to term i mod `most`."""
    rows, count = terms.shape
    if count <= most:
        return terms
    return jnp.pad(terms, ((0, 0), (0, -count % most))).reshape(rows, -1, most).sum(axis=1)
