"""Oblivious trees with fixed random splits and projected AdaGrad in each leaf."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jboost import _checks
from jboost._mixing import Mixer
from jboost._struct import static
from jboost._vectors import norm
from jboost.learners import _leaves
from jboost.learners._curvature import MEMORY, Curvature, blend
from jboost.learners._leaves import Leaves
from jboost.learners._protocol import Feedback, Stack, StackedLearner, select
from jboost.learners._rows import half_width
from jboost.learners._scaling import divide

_MARKS = 64


class _Pace(NamedTuple):
    rounds: jax.Array
    usual_weight: jax.Array
    usual_residual: jax.Array
    curvature: Curvature


class _Shared(NamedTuple):
    pace: _Pace
    marks: jax.Array  # (features, _MARKS), each feature's first distinct values
    num_marks: jax.Array  # (features,)
    # (depth, N), the faster order; small enough for every device to hold whole
    features: jax.Array
    cuts: jax.Array  # ranks in (0, 1)


class RandomTrees(StackedLearner):
    """The simplest and fastest tree learner: splits are random and never change.

    A split compares one feature's rank among its first 64 distinct values with a random cut, and a
    missing value has the lowest rank. A leaf takes projected AdaGrad steps on the gradient divided
    by the loss's curvature, so the scales of the features and of the loss do not matter.

    Attributes:
        depth: Splits in a tree.
        learning_rate: The share of a residual that a leaf's first step removes, roughly.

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
    learning_rate: Any = 1.0

    def __post_init__(self) -> None:
        self._set(
            depth=_checks.integer("depth", self.depth, most=24),
            learning_rate=_checks.positive("learning_rate", self.learning_rate),
        )

    def _init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        features, cuts = jax.random.uniform(key, (2, self.depth, mixer.num_learners))
        zero = jnp.zeros(())
        shared = _Shared(
            _Pace(zero, zero, zero, Curvature.empty()),
            jnp.full((context.size, _MARKS), jnp.inf, float),
            jnp.zeros(context.size, jnp.int32),
            (features * context.size).astype(jnp.int32),
            cuts,
        )
        size = mixer.decision_set.center.size
        return Stack(shared, Leaves.empty(mixer.num_learners, self.depth, size))

    def _predict_stack(self, stack: Stack, context: jax.Array, mixer: Mixer) -> jax.Array:
        return _project(stack.copies.read(_slots(stack.shared, context))[0], mixer)

    def _update_stack(
        self, stack: Stack, context: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        shared, leaves = stack
        slots = _slots(shared, context)
        values, energies = leaves.read(slots)
        pace, residuals, weight, values = _residuals(shared.pace, values, feedback, mixer)

        sizes = jnp.sum(
            (residuals * divide(jnp.ones(()), pace.usual_residual)) ** 2, 1, keepdims=True
        )
        energies += weight * sizes
        values += self.learning_rate * weight * residuals * jax.lax.rsqrt(energies + 1 + weight**2)

        shared = _mark(shared._replace(pace=pace), context, feedback.weight > 0)
        return Stack(shared, leaves.write(slots, values, energies))


def _slots(shared: _Shared, context: jax.Array) -> jax.Array:
    below = jnp.sum(shared.marks < context.reshape(-1, 1), axis=1, dtype=float)
    ranks = (below + 0.5) / jnp.maximum(shared.num_marks, 1)
    ranks = jnp.where(jnp.isfinite(context.ravel()), ranks, 0)
    return _leaves.slots(_leaves.take(ranks, shared.features) > shared.cuts)


def _mark(shared: _Shared, context: jax.Array, live: jax.Array) -> _Shared:
    values = jax.lax.stop_gradient(context.reshape(-1, 1))
    new = live & jnp.isfinite(values[:, 0]) & (shared.num_marks < _MARKS)
    new &= ~jnp.any(shared.marks == values, axis=1)
    place = new[:, None] & (jnp.arange(_MARKS)[None] == shared.num_marks[:, None])
    return shared._replace(
        marks=jnp.where(place, values, shared.marks), num_marks=shared.num_marks + new
    )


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
    reach, _ = curvature.inverse(2 * half_width(mixer.decision_set), mixer.num_learners == 1)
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
