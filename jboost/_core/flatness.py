"""Warns when a derivative is taken in the contexts of a booster that is flat in them."""

import contextvars
import warnings
from collections.abc import Callable

import jax

from jboost._core.types import Algorithm, PyTree, State

_is_probing = contextvars.ContextVar("is_probing", default=False)


def watch(booster: Algorithm, state: State, contexts: jax.Array) -> jax.Array:
    """Returns one context or many unchanged. Differentiating them warns if that can only give 0."""
    is_booster = hasattr(booster, "learner") and hasattr(booster, "predict_batch")
    if not isinstance(contexts, jax.core.Tracer) or not is_booster or _is_probing.get():
        return contexts
    # JAX may call the rule below when these tracers are gone, so it keeps their shapes alone.
    booster, state = jax.eval_shape(lambda: (booster, state))
    context = jax.ShapeDtypeStruct(state.context_shape, jax.dtypes.canonicalize_dtype(float))
    name = type(booster.learner).__name__

    def warn_if_flat() -> None:
        if _is_flat(booster, state, context):
            warnings.warn(
                f"with {name} the actions are piecewise constant in the contexts, so their "
                "derivative there is always 0. To train what makes the contexts, use "
                "learners.LeastSquares, SoftTrees, Ridge or MLP. If that is not the aim, pass the "
                "contexts through jax.lax.stop_gradient",
                stacklevel=1,  # the caller is somewhere beyond JAX's own frames
            )

    return _on_derivative(warn_if_flat, contexts)


def _is_flat(booster: Algorithm, state: State, context: jax.ShapeDtypeStruct) -> bool:
    """Whether JAX can tell, from the program alone, that no derivative reaches the action."""
    reached = []

    def differentiate(booster: Algorithm, state: State, context: jax.Array) -> PyTree:
        def act(context: jax.Array) -> jax.Array:
            return _on_derivative(lambda: reached.append(True), booster.predict(state, context))

        return jax.jvp(act, (context,), (context,))

    token = _is_probing.set(True)
    try:
        jax.eval_shape(differentiate, booster, state, context)
    finally:
        _is_probing.reset(token)
    return not reached


def _on_derivative(callback: Callable[[], None], array: jax.Array) -> jax.Array:
    """The identity, which calls back when a derivative that may not be 0 is traced through it."""

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
            callback()
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda array: array)
    identity.defjvp(rule, symbolic_zeros=True)
    return identity(array)
