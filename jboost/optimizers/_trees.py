"""Greedy trees, grown a level at a time from histograms of the gradients."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks
from jboost._struct import static
from jboost.optimizers import _columns
from jboost.optimizers._protocol import LinearLosses, WeakOptimizer, from_center, stretch
from jboost.sets import ConvexSet

# The first levels are padded to one width and share one loop body, which shortens compilation.
_SHARED_LEVELS = 4
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

_Score = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


class Tree(NamedTuple):
    """A full binary tree. Node i has the children 2i + 1 and 2i + 2."""

    features: jax.Array  # (nodes,)
    thresholds: jax.Array  # (nodes,); a value above goes right
    missing_right: jax.Array  # (nodes,)
    leaves: jax.Array  # (nodes + 1, *action), each in the set
    gains: jax.Array  # (features,)


class _Splits(NamedTuple):
    gain: jax.Array  # 0 where a node is not split, and all its rows go left
    feature: jax.Array
    last_left: jax.Array  # the highest bin that goes left
    missing_right: jax.Array


class Trees(WeakOptimizer):
    """Greedy histogram trees whose leaves lie in the set. Depth 1 gives stumps.

    With G a leaf's summed gradient, H its summed weight (times curvature) and μ the set's centre,
    a `"proximal"` leaf is Π(μ − s·G/(H + l2)), for one s per tree, and a split maximises the sum
    of ‖G‖²/(H + l2). A `"vertex"` leaf is the set's linear minimiser of G, and a split minimises
    the linear loss itself. Each split learns which way missing values go.

    Attributes:
        depth: The number of levels. A tree has up to 2^depth leaves.
        leaves: `"proximal"` or `"vertex"`.
        min_leaf_weight: The least H on either side of a split. An average row has 1.
        l2: Shrinks light proximal leaves towards the centre.
        feature_fraction: The share of the features that each level draws and searches.
        num_bins: The resolution to which each feature is binned, once.
        num_thresholds: How many evenly spaced bin edges a level tries for each feature, from a
            random offset. `num_bins` tries them all.

    Example:
        >>> import jax, jboost, numpy as np
        >>> from jboost import losses, optimizers, sets
        >>> stumps = optimizers.Trees(depth=1)
        >>> batch = jboost.BatchBooster(sets.Box(0.0, 4.0), losses.Squared(), stumps, 200)
        >>> state = batch.fit(jax.random.key(0), [[0.0], [np.nan]] * 20, [1.0, 3.0] * 20)
        >>> round(float(batch.predict(state, [np.nan])), 1)
        3.0
    """

    depth: int = static(default=7)
    leaves: str = static(default="proximal")
    min_leaf_weight: Any = 3.0
    l2: Any = 1.0
    feature_fraction: float = static(default=0.7)
    num_bins: int = static(default=1024)
    num_thresholds: int = static(default=32)

    def __post_init__(self) -> None:
        self._set(
            depth=_checks.integer("depth", self.depth, most=20),
            leaves=_checks.one_of("leaves", self.leaves, ("proximal", "vertex")),
            min_leaf_weight=_checks.non_negative("min_leaf_weight", self.min_leaf_weight),
            l2=_checks.non_negative("l2", self.l2),
            feature_fraction=_checks.fraction("feature_fraction", self.feature_fraction),
            num_bins=_checks.integer("num_bins", self.num_bins, least=2, most=2**14),
            num_thresholds=_checks.integer("num_thresholds", self.num_thresholds),
        )

    def prepare(self, key: jax.Array, contexts: jax.Array, weights: jax.Array) -> tuple[Any, Any]:
        """Returns each feature's cuts, and each row's bins from `_stride` up, with 0 for missing."""
        table = _columns.finite(jax.lax.stop_gradient(contexts).reshape(len(contexts), -1))

        def bin_column(column: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            ordered, values = column
            cuts = _columns.cuts(ordered, self.num_bins - 1)
            bins = jnp.where(jnp.isnan(values), 0, self._stride + jnp.searchsorted(cuts, values))
            return jnp.append(cuts, jnp.finfo(cuts.dtype).max), bins.astype(jnp.uint16)

        cuts, bins = jax.lax.map(bin_column, (_columns.sorted_sample(key, table, weights), table.T))
        return cuts, bins.T

    def fit(self, key: jax.Array, sample: LinearLosses, decision_set: ConvexSet) -> Tree:
        cuts, bins = self._prepared(key, sample)
        rows, size = len(bins), decision_set.center.size
        curvatures = jnp.ones(rows) if sample.curvatures is None else sample.curvatures
        terms = [sample.gradients.reshape(rows, size), curvatures.reshape(rows, -1)]
        terms = sample.weights[:, None] * jnp.concatenate(terms, axis=1)

        score = functools.partial(self._score, decision_set)
        splits, leaf_of_row = self._grow(key, bins.T, jax.lax.stop_gradient(terms), score)
        sums = jnp.zeros((2**self.depth, terms.shape[1])).at[leaf_of_row].add(terms, **_IN_BOUNDS)
        gains = jax.lax.stop_gradient(splits.gain)
        return Tree(
            splits.feature,
            cuts[splits.feature, splits.last_left],
            splits.missing_right,
            self._leaf_values(sums[:, :size], sums[:, size:], sample.edge, decision_set),
            jnp.zeros(len(cuts)).at[splits.feature].add(gains),
        )

    def predict(self, hypothesis: Tree, context: jax.Array, decision_set: ConvexSet) -> jax.Array:
        values = _columns.finite(jnp.ravel(context))

        def descend(_: Any, node: jax.Array) -> jax.Array:
            feature, threshold, missing_right = (_at(part, node) for part in hypothesis[:3])
            value = _at(values, feature)
            return 2 * node + 1 + jnp.where(jnp.isnan(value), missing_right, value > threshold)

        node = jax.lax.fori_loop(0, self.depth, descend, jnp.int32(0))
        return _at(hypothesis.leaves, node - len(hypothesis.features))

    def importances(self, hypothesis: Tree) -> jax.Array:
        """The summed gain of the splits on each feature."""
        return hypothesis.gains

    @property
    def _stride(self) -> int:
        """How many bins make one slot of a histogram."""
        return math.ceil(self.num_bins / self.num_thresholds)

    def _leaf_values(
        self, gradients: jax.Array, masses: jax.Array, edge: Any, decision_set: ConvexSet
    ) -> jax.Array:
        if self.leaves == "vertex":
            shape = decision_set.center.shape
            return jax.vmap(decision_set.minimize_linear)(gradients.reshape(-1, *shape))
        moves = -gradients / jnp.maximum(masses + self.l2, 1e-6)
        moves *= stretch(moves, jnp.mean(masses, axis=1), edge, decision_set)
        return jax.vmap(from_center, (0, None))(moves, decision_set)

    def _score(self, decision_set: ConvexSet, sums: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What leaves with these sums, shape (..., G and H), would gain, and their weights."""
        center = decision_set.center
        gradients, masses = sums[..., : center.size], sums[..., center.size :]
        if self.leaves == "vertex":
            best = jax.vmap(decision_set.minimize_linear)(gradients.reshape(-1, *center.shape))
            gains = gradients * (center[None] - best).reshape(gradients.shape)
        else:
            gains = gradients**2 / jnp.maximum(masses + self.l2, 1e-6)
        return jnp.sum(gains, axis=-1), jnp.mean(masses, axis=-1)

    def _grow(
        self, key: jax.Array, bins: jax.Array, terms: jax.Array, score: _Score
    ) -> tuple[_Splits, jax.Array]:
        """Every node's split and every row's leaf, from bins of shape (features, rows)."""
        num_features, rows = bins.shape
        draws = jax.random.uniform(key, (2, self.depth, num_features))
        drawn = math.ceil(self.feature_fraction * num_features)
        features = jax.lax.top_k(draws[0], drawn)[1]
        offsets = (draws[1, :, :drawn] * self._stride).astype(jnp.int32)

        def level(width: int, nodes: jax.Array, drawn: Any) -> tuple[jax.Array, _Splits]:
            # One feature at a time: its histogram stays in the cache, and XLA's scatter then takes
            # half as long as it does over all features at once.
            search = functools.partial(self._search, bins, terms, score, nodes, width)
            found = jax.lax.map(search, drawn)
            best = jnp.argmax(found.gain, axis=0)
            splits = _Splits(*(part[best, jnp.arange(width)] for part in found))
            feature, last_left, missing_right = (_at(part, nodes) for part in splits[1:])
            own = bins.at[feature, jnp.arange(rows, dtype=jnp.int32)].get(**_IN_BOUNDS)
            right = jnp.where(own == 0, missing_right, own > last_left + self._stride)
            return 2 * nodes + right, splits

        shared = min(self.depth, _SHARED_LEVELS)
        nodes, top = jax.lax.scan(
            functools.partial(level, 2 ** (shared - 1)),
            jnp.zeros(rows, jnp.int32),
            (features[:shared], offsets[:shared]),
        )
        used = np.nonzero(np.arange(2 ** (shared - 1)) < 2 ** np.arange(shared)[:, None])
        levels = [_Splits(*(part[used] for part in top))]
        for depth in range(shared, self.depth):
            nodes, splits = level(2**depth, nodes, (features[depth], offsets[depth]))
            levels.append(splits)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *levels), nodes

    def _search(
        self,
        bins: jax.Array,
        terms: jax.Array,
        score: _Score,
        nodes: jax.Array,
        width: int,
        drawn: tuple[jax.Array, jax.Array],
    ) -> _Splits:
        """Each node's best split on one feature."""
        (feature, offset), stride = drawn, self._stride
        num_slots = (self.num_bins + 2 * stride - 2) // stride + 1
        slots = jax.lax.div(bins[feature] + offset, jnp.int32(stride))
        histogram = jnp.zeros((num_slots * width, terms.shape[1]))
        histogram = histogram.at[slots * width + nodes].add(terms, **_IN_BOUNDS)
        histogram = histogram.reshape(num_slots, width, -1)

        missing, below = histogram[:1], _running_sum(histogram[1:])
        above = below[-1:] - below
        unsplit, _ = score(below[-1:] + missing)

        def gain(left: jax.Array, right: jax.Array) -> jax.Array:
            (left_gain, left_mass), (right_gain, right_mass) = score(left), score(right)
            allowed = jnp.minimum(left_mass, right_mass) >= jnp.maximum(self.min_leaf_weight, 1e-6)
            return jnp.where(allowed, left_gain + right_gain - unsplit, 0)

        if_left, if_right = gain(below + missing, above), gain(below, above + missing)
        best = jnp.argmax(jnp.maximum(if_left, if_right), axis=0).astype(jnp.int32)
        if_left, if_right, below, above = (
            part[best, jnp.arange(width)] for part in (if_left, if_right, below, above)
        )
        # A node that saw no missing value sends them to its heavier side.
        right = jnp.where(
            if_left == if_right, score(above)[1] > score(below)[1], if_right > if_left
        )
        gains = jnp.maximum(jnp.maximum(if_left, if_right), 0)
        last_left = jnp.minimum((best + 1) * stride - offset, self.num_bins) - 1
        return _Splits(
            gains,
            jnp.full(width, feature),
            jnp.where(gains > 0, last_left, self.num_bins - 1),
            right & (gains > 0),
        )


def _at(array: jax.Array, index: jax.Array) -> jax.Array:
    return jnp.asarray(array).at[index].get(**_IN_BOUNDS)


def _running_sum(histogram: jax.Array) -> jax.Array:
    """`cumsum` over axis 0. A short one is faster on a CPU as a triangular product."""
    if len(histogram) > 72:
        return jnp.cumsum(histogram, axis=0)
    ones = np.tri(len(histogram), dtype=histogram.dtype)
    flat = histogram.reshape(len(histogram), -1)
    return jnp.matmul(ones, flat, precision="highest").reshape(histogram.shape)
