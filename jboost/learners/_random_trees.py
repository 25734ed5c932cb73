"""Oblivious trees with fixed random splits and projected AdaGrad in each leaf."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks
from jboost._features.ranks import Ranks
from jboost._mixing import Mixer
from jboost._stored import stored_as
from jboost._struct import static
from jboost._vectors import divide
from jboost.learners._leaves import Leaves
from jboost.learners._protocol import Feedback, Stack, StackedLearner
from jboost.learners._random_splits import RandomSplits, TabulatedSplits, draw_splits
from jboost.learners._rows import half_width

_DECAY = 1 - 1 / 500


@stored_as("learners.RandomShared")
class _Shared(NamedTuple):
    sums: jax.Array  # decayed sums, in one vector since each scalar would cost a kernel
    ranks: Ranks
    splits: RandomSplits | TabulatedSplits  # trees last, the faster order; whole on every device


class _Scales(NamedTuple):
    reach: jax.Array  # 1/curvature, by the secant between two copies
    per_gradient: jax.Array  # 1/(the usual gradient)
    weight: jax.Array  # the row's, over the usual weight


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
    learning_rate: Any = 3.0

    def __post_init__(self) -> None:
        self._set(
            depth=_checks.integer("depth", self.depth, most=24),
            learning_rate=_checks.positive("learning_rate", self.learning_rate),
        )

    def _init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        shared = _Shared(
            jnp.zeros(5),
            Ranks.empty(context.size),
            draw_splits(key, self.depth, mixer.num_learners, context.size),
        )
        size = mixer.decision_set.center.size
        return Stack(shared, Leaves.empty(mixer.num_learners, self.depth, size))

    def _predict_stack(self, stack: Stack, context: jax.Array, mixer: Mixer) -> jax.Array:
        return _project(stack.copies.read(self._slots(stack, context))[0], mixer)

    def _update_stack(
        self, stack: Stack, context: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        slots = self._slots(stack, context)
        values, energies = stack.copies.read(slots)
        shared, scales = _observe(stack.shared, context, feedback, mixer)
        projected, residuals, sizes = _residuals(values, feedback, scales, mixer)
        energies += sizes
        steps = self._steps(energies, scales.weight)
        values = jnp.where(feedback.weight > 0, projected + steps * residuals, values)
        return Stack(shared, stack.copies.write(slots, values, energies))

    def _update_stack_batch(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        if len(contexts) == 1:
            return super()._update_stack_batch(stack, contexts, feedback, mixer)
        leaves = stack.copies
        slots = jax.vmap(self._slots, (None, 0))(stack, contexts)
        shared, scales = jax.lax.scan(
            lambda shared, row: _observe(shared, *row, mixer), stack.shared, (contexts, feedback)
        )
        projected, residuals, sizes = jax.vmap(_residuals, (0, 0, 0, None))(
            leaves.read(slots)[0], feedback, scales, mixer
        )
        totals = leaves.totals.at[slots].add(sizes[..., 0])
        steps = self._steps(totals[slots], scales.weight[:, None])
        # No row sees another's step, so together a leaf's rows may remove their residual only once.
        steps /= jnp.maximum(jnp.zeros_like(totals).at[slots].add(steps)[slots], 1)
        live = jnp.where(feedback.weight[:, None] > 0, slots, len(totals))
        shape = slots.shape + leaves.values.shape[1:]
        values = leaves.values.at[live].set(projected.reshape(shape), mode="drop")
        values = values.at[slots].add((steps[..., None] * residuals).reshape(shape))
        return Stack(shared, Leaves(values, totals))

    def _steps(self, energies: jax.Array, weight: jax.Array) -> jax.Array:
        return self.learning_rate * weight * jax.lax.rsqrt(energies + 1 + weight**2)

    def _slots(self, stack: Stack, context: jax.Array) -> jax.Array:
        shared, trees = stack.shared, len(stack.copies.totals) >> self.depth
        return shared.splits.slots(shared.ranks.bins(context.ravel()), self.depth, trees)


def _project(values: jax.Array, mixer: Mixer) -> jax.Array:
    """The actions of leaves, whose values are (W − μ)/γ."""
    center = mixer.decision_set.center
    wanted = center[None] + mixer.gamma * values.reshape(-1, *center.shape)
    return jax.vmap(mixer.decision_set.project)(wanted)


def _residuals(
    values: jax.Array, feedback: Feedback, scales: _Scales, mixer: Mixer
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The projected values, the residuals at x¹ … x^N, and what AdaGrad adds under its root."""
    center = mixer.decision_set.center.reshape(1, -1)
    gradients, points = (field.reshape(values.shape) for field in feedback[:2])
    projected = (_project(values, mixer).reshape(values.shape) - center) * (1 / mixer.gamma)
    # A copy's gradient is taken at xⁱ⁻¹, and so omits its own effect.
    moves = mixer.etas[:, None] * (projected - (points - center))
    residuals = -scales.reach * gradients - jnp.where(gradients != 0, moves, 0)
    sizes = jnp.sum((gradients * scales.per_gradient) ** 2, axis=1, keepdims=True)
    return projected, residuals, scales.weight * sizes


def _observe(
    shared: _Shared, context: jax.Array, feedback: Feedback, mixer: Mixer
) -> tuple[_Shared, _Scales]:
    gradients, points, weight = feedback
    early, last = len(points) // 8, gradients[-1]
    move = jnp.where(last != 0, points[-1] - points[early], 0)
    bend = jnp.sum((last - gradients[early]) * move)
    row = jnp.stack([jnp.ones(()), weight, jnp.sum(jnp.abs(last)), bend, jnp.sum(move**2)])
    sums = jnp.where(weight > 0, _DECAY * shared.sums + row, shared.sums)
    per_weight, per_gradient, reach = divide(sums[np.array([0, 0, 4])], sums[1:4])
    # Until the loss is seen to bend, a step is a small part of the set's width.
    longest = half_width(mixer.decision_set) * per_gradient * jnp.where(sums[4] > 0, 0.5, 0.05)
    reach = jnp.where(sums[3] > 0, jnp.minimum(reach, longest), longest)
    ranks = shared.ranks.observe(context.ravel(), weight > 0)
    return _Shared(sums, ranks, shared.splits), _Scales(reach, per_gradient, weight * per_weight)
