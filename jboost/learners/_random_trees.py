"""Oblivious trees with fixed random splits and projected AdaGrad in each leaf."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.features.ranks import Ranks
from jboost._core.stored import stored_as
from jboost._core.struct import over_rows, static
from jboost._core.types import Scalar
from jboost._core.vectors import divide
from jboost._kernels import xla
from jboost._kernels.leaves import Leaves
from jboost._kernels.random_splits import RandomSplits, TabulatedSplits, draw_splits
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, to_actions, to_offsets
from jboost.learners._protocol import Feedback, Stack, StackedLearner
from jboost.learners._secants import Curvature, running_mean


@stored_as("learners.RandomShared")
class _RandomShared(NamedTuple):
    curvature: Curvature
    usual_size: jax.Array  # of a gradient, which AdaGrad's sums are measured in
    ranks: Ranks
    splits: RandomSplits | TabulatedSplits  # trees last, the faster order; whole on every device


@stored_as("learners.RandomTrees")
class RandomTrees(StackedLearner):
    """The simplest and fastest tree learner: splits are random and never change.

    A split compares one feature's rank among its first 32 distinct values with a random cut, and a
    missing value has the lowest rank. A leaf takes projected AdaGrad steps on the gradient divided
    by the loss's curvature, so the scales of the features and of the loss do not matter.

    Attributes:
        depth: Splits in a tree.
        learning_rate: AdaGrad's step, in typical residuals.

    Example:
        >>> import jax, jboost
        >>> from jboost import learners, losses, sets
        >>> learner = learners.RandomTrees(depth=2)
        >>> booster = jboost.OnlineBooster(sets.Box(0.0, 1.0), losses.Squared(), learner, 50)
        >>> contexts = jax.random.normal(jax.random.key(0), (500, 2))
        >>> state = booster.init(jax.random.key(1), contexts[0])
        >>> state, trace = jboost.run(booster, state, contexts, contexts[:, 0] > 0)
        >>> bool(trace.losses[250:].mean() < 0.1)
        True
    """

    depth: int = static(default=6)
    learning_rate: Scalar = 3.0

    def __post_init__(self) -> None:
        self._set(
            depth=checks.integer("depth", self.depth, most=24),
            learning_rate=checks.positive("learning_rate", self.learning_rate),
        )

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        shared = _RandomShared(
            Curvature.empty(),
            jnp.zeros(()),
            Ranks.empty(context.size),
            draw_splits(key, self.depth, mixer.num_learners, context.size),
        )
        size = mixer.decision_set.center.size
        return Stack(shared, Leaves.empty(mixer.num_learners, self.depth, size))

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        values = stack.copies.read(self._slots(stack, contexts))[0]  # (W − μ)/γ
        return to_actions(mixer.decision_set, mixer.gamma * values)

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        shared, leaves = stack
        slots, live = self._slots(stack, contexts), feedback.weights > 0
        curvature, gradients = shared.curvature.observe(feedback), flat(feedback.gradients, 2)
        weights = curvature.weights(feedback)[:, None, None]
        gradients = curvature.tamed(gradients)
        sizes = jnp.sum(jnp.abs(gradients[:, -1]), axis=1)
        usual_size = running_mean(shared.usual_size, sizes, live, curvature.rows)

        values, energies = leaves.read(slots)
        scaled = gradients * divide(jnp.ones(()), usual_size)
        energies += leaves.pooled(slots, weights * jnp.sum(scaled**2, axis=2, keepdims=True))
        steps = self.learning_rate * weights * jax.lax.rsqrt(energies + 1 + weights**2)
        visits = leaves.pooled(slots, steps)
        if len(slots) > 1:  # no row sees another's step, so together they remove a residual once
            steps /= jnp.maximum(visits, 1)
        residuals = xla.stored(live.any(), curvature.residuals(feedback, mixer, caution=0.0))
        moves = leaves.pooled(slots, steps * residuals)
        projected = to_offsets(mixer.decision_set, feedback.actions) * (1 / mixer.gamma)
        values = jnp.where(visits > 0, projected + moves, values)

        ranks = shared.ranks.observe(flat(contexts), live)
        shared = _RandomShared(curvature, usual_size, ranks, shared.splits)
        return Stack(shared, leaves.write(slots, values, energies))

    def _slots(self, stack: Stack, contexts: jax.Array) -> jax.Array:
        shared, trees = stack.shared, len(stack.copies.totals) >> self.depth
        bins = shared.ranks.bins(flat(contexts))
        return over_rows(lambda row: shared.splits.slots(row, self.depth, trees), bins)
