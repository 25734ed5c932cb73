"""Finds a tree's splits, a level at a time, from histograms of binned features.

The layout suits XLA on a CPU. A scatter into one feature's histogram stays in the cache and takes
half as long a row as one over all features. Every level runs the same loop body, because each
copy of it would take seconds to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._types import PyTree, Scalar
from jboost._xla import IN_BOUNDS, sums_before, take

_GROUP = 16  # nodes searched together; a level searches only the groups that it has


class NodeSplits(NamedTuple):
    gain: jax.Array  # 0 where a node is not split, and all its rows go left
    feature: jax.Array
    rule: jax.Array  # twice the highest bin that goes left, plus 1 if missing values go right


class Grower(NamedTuple):
    """One tree's search. A histogram slot holds `stride` bins, and slot 0 the missing values."""

    bins: jax.Array  # (features, rows): 0 if missing, or else `stride` more than the bin
    terms: jax.Array  # (rows, channels), which a leaf sums
    score: Callable[[jax.Array], tuple[jax.Array, jax.Array]]  # sums -> gain and weight
    min_weight: Scalar
    depth: int
    num_bins: int
    stride: int

    def grow(
        self, key: jax.Array, varying: jax.Array, fraction: Scalar, levels: Scalar
    ) -> tuple[NodeSplits, jax.Array]:
        """Every node's split, breadth first, and every row's leaf.

        Each of the first `levels` searches a random `fraction` of the features that are `varying`.
        """
        (num_features, rows), width = self.bins.shape, 2 ** (self.depth - 1)
        draws = jax.random.uniform(key, (2, self.depth, num_features))
        count = jnp.ceil(fraction * jnp.sum(varying) - 1e-3).astype(jnp.int32)
        counts = jnp.where(jnp.arange(self.depth) < levels, jnp.maximum(count, 1), 0)
        features = jax.lax.top_k(jnp.where(varying[None], draws[0], -1), num_features)[1]
        offsets = (draws[1] * self.stride).astype(jnp.int32)

        def level(nodes: jax.Array, drawn: PyTree) -> tuple[jax.Array, NodeSplits]:
            num_nodes, count, features, offsets = drawn

            def consider(index: Scalar, best: NodeSplits) -> NodeSplits:
                return self._improve(best, nodes, num_nodes, features[index], offsets[index])

            unsplit = jnp.full(width, 2 * (self.num_bins - 1), jnp.int32)
            first = NodeSplits(jnp.zeros(width), jnp.zeros(width, jnp.int32), unsplit)
            splits = jax.lax.fori_loop(0, count, consider, first)

            feature, rule = take(splits.feature, nodes), take(splits.rule, nodes)
            own = take(self.bins, (feature, jnp.arange(rows, dtype=jnp.int32)))
            right = jnp.where(own == 0, rule & 1, own > (rule >> 1) + self.stride)
            return 2 * nodes + right, splits

        sizes = 2 ** np.arange(self.depth, dtype=np.int32)
        root = jnp.zeros(rows, jnp.int32)
        leaves, by_level = jax.lax.scan(level, root, (sizes, counts, features, offsets))
        used = np.flatnonzero(np.arange(width) < sizes[:, None])
        return NodeSplits(*(take(part.ravel(), used) for part in by_level)), leaves

    def _improve(
        self,
        best: NodeSplits,
        nodes: jax.Array,
        num_nodes: jax.Array,
        feature: Scalar,
        offset: Scalar,
    ) -> NodeSplits:
        """Replaces each node's split by its best on one more feature, where that is better."""
        width, group = len(best.gain), min(len(best.gain), _GROUP)
        num_slots = (self.num_bins + 2 * self.stride - 2) // self.stride + 1
        slots = jax.lax.div(self.bins[feature] + offset, jnp.int32(self.stride))
        cells = (nodes & -group) * num_slots + slots * group + (nodes & group - 1)
        histograms = jnp.zeros((width * num_slots, self.terms.shape[1]))
        histograms = histograms.at[cells].add(self.terms, **IN_BOUNDS)
        histograms = histograms.reshape(width // group, num_slots, group, -1)

        def search(index: Scalar, found: jax.Array) -> jax.Array:
            return found.at[index].set(self._search(histograms[index]))

        found = jnp.zeros((width // group, 2, group))
        found = jax.lax.fori_loop(0, (num_nodes + group - 1) // group, search, found)
        gain, choice = found[:, 0].ravel(), found[:, 1].ravel().astype(jnp.int32)
        last_left = jnp.minimum(((choice >> 1) + 1) * self.stride - offset, self.num_bins) - 1
        new = NodeSplits(gain, feature, 2 * last_left + (choice & 1))
        return jax.tree.map(lambda a, b: jnp.where(gain > best.gain, a, b), new, best)

    def _search(self, histogram: jax.Array) -> jax.Array:
        """From shape (slots, nodes, channels), each node's best gain and its rule in slots."""
        missing, known = histogram[:1], histogram[1:]
        below = known + sums_before(known.reshape(len(known), -1)).reshape(known.shape)
        above = below[-1:] - below
        least = jnp.maximum(0.999 * self.min_weight, 1e-6)  # with room for rounding

        def gain(left: jax.Array, right: jax.Array) -> jax.Array:
            left_gain, left_weight = self.score(left)
            right_gain, right_weight = self.score(right)
            allowed = jnp.minimum(left_weight, right_weight) >= least
            return jnp.where(allowed, left_gain + right_gain, 0)

        if_left, if_right = gain(below + missing, above), gain(below, above + missing)
        # A node that saw no missing value sends them to its heavier side.
        heavier = self.score(above)[1] > self.score(below)[1]
        right = jnp.where(self.score(missing)[1] > 0, if_right > if_left, heavier)
        gains = jnp.maximum(if_left, if_right)
        rules = 2 * jnp.arange(len(gains), dtype=gains.dtype)[:, None] + right

        best = jnp.max(gains, axis=0)
        # XLA may compute the gains twice and round them differently, so equality is not safe.
        tied = gains >= best[None] * (1 - 4 * jnp.finfo(gains.dtype).eps)
        rule = jnp.min(jnp.where(tied, rules, 2 * len(gains)), axis=0)
        return jnp.stack([best - self.score(below[-1] + missing[0])[0], rule])
