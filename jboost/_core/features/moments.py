"""The running means and covariances of raw features, for learners that solve least squares."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.features.scaling import is_present
from jboost._core.stored import stored_as
from jboost._core.types import Scalar
from jboost._core.vectors import divide

_FENCE = 10.0  # widths of a feature's range, beyond which a value is an outlier
_MOST_STRIKES = 16  # outliers in a row, which show that a feature has moved for good
_YOUNG_ROWS = 30.0  # before this many, the range may be far too narrow, and the fence stands back


@stored_as("learners.Fences")
class Fences(NamedTuple):
    """Each feature's two highest and two lowest values. A lone outlier is never the second."""

    extremes: jax.Array  # (2, 2, features): first and second, of the values and of their negatives
    counts: jax.Array  # (features,): the values admitted
    strikes: jax.Array  # (features,): by how many the recent outliers outnumber those

    @classmethod
    def empty(cls, num_features: int) -> Self:
        return cls(jnp.full((2, 2, num_features), -jnp.inf, float), *jnp.zeros((2, num_features)))

    def bounds(self) -> tuple[jax.Array, jax.Array]:
        """The least and the most that is believed. There is no limit until a range is known."""
        high, low = self.extremes[1, 0], -self.extremes[1, 1]
        margin = _FENCE * (1 + (_YOUNG_ROWS / jnp.maximum(self.counts, 1)) ** 3) * (high - low)
        return jnp.where(high > low, low - margin, -jnp.inf), jnp.where(
            high > low, high + margin, jnp.inf
        )

    def admits(self, rows: jax.Array) -> jax.Array:
        low, high = self.bounds()
        return is_present(rows) & (rows >= low[None]) & (rows <= high[None])

    def observe(self, rows: jax.Array, live: jax.Array) -> "Fences":
        """Outliers leave the fences alone, unless they persist: then the feature starts again."""
        admitted = self.admits(rows) & live[:, None]
        rejected = is_present(rows) & live[:, None] & ~admitted
        counts = admitted.sum(axis=0, dtype=float)
        strikes = jnp.maximum(self.strikes + rejected.sum(axis=0, dtype=float) - counts, 0)

        signed = jax.lax.stop_gradient(jnp.stack([rows, -rows], axis=1))
        values = jnp.concatenate([self.extremes, jnp.where(admitted[:, None], signed, -jnp.inf)])
        first = values.max(axis=0)
        is_first = values == first[None]
        others = jnp.where(is_first, -jnp.inf, values).max(axis=0)
        second = jnp.where(is_first.sum(axis=0) > 1, first, others)

        stays = strikes < _MOST_STRIKES
        extremes = jnp.where(stays[None, None], jnp.stack([first, second]), -jnp.inf)
        return Fences(
            extremes, jnp.where(stays, self.counts + counts, 0), jnp.where(stays, strikes, 0)
        )


@stored_as("learners.Moments")
class Moments(NamedTuple):
    """Weighted moments of (x − origin)/unit, so that no offset or scale is lost to rounding.

    Unlike standard scores, these describe all past rows in the same coordinates, as least squares
    needs. A missing value or an outlier counts as the mean.
    """

    fences: Fences
    origin: jax.Array  # (features,): an early value
    unit: jax.Array  # (features,): the largest distance from it
    mean: jax.Array  # (features,)
    covariance: jax.Array  # (features, features)

    @classmethod
    def empty(cls, num_features: int) -> Self:
        origin, unit, mean = (jnp.zeros(num_features) for _ in range(3))
        return cls(
            Fences.empty(num_features), origin, unit, mean, jnp.zeros((num_features, num_features))
        )

    def deviations(self, rows: jax.Array) -> jax.Array:
        """(B, features) rows less the mean, in the coordinates of `covariance`."""
        known = self.fences.admits(rows)
        offsets = jnp.where(known, rows, self.origin[None]) - self.origin[None]
        return jnp.where(known, divide(offsets, self.unit[None]) - self.mean[None], 0)

    def make_room(self, rows: jax.Array, live: jax.Array) -> tuple["Moments", jax.Array]:
        """Changes coordinates to suit new rows. Returns the factor on each feature's deviations.

        It is 0 for a feature that starts again, since what it took in early was an outlier.
        """
        fences = self.fences.observe(rows, live)
        low, high = fences.bounds()
        is_new = (self.fences.counts == 0) | (fences.counts == 0)
        restarts = is_new | (self.unit > high - low) | (self.origin < low) | (self.origin > high)
        known = fences.admits(rows) & live[:, None]
        highest = jnp.where(known.any(axis=0), jnp.where(known, rows, -jnp.inf).max(axis=0), 0)
        origin, unit = jnp.where(restarts, highest, self.origin), jnp.where(restarts, 0, self.unit)
        distances = jax.lax.stop_gradient(jnp.abs(rows - origin[None]))  # any unit would do
        wider = jnp.maximum(unit, jnp.where(known, distances, 0).max(axis=0))
        factor = divide(unit, wider)
        covariance = self.covariance * factor[:, None] * factor[None]
        return Moments(fences, origin, wider, self.mean * factor, covariance), factor

    def observe(self, deviations: jax.Array, shares: jax.Array) -> "Moments":
        """Takes in rows that have these shares of all the weight."""
        mean, covariance = pool(self.mean, self.covariance, deviations, deviations, shares)
        return self._replace(mean=mean, covariance=covariance)


def pool(
    mean: jax.Array, covariance: jax.Array, left: jax.Array, right: jax.Array, shares: Scalar
) -> tuple[jax.Array, jax.Array]:
    """Welford's update of the mean of `right` and its covariance with `left`, from deviations."""
    weighted, shift = shares[:, None] * right, jnp.sum(shares[:, None] * left, axis=0)
    products = jnp.matmul((left - shift[None]).T, weighted, precision="highest")
    return mean + weighted.sum(axis=0), (1 - shares.sum()) * covariance + products
