"""Fixed random splits of the features' bins of rank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.features.ranks import BINS
from jboost._core.stored import stored_as
from jboost._kernels import xla
from jboost._kernels.splits import first_slots, slots_from

_TABULATED_FEATURES = 32  # the table grows with the features, and so does the cost of reading it


@stored_as("learners.RandomSplits")
class RandomSplits(NamedTuple):
    """Tests `bins[feature] > cut`. Both fields have the shape (depth, trees)."""

    features: jax.Array
    cuts: jax.Array

    def slots(self, bins: jax.Array, depth: int, trees: int) -> jax.Array:
        return slots_from(xla.take(bins, self.features) > self.cuts)


@stored_as("learners.TabulatedSplits")
class TabulatedSplits(NamedTuple):
    """The same tests, answered in advance: a tree's leaf is the sum of one byte per feature."""

    # Four bytes to a word make the sum so cheap that XLA does not hand it to a second thread.
    words: jax.Array  # (features·bins, trees/4)

    def slots(self, bins: jax.Array, depth: int, trees: int) -> jax.Array:
        rows = bins + (BINS + 1) * np.arange(len(bins), dtype=np.int32)
        # After a sum in place of this product, XLA would find the bins again for every word.
        ones = jnp.ones(len(bins), jnp.uint32)
        words = jnp.matmul(ones, xla.take(self.words, rows), precision="highest")
        leaves = jax.lax.bitcast_convert_type(words, jnp.uint8).ravel()
        return first_slots(depth, trees) + leaves[:trees].astype(jnp.int32)


def draw_splits(
    key: jax.Array, depth: int, trees: int, features: int
) -> RandomSplits | TabulatedSplits:
    draws = jax.random.randint(key, (depth, trees), 0, features * BINS, jnp.int32)
    splits = RandomSplits(draws // BINS, draws % BINS)
    if depth > 8 or features > _TABULATED_FEATURES:
        return splits
    feature, bin_ = jnp.divmod(
        jnp.arange(features * (BINS + 1), dtype=jnp.int32)[None, :, None], BINS + 1
    )
    passed = (splits.features[:, None] == feature) & (bin_ > splits.cuts[:, None])
    table = jnp.pad(xla.pack(passed[::-1]).astype(jnp.uint8), ((0, 0), (0, -trees % 4)))
    words = jax.lax.bitcast_convert_type(table.reshape(len(table), -1, 4), jnp.uint32)
    return TabulatedSplits(words)
