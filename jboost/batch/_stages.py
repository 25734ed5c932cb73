"""Algorithm 3's loop. `_stage` is the body of the paper's pseudocode."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jboost.batch import _choices, _rows
from jboost.batch._rows import Rows
from jboost.batch._state import BatchState, Stage
from jboost.extension._settings import extend_for_round
from jboost.optimizers import LinearLosses, WeakOptimizer
from jboost.sets import ConvexSet

if TYPE_CHECKING:
    from jboost.batch._booster import BatchBooster


class Stopping(NamedTuple):
    patience: Any  # stages without a better validation loss; 0 never stops and keeps them all
    last_stage: Any


class _Progress(NamedTuple):
    state: BatchState
    mixes: jax.Array | None  # hⁱ at the training contexts, unless they are drawn afresh
    held_mixes: jax.Array | None  # hⁱ at the validation contexts
    best_loss: jax.Array


def _stage(
    booster: "BatchBooster",
    keys: jax.Array,
    i: jax.Array,
    state: BatchState,
    rows: Rows,
    prepared: Any,
    mixes: jax.Array,
) -> tuple[Stage, jax.Array]:
    """Takes hⁱ⁻¹ at the rows' contexts to hⁱ."""
    mixer = booster._mixer
    delta = booster.delta
    if delta is None:
        delta = _choices.default_delta(booster.loss, state.typical_step)

    def extended_gradient(mix: jax.Array, target: Any) -> jax.Array:
        extended = extend_for_round(booster.loss, target, mixer, delta, booster.kappa)
        gradient = extended.gradient(mix, target)
        return jnp.where(jnp.isfinite(gradient), gradient, 0)

    # Define the linear losses fⁱ(x) = ∇f̂(hⁱ⁻¹(c))·x.
    gradients = jax.vmap(extended_gradient)(mixes, rows.targets)

    # Call the weak optimiser on them to get a hypothesis Wⁱ.
    def gradients_after(steps: float) -> jax.Array:
        ahead = mixes - steps * state.typical_step * gradients
        return jax.vmap(extended_gradient)(ahead, rows.targets)

    bends = _choices.curvatures(
        booster.loss, mixer.decision_set, rows, mixes, gradients, gradients_after
    )
    sample = _linear_losses(booster, keys[2], rows, prepared, gradients, bends)
    hypothesis = _optimize(booster.optimizer, keys[3], sample, mixer.decision_set)
    weak_actions = _act(booster, hypothesis, rows.contexts)

    # Define hⁱ = (1 − ηᵢ)·hⁱ⁻¹ + ηᵢ·(μ + (Wⁱ − μ)/γ).
    def step(eta: Any) -> jax.Array:
        return jax.vmap(mixer.step, (0, 0, None))(mixes, weak_actions, eta)

    def slope(eta: jax.Array) -> jax.Array:
        return rows.mean_dot(jax.vmap(extended_gradient)(step(eta), rows.targets), direction)

    direction = step(1.0) - mixes
    gap = -rows.mean_dot(gradients, direction)
    if booster._searches:
        hint = state.step_sizes[jnp.maximum(i - 1, 0)] / booster.learning_rate
        eta = booster.learning_rate * _choices.line_search(slope, gap, hint)
    else:
        eta = mixer.etas[i]
    mixes = step(eta)
    return Stage(hypothesis, eta, gap, _mean_loss(booster, rows, mixes), jnp.zeros(())), mixes


@jax.jit
def fit(
    booster: "BatchBooster",
    key: jax.Array,
    data: Rows | Callable[[jax.Array], Any],
    validation: Rows | None,
    resume: BatchState | None,
    stopping: Stopping,
) -> BatchState:
    """Runs the stages that `resume` lacks, on fixed rows or on a sampler's fresh ones."""
    # Four keys a stage: for the sampler, `prepare`, the subsample and the optimiser.
    all_keys = jax.random.split(key, (booster.num_stages + 1, 4))

    def draw(keys: jax.Array, shape: tuple[int, ...] | None) -> tuple[Rows, Any]:
        rows = data if isinstance(data, Rows) else booster._read(data(keys[0]), "sampled ", shape)
        return rows, booster.optimizer.prepare(keys[1], rows.contexts, rows.weights)

    rows, prepared = draw(all_keys[0], None if resume is None else resume.context_shape)
    if resume is None:
        state = _first_state(booster, key, rows, prepared)
    else:
        state = resume._with_room_for(booster.num_stages)
    held_skipped = 0 if validation is None else validation.skipped
    state = state.replace(validated=validation is not None, skipped=rows.skipped + held_skipped)

    mixes, held_mixes, best_loss = None, None, jnp.zeros(())
    if isinstance(data, Rows):
        mixes = _start_at(state, rows.contexts)
        if resume is not None:
            mixes, _ = replay(booster, state, rows.contexts, state.num_stages)
    if validation is not None:
        held_loss = functools.partial(_mean_loss, booster, validation)
        held_mixes = _start_at(state, validation.contexts)
        if resume is not None:
            held_mixes, past = replay(
                booster, state, validation.contexts, state.num_stages, held_loss
            )
            state = state.replace(stages=state.stages._replace(validation_loss=past))
        best_loss = held_loss(held_mixes)

    def advance(before: _Progress, i: jax.Array) -> tuple[Stage, Any, Any, jax.Array]:
        state, mixes, held_mixes, _ = before
        keys = all_keys[i + 1]
        if mixes is None:
            fresh, fresh_prepared = draw(keys, state.context_shape)
            fresh_mixes, _ = replay(booster, state, fresh.contexts, i)
            stage, _ = _stage(booster, keys, i, state, fresh, fresh_prepared, fresh_mixes)
            skipped = fresh.skipped
        else:
            stage, mixes = _stage(booster, keys, i, state, rows, prepared, mixes)
            skipped = jnp.int32(0)
        if validation is not None:
            held_mixes = _mix_in(booster, held_mixes, stage, validation.contexts)
            stage = stage._replace(validation_loss=held_loss(held_mixes))
        return stage, mixes, held_mixes, skipped

    def visit(before: _Progress, i: jax.Array) -> tuple[_Progress, None]:
        state, patient = before.state, stopping.patience > 0
        due = (i == state.stages_run) & (i < stopping.last_stage)
        due &= ~patient | (i - state.num_stages < stopping.patience)
        # The stacked stages stay outside the branches, which would copy them.
        old = jax.tree.map(lambda part: part[i], state.stages)
        idle = (old, before.mixes, before.held_mixes, jnp.int32(0))
        stage, mixes, held_mixes, skipped = jax.lax.cond(
            due, lambda: advance(before, i), lambda: idle
        )

        keep = due & (~patient | (stage.validation_loss < before.best_loss))
        state = state.replace(
            stages=jax.tree.map(lambda part, new: part.at[i].set(new), state.stages, stage),
            num_stages=jnp.where(keep, i + 1, state.num_stages),
            stages_run=state.stages_run + due,
            skipped=state.skipped + skipped,
        )
        best_loss = jnp.where(keep, stage.validation_loss, before.best_loss)
        return _Progress(state, mixes, held_mixes, best_loss), None

    first = _Progress(state, mixes, held_mixes, best_loss)
    return jax.lax.scan(visit, first, jnp.arange(booster.num_stages, dtype=jnp.int32))[0].state


def replay(
    booster: "BatchBooster",
    state: BatchState,
    contexts: jax.Array,
    count: Any,
    record: Callable[[jax.Array], Any] = lambda mixes: None,
) -> tuple[jax.Array, Any]:
    """h after `count` stages at each context, and what `record` makes of each of h¹ … h^N."""

    def add(mixes: jax.Array, numbered: tuple[jax.Array, Stage]) -> tuple[jax.Array, Any]:
        i, stage = numbered
        due = i < jnp.minimum(count, state.stages_run)  # later stages are blank
        mixed = jax.lax.cond(due, lambda: _mix_in(booster, mixes, stage, contexts), lambda: mixes)
        return mixed, record(mixed)

    numbered = (jnp.arange(len(state.step_sizes)), state.stages)
    return jax.lax.scan(add, _start_at(state, contexts), numbered)


def _start_at(state: BatchState, contexts: jax.Array) -> jax.Array:
    return jnp.broadcast_to(state.start, (len(contexts), *state.start.shape))


def _first_state(booster: "BatchBooster", key: jax.Array, rows: Rows, prepared: Any) -> BatchState:
    loss, decision_set = booster.loss, booster.decision_set
    start = _choices.best_constant(loss, decision_set, rows)
    step = _choices.typical_step(loss, decision_set, rows, start)

    gradients = jnp.zeros((len(rows.weights), *start.shape))
    sample = _linear_losses(booster, key, rows, prepared, gradients, None)
    hypothesis = jax.eval_shape(_optimize, booster.optimizer, key, sample, decision_set)
    stages = jax.tree.map(
        lambda part: jnp.zeros((booster.num_stages, *part.shape), part.dtype),
        Stage(hypothesis, *[jnp.zeros(())] * 4),
    )
    none = jnp.int32(0)
    return BatchState(start, step, stages, none, none, none, False, rows.contexts.shape[1:])


def _linear_losses(
    booster: "BatchBooster",
    key: jax.Array,
    rows: Rows,
    prepared: tuple[Any, Any],
    gradients: jax.Array,
    curvatures: jax.Array | None,
) -> LinearLosses:
    shared, per_row = prepared
    gradients = _choices.unit_gradients(booster.decision_set, rows, gradients)
    whole = (rows.contexts, gradients, rows.weights, curvatures, per_row)
    contexts, gradients, weights, curvatures, per_row = _rows.subsample(
        key, whole, booster.subsample
    )
    return LinearLosses(contexts, gradients, weights, curvatures, booster.gamma, (shared, per_row))


@jax.jit
def _optimize(
    optimizer: WeakOptimizer, key: jax.Array, sample: LinearLosses, decision_set: ConvexSet
) -> Any:
    """Compiled apart, so that finding the hypothesis's shape does not trace it a second time."""
    hypothesis = optimizer.fit(key, sample, decision_set)
    return jax.tree.map(lambda part: jnp.asarray(part, jnp.result_type(part)), hypothesis)


def _act(booster: "BatchBooster", hypothesis: Any, contexts: jax.Array) -> jax.Array:
    optimizer, decision_set = booster.optimizer, booster.decision_set
    actions = jax.vmap(lambda context: optimizer.predict(hypothesis, context, decision_set))(
        contexts
    )
    if actions.shape[1:] != decision_set.center.shape:
        raise ValueError(
            f"{type(optimizer).__name__}.predict must return the set's shape "
            f"{decision_set.center.shape}, got {actions.shape[1:]}"
        )
    return actions


def _mix_in(booster: "BatchBooster", mixes: Any, stage: Stage, contexts: jax.Array) -> jax.Array:
    weak_actions = _act(booster, stage.hypothesis, contexts)
    return jax.vmap(booster._mixer.step, (0, 0, None))(mixes, weak_actions, stage.step_size)


def _mean_loss(booster: "BatchBooster", rows: Rows, mixes: Any) -> jax.Array:
    actions = jax.vmap(booster.decision_set.project)(mixes)
    return rows.mean(jax.vmap(booster.loss._scalar)(actions, rows.targets))
