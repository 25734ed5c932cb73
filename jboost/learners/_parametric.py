"""Any parametrised function as a learner, trained by an optax optimiser."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax

from jboost._core.features.scaling import Scaler
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import PyTree, Scalar
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat
from jboost.learners._protocol import Feedback, Stack, StackedLearner
from jboost.learners._secants import Curvature
from jboost.learners._training import LEARNING_RATE, Lesson, Training, actions_of, check_training


@stored_as("learners.Parametric")
class Parametric(StackedLearner):
    """N copies of a function such as a Flax or Equinox module, each with its own optimiser state.

    An output of 0 stands for the centre of the set, and ±1 for about its edges. The gradients are
    those of a squared residual on that scale, so one learning rate suits any set, loss, N and γ.

    Args:
        init: `init(key, context)` returns the parameters. Their arrays must be of floats.
        apply: `apply(params, context)` returns as many numbers as an action has. Both get
            the context in the form that the booster was given, such as a dict. If `apply` has a
            parameter `key`, it gets a random key, which differs by copy and by round. Give that a
            default, as for dropout, and it gets one only while it learns.
        optimizer: An optax optimiser with no line search. It sees the parameters as `init` gave
            them, with `None` for what is no array. `None` is Adam with a step that falls like
            1/√t. Functions and optimisers compare by identity, so building a new one recompiles.
        learning_rate: The first step of the default optimiser. It can be swept and differentiated.
        damping: From 0 to 1: how far a copy allows for its own effect on a booster's mix.
        standardize: Whether `apply` gets standard scores, with 0 for a missing value, in place of
            the raw context, whose integers stay integers.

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
    init_fn: Callable[[jax.Array, PyTree], PyTree] = static()
    apply_fn: Callable[..., jax.Array] = static()
    optimizer: optax.GradientTransformation | None = static()
    standardize: bool = static()
    learning_rate: Scalar
    damping: Scalar
    # False in a model saved by version 2, whose optimiser has the state of a list of arrays.
    _shows_paths: bool = static(default=False, repr=False)

    def __init__(
        self,
        init: Callable[[jax.Array, PyTree], PyTree],
        apply: Callable[..., jax.Array],
        optimizer: optax.GradientTransformation | None = None,
        learning_rate: Scalar = LEARNING_RATE,
        damping: Scalar = 1.0,
        standardize: bool = True,
    ) -> None:
        for name, function in ("init", init), ("apply", apply):
            if not callable(function):
                raise TypeError(f"{name} must be a function, got {function!r}")
        self._set(init_fn=init, apply_fn=apply, standardize=bool(standardize), _shows_paths=True)
        self._set(optimizer=optimizer, **check_training(optimizer, learning_rate, damping))

    def replace(self, **changes: Any) -> Self:
        settings = {name.removesuffix("_fn"): v for name, v in (vars(self) | changes).items()}
        shows_paths = settings.pop("_shows_paths", False)
        replaced = type(self)(**settings)
        vars(replaced).update(_shows_paths=shows_paths or "optimizer" in changes)
        return replaced

    @property
    def keeps_integers(self) -> bool:
        """Whether a booster should keep the integers of a context apart from its floats."""
        return not self.standardize

    @property
    def is_smooth(self) -> bool:
        return True

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        keys, given = jax.random.split(key, mixer.num_learners), mixer.as_given(context)
        params = jax.vmap(lambda key: _trainable(self.init_fn(key, given)))(keys)
        shared: tuple[PyTree, ...] = Scaler.empty(context.size), Curvature.empty()
        if self._key_parameter is not None:
            shared += (jax.random.bits(key, (1,), jnp.uint32),)  # far apart for nearby seeds
        return Stack(shared, self._training(given).start(params))

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        outputs = self._outputs(stack.copies[0], stack.shared, contexts, mixer, is_learning=False)
        return actions_of(outputs, mixer)

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (scaler, curvature, *seeds), (params, moments) = stack
        curvature = curvature.observe(feedback)
        outputs, backward = jax.vjp(
            lambda p: self._outputs(p, stack.shared, contexts, mixer, is_learning=True), params
        )
        lesson = Lesson.of(outputs, curvature, feedback, mixer, self.damping)
        (gradients,) = backward(lesson.slopes)
        trained = self._training(mixer.as_given(contexts[0])).step(
            params, moments, gradients, lesson
        )
        live = feedback.weights > 0
        seeds = [seed + live.any().astype(seed.dtype) for seed in seeds]
        return Stack((scaler.observe(flat(contexts), live), curvature, *seeds), trained)

    @property
    def _key_parameter(self) -> inspect.Parameter | None:
        """The parameter by which `apply` asks for a key: `key`, or a third with no default."""
        try:
            others = list(inspect.signature(self.apply_fn).parameters.values())[2:]
        except ValueError:  # a built-in function may have no signature
            return None
        for other in others:
            is_needed = other.default is other.empty and other.kind == other.POSITIONAL_OR_KEYWORD
            if is_needed or (other.name == "key" and self._shows_paths):
                return other
        return None

    def _training(self, context: PyTree) -> Training:
        template = self.init_fn(jax.random.key(0), context)
        if not self._shows_paths or _is_plain(template) or hasattr(template, "dtype"):
            return Training(self.optimizer, self.learning_rate)
        arrays = jax.tree.map(lambda leaf: leaf if hasattr(leaf, "dtype") else None, template)
        return Training(self.optimizer, self.learning_rate, module=arrays)

    def _outputs(
        self, params: PyTree, shared: PyTree, contexts: jax.Array, mixer: Mixer, is_learning: bool
    ) -> jax.Array:
        """What `apply` gives for each row and copy, shape (B, N, action size)."""
        if self.standardize:
            contexts = shared[0].standardize(flat(contexts)).reshape(contexts.shape)
        template = self.init_fn(jax.random.key(0), mixer.as_given(contexts[0]))
        center, asked, keys = mixer.decision_set.center, self._key_parameter, {}
        if asked is not None and (is_learning or asked.default is asked.empty):
            key = jax.random.fold_in(jax.random.key(0), shared[2][0])
            keys[asked.name] = jax.random.split(key, mixer.num_learners)

        def output(params: PyTree, key: dict[str, jax.Array], context: jax.Array) -> jax.Array:
            given = mixer.as_given(context)
            output = jnp.ravel(self.apply_fn(_filled(template, params), given, **key))
            if output.size != center.size:
                raise ValueError(
                    f"apply must return {center.size} numbers, for an action of shape "
                    f"{center.shape}, got {output.size}"
                )
            return output

        return jax.vmap(jax.vmap(output, (0, 0, None)), (None, None, 0))(params, keys, contexts)


def _trainable(params: PyTree) -> PyTree:
    """A module may hold functions, so only its arrays are kept. Plain containers stay whole."""
    arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(params) if hasattr(leaf, "dtype")]
    if not arrays or not all(jnp.issubdtype(array.dtype, jnp.floating) for array in arrays):
        raise TypeError("init must return parameters whose arrays are all of floats")
    return params if _is_plain(params) else arrays


def _is_plain(params: PyTree) -> bool:
    leaves = jax.tree.leaves(params)
    return isinstance(params, dict | tuple) and all(hasattr(leaf, "dtype") for leaf in leaves)


def _filled(template: PyTree, trainable: PyTree) -> PyTree:
    arrays = iter(jax.tree.leaves(trainable))
    return jax.tree.map(lambda leaf: next(arrays) if hasattr(leaf, "dtype") else leaf, template)
