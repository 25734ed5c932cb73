"""Greedy trees, grown a level at a time from histograms of the gradients."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import PyTree, Scalar
from jboost._kernels import xla
from jboost._kernels.sums import sum_first
from jboost.optimizers import columns
from jboost.optimizers._growth import Grower
from jboost.optimizers._protocol import LinearLosses, WeakOptimizer, from_center, stretch
from jboost.sets import ConvexSet


@stored_as("optimizers.Tree")
class Tree(NamedTuple):
    """A full binary tree. Node i has the children 2i + 1 and 2i + 2."""

    features: jax.Array  # (nodes,)
    thresholds: jax.Array  # (nodes,); a value above goes right
    missing_right: jax.Array  # (nodes,)
    leaves: jax.Array  # (nodes + 1, *action), each in the set
    gains: jax.Array  # (features,)


@stored_as("optimizers.Trees")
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
        feature_fraction: The share of the non-constant features that each level draws and searches.
        num_bins: The resolution to which each feature is binned, once.
        num_thresholds: How many evenly spaced bin edges a level tries for each feature, from a
            random offset. `num_bins` tries them all.
        levels: Grows only so many of the levels. Unlike `depth`, it can change, or be swept with
            `vmap`, without compiling again.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jboost import optimizers, sets
        >>> optimizer, box = optimizers.Trees(depth=1, min_leaf_weight=1), sets.Box(0.0, 4.0)
        >>> contexts, gradients = jnp.array([[0.0], [jnp.nan]]), jnp.array([1.0, -1.0])
        >>> sample = optimizers.LinearLosses(contexts, gradients, jnp.ones(len(contexts)))
        >>> hypothesis = jax.jit(optimizer.fit)(jax.random.key(0), sample, box)
        >>> round(float(jax.jit(optimizer.predict)(hypothesis, contexts[1], box)), 3)
        4.0
    """

    depth: int = static(default=6)
    leaves: str = static(default="proximal")
    min_leaf_weight: Scalar = 5.0
    l2: Scalar = 10.0
    feature_fraction: Scalar = 0.6
    num_bins: int = static(default=1024)
    num_thresholds: int = static(default=32)
    levels: Scalar = None

    def __post_init__(self) -> None:
        self._set(
            depth=checks.integer("depth", self.depth, most=20),
            leaves=checks.one_of("leaves", self.leaves, ("proximal", "vertex")),
            min_leaf_weight=checks.non_negative("min_leaf_weight", self.min_leaf_weight),
            l2=checks.non_negative("l2", self.l2),
            feature_fraction=checks.fraction("feature_fraction", self.feature_fraction),
            num_bins=checks.integer("num_bins", self.num_bins, least=2, most=2**14),
            num_thresholds=checks.integer("num_thresholds", self.num_thresholds),
        )
        if 2 ** (self.depth - 1) * (min(self.num_thresholds, self.num_bins) + 2) >= 2**31:
            raise ValueError("a level's histograms are too large: lower depth or num_thresholds")
        if self.levels is not None and not checks.is_traced(self.levels):
            self._set(levels=checks.integer("levels", np.asarray(self.levels)[()], most=self.depth))

    @property
    def plays_in_any_set(self) -> bool:
        return self.leaves == "proximal"

    def prepare(self, key: jax.Array, contexts: jax.Array, weights: jax.Array) -> PyTree:
        """Bins the rows, and notes which features are not constant."""
        cuts, bins = columns.binned(key, contexts, weights, self.num_bins, self._stride)
        varying = jnp.any((bins != bins[jnp.argmax(weights), None]) & (weights > 0)[:, None], 0)
        return (cuts, varying), bins

    def fit(self, key: jax.Array, sample: LinearLosses, decision_set: ConvexSet) -> Tree:
        (cuts, varying), bins = self._prepared(key, sample)
        rows, size = len(bins), decision_set.center.size
        curvatures = jnp.ones(rows) if sample.curvatures is None else sample.curvatures
        parts = [sample.gradients.reshape(rows, size), curvatures.reshape(rows, -1)]
        terms = sample.weights[:, None] * jnp.concatenate(parts, axis=1)

        grower = Grower(
            bins.T,
            jax.lax.stop_gradient(terms),
            functools.partial(self._score, decision_set),
            self.min_leaf_weight,
            self.depth,
            self.num_bins,
            self._stride,
        )
        levels = self.depth if self.levels is None else self.levels
        splits, leaf_of_row = grower.grow(key, varying, self.feature_fraction, levels)
        sums = jax.ops.segment_sum(terms, leaf_of_row, 2**self.depth, mode="promise_in_bounds")
        return Tree(
            splits.feature,
            cuts[splits.feature, splits.rule >> 1],
            splits.rule & 1 == 1,
            self._leaf_values(sums[:, :size], sums[:, size:], sample.edge, decision_set),
            jnp.zeros(len(cuts)).at[splits.feature].add(splits.gain),
        )

    def predict(self, hypothesis: Tree, context: jax.Array, decision_set: ConvexSet) -> jax.Array:
        values, tree = columns.finite(jnp.ravel(context)), jax.tree.map(jnp.asarray, hypothesis)

        def descend(_: Scalar, node: jax.Array) -> jax.Array:
            feature, threshold, missing_right = (xla.take(part, node) for part in tree[:3])
            value = xla.take(values, feature)
            right = jnp.where(jnp.isnan(value), missing_right, value > threshold)
            return 2 * node + 1 + right.astype(jnp.int32)

        node = jax.lax.fori_loop(0, self.depth, descend, jnp.int32(0))
        return xla.take(tree.leaves, node - len(tree.features))

    def importances(self, hypothesis: Tree) -> jax.Array:
        """The summed gain of the splits on each feature."""
        return hypothesis.gains

    @property
    def _stride(self) -> int:
        """How many bins make one slot of a histogram."""
        return math.ceil(self.num_bins / self.num_thresholds)

    def _leaf_values(
        self, gradients: jax.Array, masses: jax.Array, edge: Scalar, decision_set: ConvexSet
    ) -> jax.Array:
        if self.leaves == "vertex":
            shape = decision_set.center.shape
            return jax.vmap(decision_set.minimize_linear)(gradients.reshape(-1, *shape))
        moves = -gradients / jnp.maximum(masses + self.l2, 1e-6)
        moves *= stretch(moves, jnp.mean(masses, axis=1), edge, decision_set)
        return jax.vmap(from_center, (0, None))(moves, decision_set)

    def _score(self, decision_set: ConvexSet, sums: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What leaves with these sums, shape (G and H, ...), would gain, and their weights."""
        center = decision_set.center
        gradients, masses = sums[: center.size], sums[center.size :]
        if self.leaves == "vertex":
            by_leaf = gradients.reshape(center.size, -1).T.reshape(-1, *center.shape)
            moves = center[None] - jax.vmap(decision_set.minimize_linear)(by_leaf)
            gains = gradients * moves.reshape(-1, center.size).T.reshape(gradients.shape)
        else:
            gains = gradients**2 / jnp.maximum(masses + self.l2, 1e-6)
        return jax.lax.stop_gradient(sum_first(gains)), sum_first(masses) / len(masses)
