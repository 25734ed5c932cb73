"""What the baseline's regressions are linear in. The last term is always the intercept."""

from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.features.folding import folded
from jboost._core.features.scaling import Scaler, look_like_flags
from jboost._core.stored import stored_as

# The variance that each kind of term is expected to explain, over the noise's.
_LINEAR_SIGNAL, _PRODUCT_SIGNAL = 2.0, 1.0
# A covariance grows with the square of the number of terms, so further ones are added together.
_MOST_FEATURES = 64
_MOST_FEATURES_FOR_ONE_ARM = 256  # with candidates there is only one covariance
_MOST_PRODUCTS = 449  # all those of 29 features
_OVERHANG = 1.0  # cost ranges, by which a candidate's estimate may leave the range
_NOVELTY = 1.0  # cost ranges: the bonus for a flag that was never played


@stored_as("bandit.LinearTerms")
class LinearTerms(NamedTuple):
    """The standardised features."""

    scaler: Scaler

    @property
    def first_trust(self) -> tuple[float, float]:
        """The evidence, in squared costs, that the regressions and the booster start with."""
        return 1.5, 1.5

    @property
    def limits(self) -> tuple[float, float]:
        """Between which a regression's value is kept."""
        return 0.0, 1.0

    @classmethod
    def empty(cls, num_features: int) -> Self:
        return cls(Scaler.empty(num_features))

    @property
    def first_prior(self) -> jax.Array:
        """Each coefficient's variance before any cost is seen, over the noise's."""
        count = len(self.scaler.mean)
        return jnp.append(jnp.full(min(count, _MOST_FEATURES), _LINEAR_SIGNAL / count), 1)

    def of(self, rows: jax.Array) -> jax.Array:
        return _with_intercept(folded(self.scaler.standardize(rows), _MOST_FEATURES))

    def novelty(self, rows: jax.Array) -> jax.Array:
        """None: each fixed arm has a mean of its own, which is in doubt until it is played."""
        return jnp.zeros((len(rows), 1))

    def observe(self, rows: jax.Array, live: jax.Array) -> "LinearTerms":
        return LinearTerms(self.scaler.observe(rows, live))


@stored_as("bandit.ProductTerms")
class ProductTerms(NamedTuple):
    """The standardised features and their products in pairs, such as request × candidate."""

    scaler: Scaler
    # Whether a feature has only ever been 0 or 1. It is then read as it is, because its mean and
    # spread would follow what the bandit plays, and change the meaning of its coefficients.
    is_flag: jax.Array
    times_set: jax.Array  # for each feature, the rows learnt in which it was 1

    @property
    def first_trust(self) -> tuple[float, float]:
        """With products, the regression is ahead of the trees for the first hundreds of rounds."""
        return 1.5, 0.1

    @property
    def limits(self) -> tuple[float, float]:
        """Wider than the costs, or the best few of many candidates would often tie at 0."""
        return -_OVERHANG, 1 + _OVERHANG

    @classmethod
    def empty(cls, num_features: int) -> Self:
        return cls(
            Scaler.empty(num_features), jnp.ones(num_features, bool), jnp.zeros(num_features)
        )

    @property
    def first_prior(self) -> jax.Array:
        return self.prior(jnp.ones_like(_with_products(jnp.ones((1, len(self.is_flag))))[0]))

    def prior(self, mean_squares: jax.Array) -> jax.Array:
        """Each coefficient's usual variance, over the noise's, for terms of this mean square."""
        count = min(len(self.is_flag), _MOST_FEATURES_FOR_ONE_ARM)
        linear, products = mean_squares[:count], mean_squares[count:-1]
        variances = _sharing(_LINEAR_SIGNAL, linear), _sharing(_PRODUCT_SIGNAL, products)
        return jnp.append(jnp.concatenate(variances), 1)

    def of(self, rows: jax.Array) -> jax.Array:
        return _with_products(self.scaler.standardize_but_flags(rows, self.is_flag))

    def novelty(self, rows: jax.Array) -> jax.Array:
        """A bonus for a flag that has hardly been played, such as a new arm's, shape (rows, 1).

        The regression's doubt is in units of the noise, and so may be too small to try it at all.
        """
        bonuses = jnp.where(self.is_flag, _NOVELTY / (1 + self.times_set), 0)
        return jnp.where(rows == 1, bonuses[None], 0).sum(axis=1, keepdims=True)

    def observe(self, rows: jax.Array, live: jax.Array) -> "ProductTerms":
        return ProductTerms(
            self.scaler.observe(rows, live),
            self.is_flag & look_like_flags(rows, live),
            self.times_set + jnp.sum(live[:, None] & (rows == 1), axis=0, dtype=float),
        )

    def without(self, features: jax.Array) -> tuple["ProductTerms", jax.Array]:
        """Starts again on some features. Also returns the terms in which they taught anything."""
        learnt = features & (~self.is_flag | (self.times_set > 0))
        both = _with_products(jnp.stack([jnp.ones_like(learnt), ~learnt]).astype(float))

        def reset(fresh: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.where(jnp.broadcast_to(features, old.shape), fresh, old)

        return jax.tree.map(reset, ProductTerms.empty(len(features)), self), both[0] != both[1]


Terms: TypeAlias = LinearTerms | ProductTerms


def _with_products(scores: jax.Array) -> jax.Array:
    factors = folded(scores, _MOST_FEATURES)
    # In this order the first features' products come first, and do not meet each other.
    left, right = np.tril_indices(factors.shape[1])
    products = folded(factors[:, left] * factors[:, right], _MOST_PRODUCTS)
    linear = folded(scores, _MOST_FEATURES_FOR_ONE_ARM)
    return _with_intercept(jnp.concatenate([linear, products], axis=1))


def _sharing(signal: float, mean_squares: jax.Array) -> jax.Array:
    """Equal variances that explain `signal`. They are larger if few terms of a row are not 0."""
    return jnp.full_like(mean_squares, signal / jnp.maximum(mean_squares.sum(), 1))


def _with_intercept(terms: jax.Array) -> jax.Array:
    return jnp.pad(terms, ((0, 0), (0, 1)), constant_values=1)
