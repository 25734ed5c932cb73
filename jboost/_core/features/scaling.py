"""Standardises raw features from past rounds alone, unharmed by outliers and gaps."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as
from jboost._core.vectors import divide

_LIMIT = 4.0  # standard deviations at which a feature is clipped
_STANDARD_DEVIATION = 1.87  # in mean absolute deviations of the median of three normal values
_TRUST = 30.0  # spreads beyond which a value moves the statistics no further
_MEMORY = 2.0**16


@stored_as("learners.Scaler")
class Scaler(NamedTuple):
    """A running location and spread for each feature.

    Both are taken over the medians of three successive values, so a lone outlier never reaches
    them, even in the first row. A rare flag looks the same and has no spread; it reads as ±limit.
    """

    recent: jax.Array  # (2, features): the last two values that were not missing
    count: jax.Array  # type: ignore[assignment]  # (features,) of values, up to _MEMORY
    mean: jax.Array  # (features,)
    spread: jax.Array  # (features,) mean absolute deviation

    @classmethod
    def empty(cls, num_features: int) -> Self:
        """Returns one that has observed nothing."""
        return cls(jnp.zeros((2, num_features)), *(jnp.zeros(num_features) for _ in range(3)))

    def standardize(self, rows: jax.Array) -> jax.Array:
        """Clipped standard scores of (B, features) rows. A missing value scores 0."""
        deviations = jnp.where(is_present(rows), rows, self.mean[None]) - self.mean[None]
        limit = jnp.clip(self.count - 2, 0, _LIMIT)[None]  # a young spread is too narrow
        edge = limit * _STANDARD_DEVIATION * self.spread[None]
        return limit * divide(deviations, jnp.maximum(edge, jnp.abs(deviations)))

    def standardize_but_flags(self, rows: jax.Array, is_flag: jax.Array) -> jax.Array:
        """Reads the flags as 0 and 1, which keep their meaning when one becomes more common."""
        return jnp.where(is_flag[None], (rows == 1).astype(float), self.standardize(rows))

    def with_intercept(self, rows: jax.Array) -> jax.Array:
        """Standard scores and a last column of ones."""
        return jnp.pad(self.standardize(rows), ((0, 0), (0, 1)), constant_values=1)

    def observe(self, rows: jax.Array, live: jax.Array) -> "Scaler":
        """Learns from those of the (B, features) rows that are `live`."""
        present = is_present(rows) & live[:, None]
        recent, medians, present = _medians_of_three(self.recent, rows, present)
        position = self.count[None] + jnp.arange(len(rows), dtype=float)[:, None]
        counted = present & (position >= 2)
        count = self.count + present.sum(0, dtype=float)
        shares = counted.astype(float) / jnp.maximum(count - 2, 1)[None]

        # Starting from a median itself keeps the spread of a constant column at exactly 0.
        first = jnp.sum(jnp.where((position == 2) & counted, medians, 0), axis=0)
        mean = jnp.where(self.count > 2, self.mean, first)
        trusted = jnp.where(self.spread > 0, _TRUST * self.spread, jnp.inf)[None]
        deviations = jnp.clip(medians - mean[None], -trusted, trusted)
        shift = jnp.sum(shares * deviations, axis=0)
        widening = jnp.sum(shares * (jnp.abs(deviations - shift[None]) - self.spread[None]), axis=0)
        return Scaler(recent, jnp.minimum(count, _MEMORY), mean + shift, self.spread + widening)


def is_present(rows: jax.Array) -> jax.Array:
    """False for NaN, infinities, and values so large that their multiples would overflow."""
    return jnp.abs(rows) < jnp.finfo(rows.dtype).max / 1024


def look_like_flags(rows: jax.Array, live: jax.Array) -> jax.Array:
    """For each feature, whether it is 0, 1 or missing in all the rows that are `live`."""
    return ~jnp.any(live[:, None] & is_present(rows) & (rows != 0) & (rows != 1), axis=0)


def _medians_of_three(
    recent: jax.Array, rows: jax.Array, present: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Closes each column's gaps; returns its last two values, the medians and which are real."""
    rows = jnp.where(present, rows, 0)
    if len(rows) == 1:
        values = jnp.concatenate([recent, rows])
        recent = jnp.where(present, values[1:], recent)
    else:
        order = jnp.argsort(~present, axis=0, stable=True)
        values = jnp.concatenate([recent, jnp.take_along_axis(rows, order, axis=0)])
        present = jnp.take_along_axis(present, order, axis=0)
        recent = jnp.take_along_axis(values, present.sum(0)[None] + jnp.arange(2)[:, None], axis=0)
    a, b, c = values[:-2], values[1:-1], values[2:]
    return recent, jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c)), present
