"""Lengths, directions and ratios that neither overflow nor have a NaN derivative at 0."""

import jax
import jax.numpy as jnp


@jax.jit  # here and below, so that the many calls in a round are traced once
def polar(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Euclidean length of an array of any shape, and its direction, which is 0 at 0."""
    if vector.size == 1:
        direction = jnp.sign(vector)
        return jnp.sum(vector * direction), direction
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(vector)))
    # The CPU divides by multiplying with the reciprocal, which must not be flushed to 0.
    tiny = jnp.finfo(vector.dtype).tiny
    scale = jnp.clip(largest, tiny, 0.5 / tiny)
    is_zero = largest < tiny
    scaled = jnp.where(is_zero, 0, jnp.clip(vector / scale, -16, 16))  # clips only infinities
    length = jnp.sqrt(jnp.where(is_zero, 1, jnp.sum(scaled**2)))
    return jnp.where(is_zero, 0, scale * length), scaled / length


def norm(vector: jax.Array) -> jax.Array:
    return polar(vector)[0]


def dot(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.sum(left * right)


@jax.custom_jvp
def greatest(values: jax.Array) -> jax.Array:
    """The maximum over the last axis.

    `jnp.max` finds its derivative by comparing with the values, which XLA may compute again and
    round otherwise. It then divides by 0 matches.
    """
    return jnp.max(values, axis=-1)


@greatest.defjvp
def _greatest_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (values,), (moves,) = primals, tangents
    is_greatest = jax.nn.one_hot(jnp.argmax(values, axis=-1), values.shape[-1], dtype=bool)
    return greatest(values), jnp.sum(jnp.where(is_greatest, moves, 0), axis=-1)


@jax.jit
def divide(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """top/bottom, or 0 where bottom is 0. Its derivative never squares a tiny or huge bottom."""
    return _divide(top, bottom)


@jax.custom_jvp
def _divide(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


@_divide.defjvp
def _divide_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    (top, bottom), (d_top, d_bottom) = primals, tangents
    ratio = divide(top, bottom)
    return ratio, (d_top - ratio * d_bottom) * divide(jnp.ones_like(bottom), bottom)
