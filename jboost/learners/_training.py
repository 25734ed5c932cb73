"""What `MLP` and `Parametric` share: a squared loss on their outputs, and an optimiser's step."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from jboost._core import checks
from jboost._core.struct import select
from jboost._core.types import PyTree, Scalar
from jboost._core.vectors import divide
from jboost._kernels import copies, native
from jboost.learners import _optax
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import half_width, to_actions, to_offsets
from jboost.learners._protocol import Feedback
from jboost.learners._secants import Curvature, check_damping

LEARNING_RATE = 0.01
_DECAY_ROUNDS = 100  # after which the default step falls like 1/√t
_VECTOR = 16  # numbers that a CPU takes in one instruction
_SHARES = 0.1, 0.001  # of a round in Adam's two moments, 1 − β₁ and 1 − β₂
_FAINT = 1e-8  # under Adam's root, so that a step has a derivative where the gradient is 0
_NUDGE = 1e-12  # on the gradients that a user's optimiser gets, for the same reason


def actions_of(outputs: jax.Array, mixer: Mixer) -> jax.Array:
    """What the copies play for (B, N, action size) outputs. The booster magnifies it by 1/γ."""
    return to_actions(mixer.decision_set, mixer.gamma * half_width(mixer.decision_set) * outputs)


class Lesson(NamedTuple):
    """Each copy's squared residual in a round, in the units of its outputs."""

    losses: jax.Array  # (N,)
    slopes: jax.Array  # (B, N, action size): their derivatives in the outputs
    rounds: jax.Array  # so far
    is_live: jax.Array  # whether any row has weight

    @classmethod
    def of(
        cls,
        outputs: jax.Array,
        curvature: Curvature,
        feedback: Feedback,
        mixer: Mixer,
        damping: Scalar,
    ) -> Self:
        width, count = half_width(mixer.decision_set), jnp.sum(feedback.weights > 0, dtype=float)
        played = to_offsets(mixer.decision_set, feedback.actions) * (1 / mixer.gamma)
        # Aiming from what was played keeps outputs near the set, where no projection hides them.
        aims = played + curvature.residuals(feedback, mixer, damping)
        errors = (width * outputs - aims) * divide(jnp.ones(()), width)
        rows = jnp.maximum(count, 1)
        shares = curvature.weights(feedback)[:, None, None] / rows
        losses = jnp.sum(shares * errors**2, axis=(0, 2))
        return cls(losses, 2 * shares * errors, curvature.rows / rows, count > 0)


class Training(NamedTuple):
    """Gives each copy an optimiser of its own."""

    optimizer: optax.GradientTransformation | None
    learning_rate: Scalar
    copies_axis: int = 0
    module: PyTree = None  # how the optimiser is to see parameters that are kept as a list

    def start(self, params: PyTree) -> tuple[PyTree, PyTree]:
        """The parameters, and the optimisers' first state."""
        optimizer = optax.adam(LEARNING_RATE) if self.optimizer is None else self.optimizer
        return params, self._for_each_copy(_optax.adapted(optimizer, self.module).init)(params)

    def step(
        self, params: PyTree, moments: PyTree, gradients: PyTree, lesson: Lesson
    ) -> tuple[PyTree, PyTree]:
        """The next parameters and state of the optimisers."""
        if self.copies_axis == 0 or len(lesson.losses) < _VECTOR:  # the last axes are short
            work = sum(leaf.size for leaf in jax.tree.leaves(params))
            gradients = jax.tree.map(lambda part: native.ill_suited(part, work), gradients)
        if self.optimizer is None:
            step = self.learning_rate * jax.lax.rsqrt(1 + lesson.rounds / _DECAY_ROUNDS)
            return _adam(params, moments, gradients, step, lesson.is_live)

        def update(params: PyTree, moments: PyTree, gradients: PyTree, loss: jax.Array) -> PyTree:
            gradients = jax.tree.map(lambda gradient: gradient + _NUDGE, gradients)
            with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer's power
                updates, moments = optimizer.update(gradients, moments, params, value=loss)
            return optax.apply_updates(params, updates), moments

        optimizer = _optax.adapted(self.optimizer, self.module)
        stepped = self._for_each_copy(update)(params, moments, gradients, lesson.losses)
        return select(lesson.is_live, stepped, (params, moments))

    def _for_each_copy(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return jax.vmap(function, self.copies_axis, self.copies_axis)


def _adam(
    params: PyTree, moments: PyTree, gradients: PyTree, step: jax.Array, is_live: jax.Array
) -> tuple[PyTree, PyTree]:
    """`optax.adam`, whose divisions, and whose undoing in a skipped round, take most of a round."""
    (count, means, squares), rest = moments
    count, live = jnp.where(is_live, optax.safe_increment(count), count), is_live.astype(float)
    first, second = (live * share for share in _SHARES)
    means = jax.tree.map(lambda m, g: m + first.astype(m.dtype) * (g - m), means, gradients)
    squares = jax.tree.map(
        lambda v, g: v + second.astype(v.dtype) * (g * g - v), squares, gradients
    )
    time = copies.once(jnp.maximum(count[0], 1).astype(float))  # the same in every copy
    first, second = (-1 / jnp.expm1(time * math.log1p(-share)) for share in _SHARES)
    rate = live * step * first

    def move(param: jax.Array, mean: jax.Array, square: jax.Array) -> jax.Array:
        return (param - rate * mean * jax.lax.rsqrt(second * square + _FAINT)).astype(param.dtype)

    return jax.tree.map(move, params, means, squares), (
        optax.ScaleByAdamState(count, means, squares),
        rest,
    )


def check_training(optimizer: Any, learning_rate: Scalar, damping: Scalar) -> dict[str, Any]:
    learning_rate = checks.positive("learning_rate", learning_rate)
    if optimizer is not None:
        _optax.check(optimizer)
        if not checks.is_traced(learning_rate) and learning_rate != LEARNING_RATE:
            raise ValueError("learning_rate is for the default optimizer: give yours its own")
    return {"learning_rate": learning_rate, "damping": check_damping(damping)}
