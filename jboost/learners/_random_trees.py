"""Oblivious trees with fixed random splits and projected AdaGrad in each leaf."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks
from jboost._mixing import Mixer
from jboost._struct import static
from jboost.learners._leaves import Leaves
from jboost.learners._protocol import Feedback, Stack, StackedLearner
from jboost.learners._ranks import RandomSplits, Ranks, TabulatedSplits, draw_splits
from jboost.learners._rows import half_width
from jboost.learners._scaling import divide

_DECAY = 1 - 1 / 500


class _Shared(NamedTuple):
    sums: jax.Array  # (5,), see `_scales`
    ranks: Ranks
    splits: RandomSplits | TabulatedSplits  # trees last, the faster order; whole on every device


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
        return _project(stack.copies.read(self._slots(stack.shared, context))[0], mixer)

    def _update_stack(
        self, stack: Stack, context: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        shared, leaves = stack
        slots = self._slots(shared, context)
        values, energies = leaves.read(slots)
        center, live = mixer.decision_set.center.reshape(1, -1), feedback.weight > 0
        gradients, points = (field.reshape(values.shape) for field in feedback[:2])
        sums, (reach, per_gradient, weight) = _scales(
            shared.sums, gradients, points, feedback.weight, mixer
        )

        projected = (_project(values, mixer).reshape(values.shape) - center) * (1 / mixer.gamma)
        # A copy's gradient is taken at xⁱ⁻¹, and so omits its own effect.
        moves = mixer.etas[:, None] * (projected - (points - center))
        residuals = -reach * gradients - jnp.where(gradients != 0, moves, 0)
        energies += weight * jnp.sum((gradients * per_gradient) ** 2, axis=1, keepdims=True)
        steps = self.learning_rate * weight * jax.lax.rsqrt(energies + 1 + weight**2)
        values = jnp.where(live, projected + steps * residuals, values)

        shared = _Shared(sums, shared.ranks.observe(context.ravel(), live), shared.splits)
        return Stack(shared, leaves.write(slots, values, energies))

    def _slots(self, shared: _Shared, context: jax.Array) -> jax.Array:
        return shared.splits.slots(shared.ranks.bins(context.ravel()), self.depth)


def _project(values: jax.Array, mixer: Mixer) -> jax.Array:
    """The actions of leaves, whose values are (W − μ)/γ."""
    center = mixer.decision_set.center
    wanted = center[None] + mixer.gamma * values.reshape(-1, *center.shape)
    return jax.vmap(mixer.decision_set.project)(wanted)


def _scales(
    sums: jax.Array, gradients: jax.Array, points: jax.Array, weight: jax.Array, mixer: Mixer
) -> tuple[jax.Array, tuple[jax.Array, jax.Array, jax.Array]]:
    """Updates the decayed sums. They are one vector, since each scalar would cost a kernel.

    Returns:
        The sums; and 1/curvature by the secant between two copies, 1/(usual gradient), and the
        row's weight over the usual weight.
    """
    early, last = len(points) // 8, gradients[-1]
    move = jnp.where(last != 0, points[-1] - points[early], 0)
    bend = jnp.sum((last - gradients[early]) * move)
    row = jnp.stack([jnp.ones(()), weight, jnp.sum(jnp.abs(last)), bend, jnp.sum(move**2)])
    sums = jnp.where(weight > 0, _DECAY * sums + row, sums)
    per_weight, per_gradient, reach = divide(sums[np.array([0, 0, 4])], sums[1:4])
    # Until the loss is seen to bend, a step is a small part of the set's width.
    longest = half_width(mixer.decision_set) * per_gradient * jnp.where(sums[4] > 0, 0.5, 0.05)
    reach = jnp.where(sums[3] > 0, jnp.minimum(reach, longest), longest)
    return sums, (reach, per_gradient, weight * per_weight)
