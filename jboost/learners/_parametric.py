"""Any parametrised function as a learner, trained by an optax optimiser."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax

from jboost._core import checks
from jboost._core.features.scaling import Scaler
from jboost._core.stored import stored_as
from jboost._core.struct import select, static
from jboost._core.types import PyTree, Scalar
from jboost._core.vectors import divide
from jboost.learners._curvature import Curvature, check_damping
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, half_width, to_actions, to_offsets
from jboost.learners._protocol import Feedback, Stack, StackedLearner

LEARNING_RATE = 0.01
_DECAY_ROWS = 100
_NUDGE = 1e-12  # Adam and its kin take a root that has no derivative where a gradient is exactly 0


@stored_as("learners.Parametric")
class Parametric(StackedLearner):
    """N copies of a function such as a Flax or Equinox module, each with its own optimiser state.

    An output of 0 stands for the centre of the set, and ±1 for about its edges. The gradients are
    those of a squared residual on that scale, so one learning rate suits any set, loss, N and γ.

    Args:
        init: `init(key, context)` returns the parameters. Their arrays must be of floats.
        apply: `apply(params, context)` returns as many numbers as an action has.
        optimizer: Any optax optimiser. `None` is Adam with a step that falls like 1/√t. Functions
            and optimisers compare by identity, so building a new one recompiles.
        learning_rate: The first step of the default optimiser. It can be swept and differentiated.
        damping: From 0 to 1: how far a copy allows for its own effect on a booster's mix.
        standardize: Whether `apply` gets standard scores, with 0 for a missing value, in place of
            the raw context.

    Example:
        >>> import jax, jax.numpy as jnp, jboost, numpy as np
        >>> from jboost import learners, losses, sets
        >>> line = learners.Parametric(lambda key, c: jnp.zeros(2), lambda p, c: p[0] + p[1] * c[0])
        >>> booster = jboost.OnlineBooster(sets.Box(0, 1), losses.Squared(), line, 8)
        >>> contexts = np.random.default_rng(0).uniform(0, 100, (1000, 1))
        >>> state = booster.init(jax.random.key(0), contexts[0])
        >>> state, trace = jboost.run(booster, state, contexts, contexts[:, 0] / 100)
        >>> bool(trace.losses[-200:].mean() < 0.01)
        True
    """

    # `init` is a method of every learner, so the two functions are kept under other names.
    init_fn: Callable[[jax.Array, jax.Array], PyTree] = static()
    apply_fn: Callable[[PyTree, jax.Array], jax.Array] = static()
    optimizer: optax.GradientTransformation | None = static()
    standardize: bool = static()
    learning_rate: Scalar
    damping: Scalar

    def __init__(
        self,
        init: Callable[[jax.Array, jax.Array], PyTree],
        apply: Callable[[PyTree, jax.Array], jax.Array],
        optimizer: optax.GradientTransformation | None = None,
        learning_rate: Scalar = LEARNING_RATE,
        damping: Scalar = 1.0,
        standardize: bool = True,
    ) -> None:
        for name, function in ("init", init), ("apply", apply):
            if not callable(function):
                raise TypeError(f"{name} must be a function, got {function!r}")
        self._set(init_fn=init, apply_fn=apply, standardize=bool(standardize))
        self._set(optimizer=optimizer, **check_training(optimizer, learning_rate, damping))

    def replace(self, **changes: Any) -> Self:
        settings = {name.removesuffix("_fn"): v for name, v in (vars(self) | changes).items()}
        return type(self)(**settings)

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        keys = jax.random.split(key, mixer.num_learners)
        params = jax.vmap(lambda key: _trainable(self.init_fn(key, context)))(keys)
        moments = jax.vmap(self._optimizer(0.0).init, axis_size=len(keys))(params)
        return Stack((Scaler.empty(context.size), Curvature.empty()), (params, moments))

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        offsets = self._offsets(stack.copies[0], stack.shared[0], contexts, mixer)
        return to_actions(mixer.decision_set, offsets)

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (scaler, curvature), (params, moments) = stack
        curvature, live = curvature.observe(feedback), feedback.weights > 0
        offsets, backpropagate = jax.vjp(
            lambda p: self._offsets(p, scaler, contexts, mixer), params
        )
        # The first term keeps the outputs near the set, where the projection cannot hide a change.
        outside = (offsets - to_offsets(mixer.decision_set, feedback.actions)) / mixer.gamma
        errors = outside - curvature.residuals(feedback, mixer, self.damping)
        width, rows = half_width(mixer.decision_set), jnp.maximum(jnp.sum(live, dtype=float), 1)
        shares = divide(2 * curvature.weights(feedback), width * mixer.gamma * rows)

        (gradients,) = backpropagate(shares[:, None, None] * divide(errors, width))
        gradients = jax.tree.map(lambda gradient: gradient + _NUDGE, gradients)
        update = jax.vmap(self._optimizer(curvature.rows / rows).update)
        with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer's power
            updates, moments = update(gradients, moments, params)
        copies = select(live.any(), (optax.apply_updates(params, updates), moments), stack.copies)
        return Stack((scaler.observe(flat(contexts), live), curvature), copies)

    def _optimizer(self, rounds: Scalar) -> optax.GradientTransformation:
        if self.optimizer is not None:
            return self.optimizer
        step = self.learning_rate * jax.lax.rsqrt(1 + rounds / _DECAY_ROWS)
        return optax.chain(optax.scale_by_adam(eps_root=1e-8), optax.scale(-step))

    def _offsets(
        self, params: PyTree, scaler: Scaler, contexts: jax.Array, mixer: Mixer
    ) -> jax.Array:
        """What the copies would play with no projection. The booster magnifies it by 1/γ."""
        if self.standardize:
            contexts = scaler.standardize(flat(contexts)).reshape(contexts.shape)
        template, center = self.init_fn(jax.random.key(0), contexts[0]), mixer.decision_set.center

        def output(params: PyTree, context: jax.Array) -> jax.Array:
            output = jnp.ravel(self.apply_fn(_filled(template, params), context))
            if output.size != center.size:
                raise ValueError(
                    f"apply must return {center.size} numbers, for an action of shape "
                    f"{center.shape}, got {output.size}"
                )
            return output

        outputs = jax.vmap(jax.vmap(output, (0, None)), (None, 0))(params, contexts)
        return mixer.gamma * half_width(mixer.decision_set) * outputs


def check_training(optimizer: object, learning_rate: Scalar, damping: Scalar) -> dict[str, Any]:
    learning_rate = checks.positive("learning_rate", learning_rate)
    if optimizer is not None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.adam(0.01), got {optimizer!r}"
            )
        if not checks.is_traced(learning_rate) and learning_rate != LEARNING_RATE:
            raise ValueError("learning_rate is for the default optimizer: give yours its own")
    return {"learning_rate": learning_rate, "damping": check_damping(damping)}


def _trainable(params: PyTree) -> PyTree:
    """A module may hold functions, so only its arrays are kept. Plain containers stay whole."""
    leaves = jax.tree.leaves(params)
    arrays = [jnp.asarray(leaf) for leaf in leaves if hasattr(leaf, "dtype")]
    if not arrays or not all(jnp.issubdtype(array.dtype, jnp.floating) for array in arrays):
        raise TypeError("init must return parameters whose arrays are all of floats")
    is_plain = isinstance(params, dict | tuple) and len(arrays) == len(leaves)
    return params if is_plain else arrays


def _filled(template: PyTree, trainable: PyTree) -> PyTree:
    arrays = iter(jax.tree.leaves(trainable))
    return jax.tree.map(lambda leaf: next(arrays) if hasattr(leaf, "dtype") else leaf, template)
