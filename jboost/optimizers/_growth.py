"""Finds a tree's splits, a level at a time, from histograms of binned features.

A CPU searches one feature at a time, whose histogram then stays in the cache. An accelerator
searches them all at once. Every level runs the same loop body, because each copy of it would take
seconds to compile.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.types import PyTree, Scalar
from jboost._kernels.sums import running_sums
from jboost._kernels.xla import IN_BOUNDS, take

_GROUP = 16  # nodes that a CPU searches together; a level searches only the groups that it has


class NodeSplits(NamedTuple):
    gain: jax.Array  # 0 where a node is not split, and all its rows go left
    feature: jax.Array
    rule: jax.Array  # twice the highest bin that goes left, plus 1 if missing values go right


class LevelDraw(NamedTuple):
    """What one level of a tree searches."""

    num_nodes: Scalar
    num_features: Scalar
    features: jax.Array  # all of them, with the ones to search first
    offsets: jax.Array  # of each one's thresholds, in bins


class Grower(NamedTuple):
    """One tree's search. A histogram slot holds `stride` bins, and slot 0 the missing values."""

    bins: jax.Array  # (features, rows): 0 if missing, or else `stride` more than the bin
    terms: jax.Array  # (rows, channels), which a leaf sums
    score: Callable[[jax.Array], tuple[jax.Array, jax.Array]]  # (channels, ...) -> gain, weight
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
        num_features, rows = self.bins.shape
        # Drawn in float32, so that a seed grows the same trees with x64 on.
        draws = jax.random.uniform(key, (2, self.depth, num_features), jnp.float32).astype(float)
        count = jnp.ceil(fraction * jnp.sum(varying, dtype=float) - 1e-3).astype(jnp.int32)
        counts = jnp.where(jnp.arange(self.depth) < levels, jnp.maximum(count, 1), 0)
        features = jax.lax.top_k(jnp.where(varying[None], draws[0], -1), num_features)[1]
        offsets = (draws[1] * self.stride).astype(jnp.int32)

        def split(nodes: jax.Array, level: LevelDraw) -> tuple[jax.Array, NodeSplits]:
            splits = jax.lax.platform_dependent(
                nodes, level, cpu=self.search_in_turn, default=self.search_at_once
            )
            feature, rule = take(splits.feature, nodes), take(splits.rule, nodes)
            own = take(self.bins, (feature, jnp.arange(rows, dtype=jnp.int32))).astype(jnp.int32)
            right = jnp.where(own == 0, rule & 1 == 1, own > (rule >> 1) + self.stride)
            return 2 * nodes + right.astype(jnp.int32), splits

        sizes = 2 ** np.arange(self.depth, dtype=np.int32)
        root = jnp.zeros(rows, jnp.int32)
        leaves, by_level = jax.lax.scan(split, root, LevelDraw(sizes, counts, features, offsets))
        used = np.flatnonzero(np.arange(self._width) < sizes[:, None])
        return NodeSplits(*(take(part.ravel(), used) for part in by_level)), leaves

    def search_in_turn(self, nodes: jax.Array, level: LevelDraw) -> NodeSplits:
        """Each node's best split, with no work for the features and nodes that the level lacks."""
        group = min(self._width, _GROUP)

        def consider(index: Scalar, best: NodeSplits) -> NodeSplits:
            feature, offset = level.features[index], level.offsets[index]
            histograms = self._histograms(nodes, feature, offset, group)

            def search(index: Scalar, found: jax.Array) -> jax.Array:
                return found.at[:, index].set(self._search(histograms[index]))

            found = jnp.zeros((2, len(histograms), group))
            found = jax.lax.fori_loop(0, (level.num_nodes + group - 1) // group, search, found)
            return _better(self._splits(found.reshape(2, -1), feature, offset), best)

        return jax.lax.fori_loop(0, level.num_features, consider, self._unsplit())

    def search_at_once(self, nodes: jax.Array, level: LevelDraw) -> NodeSplits:
        """The same splits, with no loop."""

        def search(feature: Scalar, offset: Scalar) -> NodeSplits:
            (histogram,) = self._histograms(nodes, feature, offset, self._width)
            return self._splits(self._search(histogram), feature, offset)

        found = jax.vmap(search)(level.features, level.offsets)
        drawn = jnp.arange(len(level.features), dtype=jnp.int32) < level.num_features
        found = found._replace(gain=jnp.where(drawn[:, None], found.gain, 0))
        best = (jnp.argmax(found.gain, axis=0), jnp.arange(self._width))
        return _better(jax.tree.map(functools.partial(take, indices=best), found), self._unsplit())

    @property
    def _width(self) -> int:
        return 2 ** (self.depth - 1)

    def _unsplit(self) -> NodeSplits:
        zeros = jnp.zeros(self._width, jnp.int32)
        return NodeSplits(jnp.zeros(self._width), zeros, zeros + 2 * (self.num_bins - 1))

    def _histograms(self, nodes: jax.Array, feature: Scalar, offset: Scalar, group: int) -> PyTree:
        """One feature's sums, shape (groups, slots, nodes in a group, channels)."""
        num_slots = (self.num_bins + 2 * self.stride - 2) // self.stride + 1
        slots = jax.lax.div(self.bins[feature].astype(jnp.int32) + offset, jnp.int32(self.stride))
        cells = (nodes & -group) * num_slots + slots * group + (nodes & group - 1)
        sums = jnp.zeros((self._width * num_slots, self.terms.shape[1]))
        sums = sums.at[cells].add(self.terms, **IN_BOUNDS)
        return sums.reshape(self._width // group, num_slots, group, -1)

    def _search(self, histogram: jax.Array) -> jax.Array:
        """From shape (slots, nodes, channels), each node's best gain and its rule in slots."""
        histogram = histogram.swapaxes(1, 2)  # so that the work is vectorised over the nodes
        missing, below = histogram[0][:, None], running_sums(histogram[1:]).swapaxes(0, 1)
        above = below[:, -1:] - below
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
        rules = 2 * jnp.arange(len(gains), dtype=gains.dtype)[:, None] + right.astype(gains.dtype)

        best = jnp.max(gains, axis=0)
        # XLA may compute the gains twice and round them differently, so equality is not safe.
        tied = gains >= best[None] * (1 - 4 * jnp.finfo(gains.dtype).eps)
        rule = jnp.min(jnp.where(tied, rules, 2 * len(gains)), axis=0)
        return jnp.stack([best - self.score(below[:, -1] + missing[:, 0])[0], rule])

    def _splits(self, found: jax.Array, feature: Scalar, offset: Scalar) -> NodeSplits:
        """Turns what `_search` found from slots into bins."""
        choice = found[1].astype(jnp.int32)
        last_left = jnp.minimum(((choice >> 1) + 1) * self.stride - offset, self.num_bins) - 1
        return NodeSplits(found[0], jnp.full_like(choice, feature), 2 * last_left + (choice & 1))


def _better(new: NodeSplits, old: NodeSplits) -> NodeSplits:
    return jax.tree.map(functools.partial(jnp.where, new.gain > old.gain), new, old)
