"""The loop over Algorithm 3's stages: where it resumes, which rows it draws, when it stops."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.types import PyTree, Scalar
from jboost.batch import _rows
from jboost.batch._corners import Corners
from jboost.batch._rows import DataSet
from jboost.batch._stages import Keys, StageRule, start_at
from jboost.batch._state import BatchState, Stage, with_room_for

Sampler = Callable[[jax.Array], PyTree]


class _Progress(NamedTuple):
    state: BatchState
    mixes: PyTree  # hⁱ at the training contexts, or `None` if they are drawn afresh
    held_mixes: jax.Array | None  # hⁱ at the validation contexts
    best_loss: jax.Array


@jax.jit
def fit(
    rule: StageRule,
    key: jax.Array,
    data: DataSet | Sampler,
    validation: DataSet | None,
    resume: BatchState | None,
    patience: Scalar,
    last_stage: Scalar,
) -> BatchState:
    """Runs the stages that `resume` lacks. A `patience` of 0 runs and keeps them all."""
    count, split = rule.mixer.num_learners, list(jax.random.split(key, 8))
    first, later = Keys(*split[:4]), Keys(*(jax.random.split(one, count) for one in split[4:]))
    rows = _draw(rule, first, data, resume)
    state = with_room_for(resume, count) if resume else rule.first_state(first, rows)
    held_skipped = 0 if validation is None else validation.skipped
    state = state.replace(validated=validation is not None, skipped=rows.skipped + held_skipped)
    if validation is not None:
        validation = validation._replace(contexts=state.as_learnt(validation.contexts))
    surrogate, exact = rule.surrogate(state), rule
    if surrogate.regresses is True and surrogate.decision_set.minimizer_is_costly:
        rule = rule.replace(corners=Corners.played(surrogate, state.start, rows.contexts))
    data = rows if isinstance(data, DataSet) else data
    # A branch makes the host wait for an accelerator, so there is none where all stages run.
    may_idle = bool(resume) or validation is not None or last_stage is not None

    def visit(before: _Progress, numbered: tuple[jax.Array, Keys]) -> tuple[_Progress, None]:
        i, keys = numbered
        state, patient = before.state, (patience > 0) & (validation is not None)
        due = (i == state.stages_run) & (last_stage is None or i < last_stage)
        due &= ~patient | (i - state.num_stages < patience)
        # The stacked stages stay outside the branches, which would copy them.
        old = jax.tree.map(lambda part: part[i], state.stages)
        idle = (old, before.mixes, before.held_mixes, jnp.int32(0))
        step = functools.partial(_advance, rule, data, validation, before, i, keys)
        stage, mixes, held_mixes, skipped = (
            jax.lax.cond(due, step, lambda: idle) if may_idle else step()
        )

        keep = due & (~patient | (stage.validation_loss < before.best_loss))
        state = state.replace(
            stages=jax.tree.map(lambda part, new: part.at[i].set(new), state.stages, stage),
            num_stages=jnp.where(keep, i + 1, state.num_stages),
            stages_run=state.stages_run + due.astype(jnp.int32),
            skipped=state.skipped + skipped,
        )
        best_loss = jnp.where(keep, stage.validation_loss, before.best_loss)
        return _Progress(state, mixes, held_mixes, best_loss), None

    start = _catch_up(rule, state, data, validation, bool(resume))
    state, mixes, *_ = jax.lax.scan(visit, start, (jnp.arange(count, dtype=jnp.int32), later))[0]
    if rule.corners is None or mixes is None:
        return state
    losses = state.stages.train_loss.at[state.stages_run - 1].set(
        exact.mean_loss(state, rows, mixes)
    )
    return state.replace(stages=state.stages._replace(train_loss=losses))


def _catch_up(
    rule: StageRule,
    state: BatchState,
    data: DataSet | Sampler,
    validation: DataSet | None,
    is_resumed: bool,
) -> _Progress:
    """Takes the rows through the stages that the state already has."""
    mixes, held_mixes, best_loss = None, None, jnp.zeros(())
    if isinstance(data, DataSet):
        mixes = start_at(state, data.contexts)
        if is_resumed:
            mixes, _ = rule.replay(state, data.contexts, state.num_stages)
    if validation is not None:
        held, held_loss = validation.contexts, functools.partial(rule.mean_loss, state, validation)
        held_mixes = start_at(state, held)
        if is_resumed:
            held_mixes, past = rule.replay(state, held, state.num_stages, held_loss)
            state = state.replace(stages=state.stages._replace(validation_loss=past))
        best_loss = held_loss(held_mixes)
    return _Progress(state, mixes, held_mixes, best_loss)


def _advance(
    rule: StageRule,
    data: DataSet | Sampler,
    validation: DataSet | None,
    before: _Progress,
    i: jax.Array,
    keys: Keys,
) -> tuple[Stage, PyTree, PyTree, jax.Array]:
    """Stage i, the mixes after it, and how many of the rows that it drew were bad."""
    state, mixes, held_mixes, _ = before
    if isinstance(data, DataSet):
        (stage, mixes), skipped = rule.fit_stage(keys, i, state, data, mixes), jnp.int32(0)
    else:
        fresh = _draw(rule, keys, data, state)
        fresh_mixes, _ = rule.replay(state, fresh.contexts, i)
        stage, skipped = rule.fit_stage(keys, i, state, fresh, fresh_mixes)[0], fresh.skipped
    if validation is not None and held_mixes is not None:
        step = rule.step(state, stage.hypothesis, validation.contexts, held_mixes)
        held_mixes = step(stage.step_size)
        stage = stage._replace(validation_loss=rule.mean_loss(state, validation, held_mixes))
    return stage, mixes, held_mixes, skipped


def _draw(
    rule: StageRule, keys: Keys, data: DataSet | Sampler, state: BatchState | None
) -> DataSet:
    if not isinstance(data, DataSet):
        drawn, shape = data(keys.sampler), state.context_shape if state else None
        data = _rows.read(rule.loss, rule.mixer.decision_set, drawn, "sampled ", shape)
    contexts = state.as_learnt(data.contexts) if state else data.contexts
    prepared = rule.optimizer.prepare(keys.prepare, contexts, data.weights)
    return data._replace(contexts=contexts, prepared=prepared)
