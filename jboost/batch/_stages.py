"""One stage of Algorithm 3. `StageRule.fit_stage` is the body of the paper's pseudocode."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.struct import Struct, static
from jboost._core.types import PyTree, Scalar, Setting
from jboost.batch import _choices, _rows
from jboost.batch._corners import Corners
from jboost.batch._rows import DataSet
from jboost.batch._state import BatchState, Stage
from jboost.extension import Surrogate, choose_surrogate
from jboost.learners import Mixer
from jboost.losses import Loss
from jboost.optimizers import LinearLosses, WeakOptimizer


class Keys(NamedTuple):
    """One stage's keys, or all the stages'."""

    sampler: jax.Array
    prepare: jax.Array
    subsample: jax.Array
    optimizer: jax.Array


class StageRule(Struct):
    """Fits and replays stages, by the checked settings of a `BatchBooster`."""

    loss: Loss
    optimizer: WeakOptimizer
    mixer: Mixer
    learning_rate: Scalar | None  # `None` follows the mixer's schedule, with no line search
    delta: Setting
    kappa: Setting
    subsample: float = static()
    may_regress: bool = static()
    corners: Corners | None = None  # if given, the recorded losses are those of the best of these

    def fit_stage(
        self, keys: Keys, i: jax.Array, state: BatchState, rows: DataSet, mixes: jax.Array
    ) -> tuple[Stage, jax.Array]:
        """Takes hⁱ⁻¹ at the rows' contexts to hⁱ."""
        surrogate = self.surrogate(state)
        gradients_at = gradient_function(surrogate, rows, mixes)

        # Define the linear losses fⁱ(x) = ∇f̂(hⁱ⁻¹(c))·x.
        gradients = gradients_at(mixes)

        # Call the weak optimiser on them to get a hypothesis Wⁱ.
        def gradients_after(steps: float) -> jax.Array:
            return gradients_at(mixes - steps * state.typical_step * gradients)

        bends = _choices.curvatures(surrogate, rows, mixes, gradients, gradients_after)
        hypothesis = self._optimize(surrogate, keys, rows, gradients, bends)

        # Define hⁱ = (1 − ηᵢ)·hⁱ⁻¹ + ηᵢ·(μ + (Wⁱ − μ)/γ).
        step = self.step(state, hypothesis, rows.contexts, mixes)

        def slope(eta: jax.Array) -> jax.Array:
            return judges.mean_dot(gradients_at(step(eta)), direction)

        direction, judges = step(1.0) - mixes, self._judges(surrogate, keys, rows)
        gap = -rows.mean_dot(gradients, direction)
        if self.learning_rate is None:
            eta = self.mixer.etas[i]
        else:
            hint = state.step_sizes[jnp.maximum(i - 1, 0)] / self.learning_rate
            fall = -judges.mean_dot(gradients, direction)
            eta = self.learning_rate * _choices.line_search(slope, fall, hint)
        mixes = step(eta)
        return Stage(hypothesis, eta, gap, self.mean_loss(state, rows, mixes), jnp.zeros(())), mixes

    def first_state(self, keys: Keys, rows: DataSet) -> BatchState:
        """h⁰, with room for all the stages."""
        decision_set, features = self.mixer.decision_set, rows.contexts[0].size
        gauge = _choices.empty_gauge(self.loss, decision_set, features if self.may_regress else 0)
        surrogate = choose_surrogate(self.loss, self.mixer, None, None, gauge, self.may_regress)
        surrogate = _choices.measured(surrogate, rows)
        constant, step = _choices.constant_and_step(surrogate, rows)
        start = jnp.where(surrogate.regresses, _choices.mean_aim(surrogate, rows), constant)
        none, shape = jnp.int32(0), rows.contexts.shape[1:]
        state = BatchState(start, step, None, none, none, none, False, shape)  # type: ignore[arg-type]
        state = state.replace(
            gauge=surrogate.gauge, may_regress=self.may_regress, constant=constant
        )

        gradients = jnp.zeros((len(rows.weights), *start.shape))
        arguments = self.surrogate(state), keys, rows, gradients, None
        stages = jax.tree.map(
            lambda part: jnp.zeros((self.mixer.num_learners, *part.shape), part.dtype),
            Stage(jax.eval_shape(self._optimize, *arguments), *[jnp.zeros(())] * 4),
        )
        return state.replace(stages=stages)

    def surrogate(self, state: BatchState) -> Surrogate:
        delta, loss = self.delta, self.loss
        if delta is None:
            delta = _choices.default_delta(loss, state.typical_step)
        return choose_surrogate(loss, self.mixer, delta, self.kappa, state.gauge, state.may_regress)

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
                lambda: self.step(state, stage.hypothesis, contexts, mixes)(stage.step_size),
                lambda: mixes,
            )
            return mixed, record(mixed)

        numbered = (jnp.arange(len(state.step_sizes), dtype=jnp.int32), state.stages)
        return jax.lax.scan(add, start_at(state, contexts), numbered)

    def weak_actions(self, state: BatchState, hypothesis: PyTree, contexts: jax.Array) -> jax.Array:
        optimizer, decision_set = self.optimizer, self.surrogate(state).learner_set
        actions = jax.vmap(lambda row: optimizer.predict(hypothesis, row, decision_set))(contexts)
        if actions.shape[1:] != decision_set.center.shape:
            raise ValueError(
                f"{type(optimizer).__name__}.predict must return the set's shape "
                f"{decision_set.center.shape}, got {actions.shape[1:]}"
            )
        return actions

    def step(
        self, state: BatchState, hypothesis: PyTree, contexts: jax.Array, mixes: jax.Array
    ) -> Callable[[Scalar], jax.Array]:
        """The mixes after a step towards the hypothesis, as a function of η."""
        weak_actions = self.weak_actions(state, hypothesis, contexts)
        return functools.partial(jax.vmap(self.mixer.step, (0, 0, None)), mixes, weak_actions)

    def mean_loss(self, state: BatchState, rows: DataSet, mixes: jax.Array) -> jax.Array:
        surrogate = self.surrogate(state)
        surrogate = surrogate.replace(decision_set=self.corners or surrogate.decision_set)
        actions = jax.vmap(surrogate.action)(mixes, rows.contexts)
        return rows.mean(jax.vmap(self.loss.value_at)(actions, rows.targets))

    def _judges(self, surrogate: Surrogate, keys: Keys, rows: DataSet) -> DataSet:
        """The rows that the line search uses.

        What a linear base leaves may be all noise, so there they are the rows that were not drawn.
        """
        if surrogate.has_base is False:
            return rows
        drawn = _rows.subsample(keys.subsample, jnp.arange(len(rows.weights)), self.subsample)
        others = rows.weights.at[drawn].set(0)
        return rows._replace(
            weights=jnp.where(surrogate.has_base & others.any(), others, rows.weights)
        )

    @jax.jit
    def _optimize(
        self,
        surrogate: Surrogate,
        keys: Keys,
        rows: DataSet,
        gradients: jax.Array,
        curvatures: jax.Array | None,
    ) -> PyTree:
        """Compiled apart, so that finding the hypothesis's shape does not trace it again."""
        shared, per_row = rows.prepared
        gradients = _choices.unit_gradients(surrogate, rows, gradients)
        whole = (rows.contexts, gradients, rows.weights, curvatures, per_row)
        *drawn, per_row = _rows.subsample(keys.subsample, whole, self.subsample)
        sample = LinearLosses(*drawn).replace(edge=self.mixer.gamma, prepared=(shared, per_row))
        hypothesis = self.optimizer.fit(keys.optimizer, sample, surrogate.learner_set)
        return jax.tree.map(lambda part: jnp.asarray(part, jnp.result_type(part)), hypothesis)


def gradient_function(
    surrogate: Surrogate, rows: DataSet, mixes: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """∇f̂ as a function of one point a row, or the gradient of what stands in for f̂."""
    # A linear loss has the same gradient at every action, so the set need not be asked for any.
    if surrogate.regresses is True:
        actions = jnp.broadcast_to(jnp.asarray(surrogate.decision_set.center, float), mixes.shape)
    else:
        actions = jax.vmap(surrogate.action)(mixes, rows.contexts)

    @jax.jit  # a stage calls it several times
    def gradients_at(points: jax.Array) -> jax.Array:
        found = surrogate.gradients(points[:, None], actions, rows.targets, contexts=rows.contexts)
        return jnp.where(jnp.isfinite(found[:, 0]), found[:, 0], 0)

    return gradients_at


def start_at(state: BatchState, contexts: jax.Array) -> jax.Array:
    return jnp.broadcast_to(state.start, (len(contexts), *state.start.shape))
