"""Takes contexts through a fitted booster, and shows what each stage does with them."""

import jax
import jax.numpy as jnp

from jboost._core.types import Scalar
from jboost.batch._rows import DataSet
from jboost.batch._stages import StageRule, gradient_function, start_at
from jboost.batch._state import BatchState
from jboost.extension import Stages


@jax.jit
def predict(rule: StageRule, state: BatchState, context: jax.Array, count: Scalar) -> jax.Array:
    """The action after `count` stages, for one context or for each of many."""
    if context.shape == state.context_shape:
        return predict(rule, state, context[None], count)[0]
    actions = jax.vmap(rule.surrogate(state).action)(rule.replay(state, context, count)[0], context)
    return (
        actions if state.constant is None else jnp.where(count > 0, actions, state.constant[None])
    )


@jax.jit
def staged(rule: StageRule, state: BatchState, context: jax.Array, count: Scalar) -> jax.Array:
    """The action after each stage, of which only the first `count` move it."""
    if context.shape == state.context_shape:
        return staged(rule, state, context[None], count)[:, 0]
    act = jax.vmap(rule.surrogate(state).action)
    return rule.replay(state, context, count, lambda mixes: act(mixes, context))[1]


@jax.jit
def stages(rule: StageRule, state: BatchState, context: jax.Array) -> Stages:
    if context.shape == state.context_shape:
        return jax.tree.map(lambda part: part[:, 0], stages(rule, state, context[None]))
    weak = jax.lax.map(lambda one: rule.weak_actions(state, one, context), state.stages.hypothesis)
    used = (jnp.arange(len(weak)) < state.num_stages).reshape(-1, *[1] * (weak.ndim - 1))
    center = jnp.asarray(rule.mixer.decision_set.center, float)[None, None]
    return Stages(staged(rule, state, context, state.num_stages), jnp.where(used, weak, center))


@jax.jit
def gradients(rule: StageRule, state: BatchState, row: DataSet) -> jax.Array:
    """The gradients at h⁰ … h^(N−1) of a data set of one row. They are 0 if that is a bad one."""
    row = row._replace(contexts=state.as_learnt(row.contexts))
    mixes = rule.replay(state, row.contexts, state.num_stages, lambda mixes: mixes)[1]
    before = jnp.concatenate([start_at(state, row.contexts)[None], mixes[:-1]])
    found = jax.vmap(lambda mix: gradient_function(rule.surrogate(state), row, mix)(mix))(before)
    return jnp.where(row.weights[0] > 0, found[:, 0], 0)
