"""Gives optax's optimisers one interface: `update(gradients, state, params, value=loss)`."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

from jboost._core.types import PyTree

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs


def check(optimizer: Any) -> None:
    """Refuses what is no optimiser, and one that needs more than a gradient and the loss."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.01), got {optimizer!r}"
        )
    init, update = adapted(optimizer)
    try:
        jax.eval_shape(lambda x: update(x, init(x), x, value=x.sum()), _example())
    except Exception as error:  # a mask may suit the real parameters only, so the rest can wait
        if isinstance(error, TypeError) and "required keyword-only argument" in str(error):
            raise TypeError(
                "optimizer must need only the gradient and the loss's value. A line search, as in "
                f"optax.lbfgs, would fit each row exactly and forget the others: {error}"
            ) from None


def adapted(optimizer: optax.GradientTransformation, module: PyTree = None) -> Optimizer:
    """If a `module` is given, the optimiser sees a list of parameters in its shape."""
    adapted = optax.with_extra_args_support(optimizer)
    if _looks_ahead(optimizer):
        adapted = _keeping_slow_weights(optimizer)
    return adapted if module is None else _seeing_paths(adapted, module)


def _example() -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((2, 2), jnp.result_type(float))


def _looks_ahead(optimizer: optax.GradientTransformation) -> bool:
    return getattr(optimizer.init, "__module__", None) == optax.lookahead.__module__


def _keeping_slow_weights(optimizer: optax.GradientTransformation) -> Optimizer:
    """`optax.lookahead` on plain parameters, which are its fast weights."""

    def init(fast: PyTree) -> PyTree:
        return optimizer.init(optax.LookaheadParams.init_synced(fast)), fast

    def update(gradients: PyTree, state: PyTree, fast: PyTree, **extra: Any) -> PyTree:
        inner, slow = state
        updates, inner = optax.with_extra_args_support(optimizer).update(
            gradients, inner, optax.LookaheadParams(fast, slow), **extra
        )
        return updates.fast, (inner, optax.apply_updates(slow, updates.slow))

    return Optimizer(init, update)


def _seeing_paths(optimizer: Optimizer, module: PyTree) -> Optimizer:
    """Masks go by paths in the module. A checkpoint holds no module, so the state has lists."""
    layout: Any = jax.tree.structure(module)

    def is_module(node: PyTree) -> bool:
        try:
            return type(node) is type(module) and bool(layout.flatten_up_to(node))
        except ValueError:
            return False

    def with_lists(state: PyTree) -> PyTree:
        def as_list(node: PyTree) -> PyTree:
            return layout.flatten_up_to(node) if is_module(node) else node

        return jax.tree.map(as_list, state, is_leaf=is_module)

    def update(gradients: PyTree, state: PyTree, params: PyTree, **extra: Any) -> PyTree:
        gradients, params = layout.unflatten(gradients), layout.unflatten(params)
        with_modules: Any = jax.tree.structure(jax.eval_shape(optimizer.init, params))
        state = with_modules.unflatten(jax.tree.leaves(state))
        updates, state = optimizer.update(gradients, state, params, **extra)
        return jax.tree.leaves(updates), with_lists(state)

    return Optimizer(lambda params: with_lists(optimizer.init(layout.unflatten(params))), update)
