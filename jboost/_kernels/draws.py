"""Random numbers from a counter hash, which runs and compiles far faster than JAX's generators."""

import jax
import numpy as np

from jboost._kernels import variants

_GOLDEN = np.uint32(0x9E3779B9)  # 2³²/φ, whose multiples spread most evenly


def seed_of(key: jax.Array) -> jax.Array:
    """One seed, of shape (1,), for a key of any of JAX's generators."""
    words = jax.random.key_data(key)
    return words[-2:-1] * _GOLDEN + words[-1:]


def uniform(seeds: jax.Array, counter: jax.Array, count: int) -> jax.Array:
    """`count` draws from [0, 1) for each seed, different at each value of the counter."""
    streams = _scramble(seeds ^ _scramble(counter))
    bits = _scramble(streams[:, None] + (np.arange(count, dtype=np.uint32) * _GOLDEN)[None])
    return _fractions(bits)


@variants.in_kernel(lambda bits: variants.computed_once(_top_bits(bits)))
def _fractions(bits: jax.Array) -> jax.Array:
    return _top_bits(bits)


def _top_bits(bits: jax.Array) -> jax.Array:
    return (bits >> 8).astype(float) * 2.0**-24


def _scramble(bits: jax.Array) -> jax.Array:
    """MurmurHash3's finaliser."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)
