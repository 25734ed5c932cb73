"""Algorithm 3's loop. `StageLoop._stage` is the body of the paper's pseudocode."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._mixing import Mixer
from jboost._struct import Struct, static
from jboost._types import PyTree, Scalar, Setting, Target
from jboost.batch import _choices, _rows
from jboost.batch._rows import Rows
from jboost.batch._state import BatchState, Stage, with_room_for
from jboost.extension import extend_for_round
from jboost.losses import Loss
from jboost.optimizers import LinearLosses, WeakOptimizer


class _Progress(NamedTuple):
    state: BatchState
    mixes: jax.Array | None  # hⁱ at the training contexts, unless they are drawn afresh
    held_mixes: jax.Array | None  # hⁱ at the validation contexts
    best_loss: jax.Array


class StageLoop(Struct):
    """Fits and replays stages, by the checked settings of a `BatchBooster`."""

    loss: Loss
    optimizer: WeakOptimizer
    mixer: Mixer
    learning_rate: Scalar | None  # `None` follows the mixer's schedule, with no line search
    delta: Setting
    kappa: Setting
    subsample: float = static()

    def _stage(
        self, keys: jax.Array, i: jax.Array, state: BatchState, rows: Rows, mixes: jax.Array
    ) -> tuple[Stage, jax.Array]:
        """Takes hⁱ⁻¹ at the rows' contexts to hⁱ."""
        loss, mixer, delta = self.loss, self.mixer, self.delta
        if delta is None:
            delta = _choices.default_delta(loss, state.typical_step)

        @jax.vmap
        def extended_gradients(mix: jax.Array, target: Target) -> jax.Array:
            extended = extend_for_round(loss, target, mixer, delta, self.kappa)
            gradient = extended.gradient(mix, target)
            return jnp.where(jnp.isfinite(gradient), gradient, 0)

        # Define the linear losses fⁱ(x) = ∇f̂(hⁱ⁻¹(c))·x.
        gradients = extended_gradients(mixes, rows.targets)

        # Call the weak optimiser on them to get a hypothesis Wⁱ.
        def gradients_after(steps: float) -> jax.Array:
            return extended_gradients(mixes - steps * state.typical_step * gradients, rows.targets)

        bends = _choices.curvatures(
            loss, mixer.decision_set, rows, mixes, gradients, gradients_after
        )
        hypothesis = self._optimize(keys[2:], rows, gradients, bends)

        # Define hⁱ = (1 − ηᵢ)·hⁱ⁻¹ + ηᵢ·(μ + (Wⁱ − μ)/γ).
        step = self._step(hypothesis, rows.contexts, mixes)

        def slope(eta: jax.Array) -> jax.Array:
            return rows.mean_dot(extended_gradients(step(eta), rows.targets), direction)

        direction = step(1.0) - mixes
        gap = -rows.mean_dot(gradients, direction)
        if self.learning_rate is None:
            eta = mixer.etas[i]
        else:
            hint = state.step_sizes[jnp.maximum(i - 1, 0)] / self.learning_rate
            eta = self.learning_rate * _choices.line_search(slope, gap, hint)
        mixes = step(eta)
        return Stage(hypothesis, eta, gap, self._mean_loss(rows, mixes), jnp.zeros(())), mixes

    @jax.jit
    def fit(
        self,
        key: jax.Array,
        data: Rows | Callable[[jax.Array], PyTree],
        validation: Rows | None,
        resume: BatchState | None,
        patience: Scalar,
        last_stage: Scalar,
    ) -> BatchState:
        """Runs the stages that `resume` lacks. A `patience` of 0 runs and keeps them all."""
        total = self.mixer.num_learners
        # Four keys a stage: for the sampler, `prepare`, the subsample and the optimiser.
        all_keys = jax.random.split(key, (total + 1, 4))

        def draw(keys: jax.Array, shape: tuple[int, ...] | None) -> Rows:
            rows = data
            if not isinstance(rows, Rows):
                sampled = rows(keys[0])
                rows = _rows.read(self.loss, self.mixer.decision_set, sampled, "sampled ", shape)
            contexts = resume.as_learnt(rows.contexts) if resume else rows.contexts
            prepared = self.optimizer.prepare(keys[1], contexts, rows.weights)
            return rows._replace(contexts=contexts, prepared=prepared)

        rows = draw(all_keys[0], None if resume is None else resume.context_shape)
        state = with_room_for(resume, total) if resume else self._first_state(all_keys[0], rows)
        held_skipped = 0 if validation is None else validation.skipped
        state = state.replace(validated=validation is not None, skipped=rows.skipped + held_skipped)

        mixes, held_mixes, best_loss = None, None, jnp.zeros(())
        if isinstance(data, Rows):
            mixes = _start_at(state, rows.contexts)
            if resume is not None:
                mixes, _ = self.replay(state, rows.contexts, state.num_stages)
        if validation is not None:
            held = state.as_learnt(validation.contexts)
            held_loss = functools.partial(self._mean_loss, validation)
            held_mixes = _start_at(state, held)
            if resume is not None:
                held_mixes, past = self.replay(state, held, state.num_stages, held_loss)
                state = state.replace(stages=state.stages._replace(validation_loss=past))
            best_loss = held_loss(held_mixes)

        def advance(before: _Progress, i: jax.Array) -> tuple[Stage, PyTree, PyTree, jax.Array]:
            state, mixes, held_mixes, _ = before
            keys, skipped = all_keys[i + 1], jnp.zeros((), jnp.int32)
            if mixes is None:
                fresh = draw(keys, state.context_shape)
                fresh_mixes, _ = self.replay(state, fresh.contexts, i)
                stage, skipped = self._stage(keys, i, state, fresh, fresh_mixes)[0], fresh.skipped
            else:
                stage, mixes = self._stage(keys, i, state, rows, mixes)
            if held_mixes is not None:
                held_mixes = self._step(stage.hypothesis, held, held_mixes)(stage.step_size)
                stage = stage._replace(validation_loss=held_loss(held_mixes))
            return stage, mixes, held_mixes, skipped

        def visit(before: _Progress, i: jax.Array) -> tuple[_Progress, None]:
            state, patient = before.state, (patience > 0) & (validation is not None)
            due = (i == state.stages_run) & (i < last_stage)
            due &= ~patient | (i - state.num_stages < patience)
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
                stages_run=state.stages_run + due.astype(jnp.int32),
                skipped=state.skipped + skipped,
            )
            best_loss = jnp.where(keep, stage.validation_loss, before.best_loss)
            return _Progress(state, mixes, held_mixes, best_loss), None

        first = _Progress(state, mixes, held_mixes, best_loss)
        return jax.lax.scan(visit, first, jnp.arange(total, dtype=jnp.int32))[0].state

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

    def _first_state(self, keys: jax.Array, rows: Rows) -> BatchState:
        start = _choices.best_constant(self.loss, self.mixer.decision_set, rows)
        step = _choices.typical_step(self.loss, self.mixer.decision_set, rows, start)
        gradients = jnp.zeros((len(rows.weights), *start.shape))
        hypothesis = jax.eval_shape(self._optimize, keys[2:], rows, gradients, None)
        stages = jax.tree.map(
            lambda part: jnp.zeros((self.mixer.num_learners, *part.shape), part.dtype),
            Stage(hypothesis, *[jnp.zeros(())] * 4),
        )
        none = jnp.int32(0)
        return BatchState(start, step, stages, none, none, none, False, rows.contexts.shape[1:])

    @jax.jit
    def _optimize(
        self, keys: jax.Array, rows: Rows, gradients: jax.Array, curvatures: jax.Array | None
    ) -> PyTree:
        """Compiled apart, so that finding the hypothesis's shape does not trace it again."""
        decision_set, (shared, per_row) = self.mixer.decision_set, rows.prepared
        gradients = _choices.unit_gradients(decision_set, rows, gradients)
        whole = (rows.contexts, gradients, rows.weights, curvatures, per_row)
        *drawn, per_row = _rows.subsample(keys[0], whole, self.subsample)
        sample = LinearLosses(*drawn).replace(edge=self.mixer.gamma, prepared=(shared, per_row))
        hypothesis = self.optimizer.fit(keys[1], sample, decision_set)
        return jax.tree.map(lambda part: jnp.asarray(part, jnp.result_type(part)), hypothesis)

    def _step(
        self, hypothesis: PyTree, contexts: jax.Array, mixes: jax.Array
    ) -> Callable[[Scalar], jax.Array]:
        """The mixes after a step towards the hypothesis, as a function of η."""
        optimizer, decision_set = self.optimizer, self.mixer.decision_set
        actions = jax.vmap(lambda row: optimizer.predict(hypothesis, row, decision_set))(contexts)
        if actions.shape[1:] != decision_set.center.shape:
            raise ValueError(
                f"{type(optimizer).__name__}.predict must return the set's shape "
                f"{decision_set.center.shape}, got {actions.shape[1:]}"
            )
        return functools.partial(jax.vmap(self.mixer.step, (0, 0, None)), mixes, actions)

    def _mean_loss(self, rows: Rows, mixes: jax.Array) -> jax.Array:
        actions = jax.vmap(self.mixer.decision_set.project)(mixes)
        return rows.mean(jax.vmap(self.loss.value_at)(actions, rows.targets))


def _start_at(state: BatchState, contexts: jax.Array) -> jax.Array:
    return jnp.broadcast_to(state.start, (len(contexts), *state.start.shape))
