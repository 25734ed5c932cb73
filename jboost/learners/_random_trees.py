"""Oblivious trees with fixed random splits and projected AdaGrad in each leaf."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jboost import _checks
from jboost._mixing import Mixer
from jboost._struct import static
from jboost._vectors import norm
from jboost.learners._curvature import MEMORY, Curvature, blend
from jboost.learners._leaves import Leaves
from jboost.learners._protocol import Feedback, Stack, StackedLearner, select
from jboost.learners._ranks import RandomSplits, Ranks, TabulatedSplits, draw_splits
from jboost.learners._scaling import divide


class _Pace(NamedTuple):
    rounds: jax.Array
    usual_weight: jax.Array
    usual_residual: jax.Array
    curvature: Curvature


class _Shared(NamedTuple):
    pace: _Pace
    ranks: Ranks
    splits: RandomSplits | TabulatedSplits  # trees last, the faster order; whole on every device


class RandomTrees(StackedLearner):
    """The simplest and fastest tree learner: splits are random and never change.

    A split compares one feature's rank among its first 64 distinct values with a random cut, and a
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
    learning_rate: Any = 2.5

    def __post_init__(self) -> None:
        self._set(
            depth=_checks.integer("depth", self.depth, most=24),
            learning_rate=_checks.positive("learning_rate", self.learning_rate),
        )

    def _init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        zero = jnp.zeros(())
        shared = _Shared(
            _Pace(zero, zero, zero, Curvature.empty()),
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
        pace, residuals, weight, values = _residuals(shared.pace, values, feedback, mixer)

        sizes = jnp.sum(
            (residuals * divide(jnp.ones(()), pace.usual_residual)) ** 2, 1, keepdims=True
        )
        energies += weight * sizes
        values += self.learning_rate * weight * residuals * jax.lax.rsqrt(energies + 1 + weight**2)

        ranks = shared.ranks.observe(context.ravel(), feedback.weight > 0)
        return Stack(_Shared(pace, ranks, shared.splits), leaves.write(slots, values, energies))

    def _slots(self, shared: _Shared, context: jax.Array) -> jax.Array:
        return shared.splits.slots(shared.ranks.bins(context.ravel()), self.depth)


def _project(values: jax.Array, mixer: Mixer) -> jax.Array:
    """The actions of leaves, whose values are (W − μ)/γ."""
    center = mixer.decision_set.center
    wanted = center[None] + mixer.gamma * values.reshape(-1, *center.shape)
    return jax.vmap(mixer.decision_set.project)(wanted)


def _residuals(
    pace: _Pace, values: jax.Array, feedback: Feedback, mixer: Mixer
) -> tuple[_Pace, jax.Array, jax.Array, jax.Array]:
    """The new pace, the residuals at x¹ … x^N, the row's relative weight, and projected values."""
    center, live = mixer.decision_set.center, feedback.weight > 0
    gradients, points = (field.reshape(values.shape) for field in feedback[:2])
    projected = (_project(values, mixer) - center[None]).reshape(values.shape) * (1 / mixer.gamma)
    curvature = pace.curvature.observe(gradients, points)
    reach, _ = curvature.inverse(mixer)
    # A copy's gradient is taken at xⁱ⁻¹, and so omits its own effect.
    moves = mixer.etas[:, None] * (projected - (points - center.reshape(1, -1)))
    residuals = -reach * gradients - jnp.where(gradients != 0, moves, 0)

    rounds = jnp.minimum(pace.rounds + 1, MEMORY)
    usual_weight = blend(pace.usual_weight, feedback.weight, rounds)
    usual_residual = blend(pace.usual_residual, reach * norm(gradients[-1]), rounds)
    pace = select(live, _Pace(rounds, usual_weight, usual_residual, curvature), pace)
    return (
        pace,
        residuals,
        divide(feedback.weight, usual_weight),
        jnp.where(live, projected, values),
    )
