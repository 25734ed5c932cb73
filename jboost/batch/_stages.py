"""Algorithm 3's loop. `StageLoop._stage` is the body of the paper's pseudocode."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.struct import Struct, static
from jboost._core.types import PyTree, Scalar, Setting, Target
from jboost.batch import _choices, _rows
from jboost.batch._rows import DataSet
from jboost.batch._state import BatchState, Stage, with_room_for
from jboost.extension import CostRegression, extend_for_round
from jboost.learners import Mixer
from jboost.optimizers import LinearLosses, WeakOptimizer

Sampler = Callable[[jax.Array], PyTree]


class _Keys(NamedTuple):
    """One stage's keys, or all the stages'."""

    sampler: jax.Array
    prepare: jax.Array
    subsample: jax.Array
    optimizer: jax.Array


class _Progress(NamedTuple):
    state: BatchState
    mixes: PyTree  # hⁱ at the training contexts, or `None` if they are drawn afresh
    held_mixes: jax.Array | None  # hⁱ at the validation contexts
    best_loss: jax.Array


class StageLoop(Struct):
    """Fits and replays stages, by the checked settings of a `BatchBooster`."""

    regression: CostRegression  # the loss and the set, and what was measured of them
    optimizer: WeakOptimizer
    mixer: Mixer
    learning_rate: Scalar | None  # `None` follows the mixer's schedule, with no line search
    delta: Setting
    kappa: Setting
    subsample: float = static()

    def _stage(
        self, keys: _Keys, i: jax.Array, state: BatchState, rows: DataSet, mixes: jax.Array
    ) -> tuple[Stage, jax.Array]:
        """Takes hⁱ⁻¹ at the rows' contexts to hⁱ."""
        gradients_at = self._gradients(rows, mixes, state.typical_step)

        # Define the linear losses fⁱ(x) = ∇f̂(hⁱ⁻¹(c))·x.
        gradients = gradients_at(mixes)

        # Call the weak optimiser on them to get a hypothesis Wⁱ.
        def gradients_after(steps: float) -> jax.Array:
            return gradients_at(mixes - steps * state.typical_step * gradients)

        bends = _choices.curvatures(self.regression, rows, mixes, gradients, gradients_after)
        hypothesis = self._optimize(keys, rows, gradients, bends)

        # Define hⁱ = (1 − ηᵢ)·hⁱ⁻¹ + ηᵢ·(μ + (Wⁱ − μ)/γ).
        step = self._step(hypothesis, rows.contexts, mixes)

        def slope(eta: jax.Array) -> jax.Array:
            return rows.mean_dot(gradients_at(step(eta)), direction)

        direction = step(1.0) - mixes
        gap = -rows.mean_dot(gradients, direction)
        if self.learning_rate is None:
            eta = self.mixer.etas[i]
        else:
            hint = state.step_sizes[jnp.maximum(i - 1, 0)] / self.learning_rate
            eta = self.learning_rate * _choices.line_search(slope, gap, hint)
        mixes = step(eta)
        return Stage(hypothesis, eta, gap, self._mean_loss(rows, mixes), jnp.zeros(())), mixes

    @jax.jit
    def fit(
        self,
        key: jax.Array,
        data: DataSet | Sampler,
        validation: DataSet | None,
        resume: BatchState | None,
        patience: Scalar,
        last_stage: Scalar,
    ) -> BatchState:
        """Runs the stages that `resume` lacks. A `patience` of 0 runs and keeps them all."""
        keys = list(jax.random.split(key, 8))
        first = _Keys(*keys[:4])
        later = _Keys(*(jax.random.split(one, self.mixer.num_learners) for one in keys[4:]))
        rows = self._draw(first, data, resume)
        if resume:
            loop, state = self, with_room_for(resume, self.mixer.num_learners)
        else:
            loop = self.replace(regression=_choices.measured(self.regression, rows))
            state = loop.first_state(first, rows)
        sampler = None if isinstance(data, DataSet) else data
        stopping = patience, last_stage
        return loop.run(later, state, rows, sampler, validation, bool(resume), *stopping)

    def run(
        self,
        all_keys: _Keys,
        state: BatchState,
        rows: DataSet,
        sampler: Sampler | None,
        validation: DataSet | None,
        is_resumed: bool,
        patience: Scalar,
        last_stage: Scalar,
    ) -> BatchState:
        """Adds stages to a state that has room for them."""
        held_skipped = 0 if validation is None else validation.skipped
        state = state.replace(validated=validation is not None, skipped=rows.skipped + held_skipped)

        mixes, held_mixes, best_loss = None, None, jnp.zeros(())
        if sampler is None:
            mixes = _start_at(state, rows.contexts)
            if is_resumed:
                mixes, _ = self.replay(state, rows.contexts, state.num_stages)
        if validation is not None:
            held = state.as_learnt(validation.contexts)
            held_loss = functools.partial(self._mean_loss, validation)
            held_mixes = _start_at(state, held)
            if is_resumed:
                held_mixes, past = self.replay(state, held, state.num_stages, held_loss)
                state = state.replace(stages=state.stages._replace(validation_loss=past))
            best_loss = held_loss(held_mixes)

        # A branch makes the host wait for an accelerator, so there is none where all stages run.
        may_idle = is_resumed or validation is not None or last_stage is not None

        def advance(before: _Progress, i: jax.Array, keys: _Keys) -> tuple[PyTree, ...]:
            state, mixes, held_mixes, _ = before
            skipped = jnp.zeros((), jnp.int32)
            if sampler is not None:
                fresh = self._draw(keys, sampler, state)
                fresh_mixes, _ = self.replay(state, fresh.contexts, i)
                stage, skipped = self._stage(keys, i, state, fresh, fresh_mixes)[0], fresh.skipped
            else:
                stage, mixes = self._stage(keys, i, state, rows, mixes)
            if held_mixes is not None:
                held_mixes = self._step(stage.hypothesis, held, held_mixes)(stage.step_size)
                stage = stage._replace(validation_loss=held_loss(held_mixes))
            return stage, mixes, held_mixes, skipped

        def visit(before: _Progress, numbered: tuple[jax.Array, _Keys]) -> tuple[_Progress, None]:
            i, keys = numbered
            state, patient = before.state, (patience > 0) & (validation is not None)
            due = (i == state.stages_run) & (last_stage is None or i < last_stage)
            due &= ~patient | (i - state.num_stages < patience)
            # The stacked stages stay outside the branches, which would copy them.
            old = jax.tree.map(lambda part: part[i], state.stages)
            idle = (old, before.mixes, before.held_mixes, jnp.int32(0))
            step = functools.partial(advance, before, i, keys)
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

        first = _Progress(state, mixes, held_mixes, best_loss)
        numbers = jnp.arange(self.mixer.num_learners, dtype=jnp.int32)
        return jax.lax.scan(visit, first, (numbers, all_keys))[0].state

    def replay(
        self,
        state: BatchState,
        contexts: jax.Array,
        count: Scalar,
        record: Callable[[jax.Array], PyTree] = lambda mixes: None,
    ) -> tuple[jax.Array, PyTree]:
        """h after `count` stages at each context, and what `record` makes of each of h¹ … h^N."""

        def add(mixes: jax.Array, numbered: tuple[jax.Array, Stage]) -> tuple[jax.Array, PyTree]:
            i, stage = numbered
            mixed = jax.lax.cond(
                i < jnp.minimum(count, state.stages_run),  # later stages are blank
                lambda: self._step(stage.hypothesis, contexts, mixes)(stage.step_size),
                lambda: mixes,
            )
            return mixed, record(mixed)

        numbered = (jnp.arange(len(state.step_sizes), dtype=jnp.int32), state.stages)
        return jax.lax.scan(add, _start_at(state, contexts), numbered)

    def first_state(self, keys: _Keys, rows: DataSet) -> BatchState:
        """h⁰, with room for all the stages."""
        start, step = _choices.start_and_step(self.regression, rows)
        gradients = jnp.zeros((len(rows.weights), *start.shape))
        hypothesis = jax.eval_shape(self._optimize, keys, rows, gradients, None)
        stages = jax.tree.map(
            lambda part: jnp.zeros((self.mixer.num_learners, *part.shape), part.dtype),
            Stage(hypothesis, *[jnp.zeros(())] * 4),
        )
        none = jnp.int32(0)
        state = BatchState(start, step, stages, none, none, none, False, rows.contexts.shape[1:])
        return state.replace(gauge=self.regression.gauge, may_regress=self.regression.allowed)

    def _draw(self, keys: _Keys, data: DataSet | Sampler, state: BatchState | None) -> DataSet:
        if not isinstance(data, DataSet):
            loss, shape = self.regression.loss, state.context_shape if state else None
            data = _rows.read(loss, self.mixer.decision_set, data(keys.sampler), "sampled ", shape)
        contexts = state.as_learnt(data.contexts) if state else data.contexts
        prepared = self.optimizer.prepare(keys.prepare, contexts, data.weights)
        return data._replace(contexts=contexts, prepared=prepared)

    def _gradients(
        self, rows: DataSet, mixes: jax.Array, typical_step: jax.Array
    ) -> Callable[[jax.Array], jax.Array]:
        """∇f̂ as a function of one point a row, or the gradient of what stands in for f̂."""
        regression, delta = self.regression, self.delta
        if delta is None:
            delta = _choices.default_delta(regression.loss, typical_step)
        mixer = self.mixer.replace(decision_set=regression.flat_set)

        def extended(points: jax.Array, target: Target) -> jax.Array:
            extension = extend_for_round(regression.loss, target, mixer, delta, self.kappa)
            return extension.gradient(points[0], target)[None]

        def gradients_at(points: jax.Array) -> jax.Array:
            gradients = regression.gradients(points[:, None], actions, rows.targets, extended)[:, 0]
            return jnp.where(jnp.isfinite(gradients), gradients, 0)

        # A linear loss has the same gradient at every action, so the set need not be asked for any.
        if regression.applies is True:
            actions = jnp.broadcast_to(jnp.asarray(mixer.decision_set.center, float), mixes.shape)
        else:
            actions = jax.vmap(regression.action)(mixes)
        return gradients_at

    @jax.jit
    def _optimize(
        self, keys: _Keys, rows: DataSet, gradients: jax.Array, curvatures: jax.Array | None
    ) -> PyTree:
        """Compiled apart, so that finding the hypothesis's shape does not trace it again."""
        shared, per_row = rows.prepared
        gradients = _choices.unit_gradients(self.regression.flat_set, rows, gradients)
        whole = (rows.contexts, gradients, rows.weights, curvatures, per_row)
        *drawn, per_row = _rows.subsample(keys.subsample, whole, self.subsample)
        sample = LinearLosses(*drawn).replace(edge=self.mixer.gamma, prepared=(shared, per_row))
        hypothesis = self.optimizer.fit(keys.optimizer, sample, self.regression.learner_set)
        return jax.tree.map(lambda part: jnp.asarray(part, jnp.result_type(part)), hypothesis)

    def _step(
        self, hypothesis: PyTree, contexts: jax.Array, mixes: jax.Array
    ) -> Callable[[Scalar], jax.Array]:
        """The mixes after a step towards the hypothesis, as a function of η."""
        optimizer, decision_set = self.optimizer, self.regression.learner_set
        actions = jax.vmap(lambda row: optimizer.predict(hypothesis, row, decision_set))(contexts)
        if actions.shape[1:] != decision_set.center.shape:
            raise ValueError(
                f"{type(optimizer).__name__}.predict must return the set's shape "
                f"{decision_set.center.shape}, got {actions.shape[1:]}"
            )
        return functools.partial(jax.vmap(self.mixer.step, (0, 0, None)), mixes, actions)

    def _mean_loss(self, rows: DataSet, mixes: jax.Array) -> jax.Array:
        actions = jax.vmap(self.regression.action)(mixes)
        return rows.mean(jax.vmap(self.regression.loss.value_at)(actions, rows.targets))


def _start_at(state: BatchState, contexts: jax.Array) -> jax.Array:
    return jnp.broadcast_to(state.start, (len(contexts), *state.start.shape))
