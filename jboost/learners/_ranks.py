"""Raw features as bins of rank, and fixed random splits of those bins."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jboost.learners import _leaves

_MARKS = 32
_BINS = 32  # and bin 0, for a missing value
_TABULATED_FEATURES = 32  # the table grows with the features, and so does the cost of reading it


class Ranks(NamedTuple):
    """Ranks a value among the first distinct values of its feature."""

    marks: jax.Array  # (features, _MARKS), infinite until seen
    counts: jax.Array  # (features,)

    @classmethod
    def empty(cls, features: int) -> Self:
        return cls(jnp.full((features, _MARKS), jnp.inf, float), jnp.zeros(features, jnp.int32))

    def bins(self, values: jax.Array) -> jax.Array:
        below = jnp.sum(self.marks < values[:, None], axis=1, dtype=jnp.int32)
        bins = jax.lax.div(_BINS * below + _BINS // 2, jnp.maximum(self.counts, 1))
        return jnp.where(jnp.isfinite(values), 1 + jnp.minimum(bins, _BINS - 1), 0)

    def observe(self, values: jax.Array, live: jax.Array) -> "Ranks":
        column = jax.lax.stop_gradient(values)[:, None]
        new = live & jnp.isfinite(values) & (self.counts < _MARKS)
        new &= ~jnp.any(self.marks == column, axis=1)
        place = new[:, None] & (jnp.arange(_MARKS)[None] == self.counts[:, None])
        return Ranks(jnp.where(place, column, self.marks), self.counts + new)


class RandomSplits(NamedTuple):
    """Tests `bins[feature] > cut`. Both fields have the shape (depth, trees)."""

    features: jax.Array
    cuts: jax.Array

    def slots(self, bins: jax.Array, depth: int, trees: int) -> jax.Array:
        return _leaves.slots(_leaves.take(bins, self.features) > self.cuts)


class TabulatedSplits(NamedTuple):
    """The same tests, answered in advance: a tree's leaf is the sum of one byte per feature."""

    # Four bytes to a word make the sum so cheap that XLA does not hand it to a second thread.
    words: jax.Array  # (features·bins, trees/4)

    def slots(self, bins: jax.Array, depth: int, trees: int) -> jax.Array:
        rows = bins + (_BINS + 1) * np.arange(len(bins), dtype=np.int32)
        # After a sum in place of this product, XLA would find the bins again for every word.
        ones = jnp.ones(len(bins), jnp.uint32)
        words = jnp.matmul(ones, _leaves.take(self.words, rows), precision="highest")
        leaves = jax.lax.bitcast_convert_type(words, jnp.uint8).ravel()
        return _leaves.slots_of(leaves[:trees], depth)


def draw_splits(
    key: jax.Array, depth: int, trees: int, features: int
) -> RandomSplits | TabulatedSplits:
    draws = jax.random.randint(key, (depth, trees), 0, features * _BINS, jnp.int32)
    splits = RandomSplits(draws // _BINS, draws % _BINS)
    if depth > 8 or features > _TABULATED_FEATURES:
        return splits
    feature, bin_ = jnp.divmod(jnp.arange(features * (_BINS + 1))[None, :, None], _BINS + 1)
    passed = (splits.features[:, None] == feature) & (bin_ > splits.cuts[:, None])
    table = jnp.pad(_leaves.pack(passed[::-1]).astype(jnp.uint8), ((0, 0), (0, -trees % 4)))
    words = jax.lax.bitcast_convert_type(table.reshape(len(table), -1, 4), jnp.uint32)
    return TabulatedSplits(words)
