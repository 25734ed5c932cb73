"""Algorithm 3 (B4CO) as users see it: its settings, and the checks on what they pass."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks, memory
from jboost._core.stored import stored_as
from jboost._core.struct import Struct, static
from jboost._core.types import ArrayLike, PyTree, Scalar, Setting, Target
from jboost._core.vectors import divide
from jboost.batch import _fitting, _inside, _rows
from jboost.batch._stages import StageRule
from jboost.batch._state import BatchState
from jboost.extension import Stages, check_delta, check_kappa
from jboost.learners import SCHEDULES, Mixer, check_step_sizes
from jboost.losses import Loss
from jboost.optimizers import Trees, WeakOptimizer
from jboost.sets import ConvergenceError, ConvexSet

_SEARCH = "line_search"
_MOST = 2**31 - 1
# Settings live on the host and checks read flags back, even when all the data is on the device.
_moves_settings = jax.transfer_guard("allow")


@stored_as("batch.BatchBooster")
class BatchBooster(Struct):
    """Boosts a weak optimiser of linear losses into a predictor in a set, for any convex loss.

    With μ the centre of the set K and f̂ the extension of a row's loss:

        h⁰ = the best constant action
        for i = 1 … N:
            Wⁱ = the optimiser's hypothesis for the linear losses x ↦ ∇f̂(hⁱ⁻¹(c))·x
            hⁱ = (1 − ηᵢ)·hⁱ⁻¹ + ηᵢ·(μ + (Wⁱ − μ)/γ)
        predict the projection of h^N(c) onto K

    Under a linear or nearly linear loss, unless `step_sizes`, `delta` or `kappa` is set, the stages
    regress the costs instead: see `jboost.extension.CostRegression`.

    Attributes:
        decision_set: The set K. Its centre has the shape of an action.
        loss: The convex loss, called as `loss(action, target)`.
        optimizer: The weak contextual optimiser.
        num_stages: N.
        gamma: The edge γ in (0, 1] that the optimiser is assumed to have. A larger one gives a
            simpler model. Use 1 with a schedule of step sizes and an exact optimiser.
        step_sizes: `"line_search"` for `learning_rate` times the η that minimises the mean f̂,
            `"harmonic"` for 2/(i + 1), `"theorem"` for min(2/i, 1), a constant, or an array of N.
        learning_rate: The share, in (0, 1], of the line search's step that is taken.
        subsample: The share of the rows that each stage draws for the optimiser.
        delta: The smoothing δ. `None` derives a narrow one from the data, and `"theorem"` gives
            D/(Gγ√N).
        kappa: The distance penalty κ. `None` derives for each row one that makes projection
            harmless, and `"theorem"` gives the gradient bound G.

    Example:
        >>> import jax, jboost, numpy as np
        >>> from jboost import losses, optimizers, sets
        >>> batch = jboost.BatchBooster(sets.Simplex(2), losses.Squared(), optimizers.Ridge())
        >>> shares = np.array([[0.2, 0.8], [0.9, 0.1]] * 20)
        >>> state = batch.fit(jax.random.key(0), [[0.0], [1.0]] * 20, shares)
        >>> [round(float(share), 2) for share in batch.predict(state, [1.0])]
        [0.9, 0.1]
    """

    decision_set: ConvexSet
    loss: Loss
    optimizer: WeakOptimizer = dataclasses.field(default_factory=Trees)
    num_stages: int = static(default=300)
    gamma: Scalar = 0.01
    step_sizes: Setting = _SEARCH
    learning_rate: Scalar = 0.05
    subsample: float = static(default=0.7)
    delta: Setting = None
    kappa: Setting = None

    def __post_init__(self) -> None:
        checks.instance("decision_set", self.decision_set, ConvexSet, "jboost.sets.ConvexSet")
        checks.instance("loss", self.loss, Loss, "jboost.losses.Loss")
        checks.instance(
            "optimizer", self.optimizer, WeakOptimizer, "jboost.optimizers.WeakOptimizer"
        )
        self._set(
            num_stages=checks.integer("num_stages", self.num_stages, most=_MOST),
            gamma=checks.fraction("gamma", self.gamma),
            learning_rate=checks.fraction("learning_rate", self.learning_rate),
            subsample=checks.fraction("subsample", self.subsample),
            delta=check_delta(self.delta),
            kappa=check_kappa(self.kappa),
        )
        if isinstance(self.step_sizes, str):
            checks.one_of("step_sizes", self.step_sizes, (_SEARCH, *SCHEDULES))
        else:
            self._set(step_sizes=check_step_sizes(self.step_sizes, self.num_stages))

    @_moves_settings
    def fit(
        self,
        key: jax.Array,
        contexts: ArrayLike,
        targets: Target,
        weights: ArrayLike = None,
        *,
        validation: tuple[PyTree, ...] | None = None,
        patience: int | None = 50,
        resume: BatchState | None = None,
        last_stage: int | None = None,
    ) -> BatchState:
        """Fits all the stages in one compiled loop.

        A bad target or weight raises `ValueError`. Under `jit`, where values cannot be read, its
        row is left out and counted in `state.skipped`.

        Args:
            key: Draws the subsamples, and whatever the optimiser draws.
            contexts: Shape (rows, *context). NaN is a missing value.
            targets: An array or pytree with a leading axis of rows.
            weights: Shape (rows,), at least 0. Only their ratios matter.
            validation: `(contexts, targets)` or `(contexts, targets, weights)`.
            patience: With a validation set, fitting stops after this many stages without a lower
                loss on it, and the best number of stages is kept. `None` keeps them all.
            resume: A fitted state, to which stages are added until there are `num_stages`.
            last_stage: Stops after this stage. Unlike `num_stages`, all values share a program.
        """
        rows = self._read((contexts, targets, weights), "", self._resumed_shape(resume))
        return self._fit(key, rows, rows, validation, patience, resume, last_stage)

    @_moves_settings
    def fit_sampler(
        self,
        key: jax.Array,
        sampler: Callable[[jax.Array], tuple[PyTree, ...]],
        *,
        validation: tuple[PyTree, ...] | None = None,
        patience: int | None = 50,
        resume: BatchState | None = None,
    ) -> BatchState:
        """Fits each stage on a fresh batch. The other arguments are those of `fit`.

        `sampler` is a JAX function from a key to `(contexts, targets)` or `(contexts, targets,
        weights)`. Each batch passes through all earlier stages, so the time grows as N².
        """
        if not callable(sampler):
            raise TypeError(f"sampler must be a function of a key, got {type(sampler).__name__}")
        if not isinstance(sampler, jax.tree_util.Partial):
            sampler = jax.tree_util.Partial(sampler)
        shape = self._resumed_shape(resume)
        batch = jax.eval_shape(lambda: self._read(sampler(key), "sampled ", shape))
        state = self._fit(key, sampler, batch, validation, patience, resume)
        if not checks.is_traced(state.skipped) and int(state.skipped):
            raise ValueError(
                f"the sampler gave {int(state.skipped)} bad rows: targets must be "
                f"{self.loss.target_requirement} (never NaN), and weights finite and at least 0"
            )
        return state

    @_moves_settings
    def predict(
        self, state: BatchState, context: ArrayLike, *, num_stages: Scalar = None
    ) -> jax.Array:
        """Returns the action for one context, or one per row of many. It is always in the set.

        `num_stages` predicts from the first so many stages, and 0 gives the best constant.
        """
        context = _read_context(state, context)
        num_stages = _count("num_stages", num_stages, state.num_stages, most=len(state.step_sizes))
        return self._converged(_inside.predict(self._rule, state, context, num_stages))

    @_moves_settings
    def staged_predict(self, state: BatchState, context: ArrayLike) -> jax.Array:
        """Returns `predict` after each stage, along a new first axis of length N, in one pass."""
        context = _read_context(state, context)
        return self._converged(_inside.staged(self._rule, state, context, state.stages_run))

    @_moves_settings
    def stages(self, state: BatchState, context: ArrayLike) -> Stages:
        """Returns what the first i stages would play, and each hypothesis's action, for every i.

        A stage that `predict` does not use repeats its action, and its weak action is the centre.
        """
        stages = _inside.stages(self._rule, state, _read_context(state, context))
        return stages._replace(actions=self._converged(stages.actions))

    @_moves_settings
    def stage_gradients(self, state: BatchState, context: ArrayLike, target: Target) -> jax.Array:
        """Returns the gradient that each stage would get from one row, shape (N, *action)."""
        row = checks.context(state, context), checks.arrays("target", target)
        rows = self._read(jax.tree.map(lambda part: part[None], row), "", state.context_shape)
        return _inside.gradients(self._rule, state, rows)

    def learner_set(self, state: BatchState) -> ConvexSet:
        """Returns where the hypotheses play: the set, or a cube if they regress the costs."""
        return self._rule.surrogate(state).learner_set

    @_moves_settings
    @jax.jit
    def feature_importances(self, state: BatchState) -> jax.Array:
        """Returns each feature's share of the fall in the loss, with the shape of a context.

        Stage i gains about ηᵢ times its gap, which the optimiser's `importances` divide among
        the features. The shares sum to 1, or are all 0 if nothing was gained.
        """
        by_stage = jax.vmap(self.optimizer.importances)(state.stages.hypothesis)
        used = jnp.arange(len(by_stage), dtype=jnp.int32) < state.num_stages
        gains = jnp.where(used, jnp.maximum(state.step_sizes * state.gaps, 0), 0)
        summed = jnp.sum(gains[:, None] * divide(by_stage, by_stage.sum(1, keepdims=True)), axis=0)
        return divide(summed, summed.sum()).reshape(state.context_shape)

    @property
    def _rule(self) -> StageRule:
        searches = isinstance(self.step_sizes, str) and self.step_sizes == _SEARCH
        schedule, rate = (0.0, self.learning_rate) if searches else (self.step_sizes, None)
        mixer = Mixer(self.decision_set, self.gamma, schedule, self.num_stages)
        is_default = searches and self.delta is None and self.kappa is None
        may_regress = is_default and self.optimizer.plays_in_any_set
        settings = rate, self.delta, self.kappa, self.subsample, may_regress
        return StageRule(self.loss, self.optimizer, mixer, *settings)

    def _converged(self, actions: jax.Array) -> jax.Array:
        """A set's iterative solver gives NaN where it cannot raise."""
        is_checked = self.decision_set.projection_is_costly and not checks.is_traced(actions)
        if is_checked and np.isnan(jax.device_get(actions)).any():
            name = type(self.decision_set).__name__
            raise ConvergenceError(f"the solver of {name} did not converge on some action")
        return actions

    def _read(self, data: PyTree, source: str, shape: tuple[int, ...] | None) -> _rows.DataSet:
        return _rows.read(self.loss, self.decision_set, data, source, shape)

    def _resumed_shape(self, resume: BatchState | None) -> tuple[int, ...] | None:
        if resume is None:
            return None
        checks.instance("resume", resume, BatchState, "jboost.batch.BatchState")
        if len(resume.step_sizes) > self.num_stages:
            raise ValueError(
                f"num_stages must be at least the {len(resume.step_sizes)} of the resumed state, "
                f"got {self.num_stages}: it counts the old stages too"
            )
        return resume.context_shape

    def _fit(
        self,
        key: jax.Array,
        data: PyTree,
        example: _rows.DataSet,
        validation: PyTree,
        patience: Scalar,
        resume: BatchState | None,
        last_stage: Scalar = None,
    ) -> BatchState:
        checks.key(key)
        patience = _count("patience", patience, 0, least=1)
        if last_stage is not None or validation is not None:
            last_stage = _count("last_stage", last_stage, self.num_stages)
        if validation is not None:
            validation = self._read(validation, "validation ", example.contexts.shape[1:])
        arguments = key, data, validation, resume, patience, last_stage
        run = functools.partial(_fitting.fit, self._rule, *arguments)
        memory.check_fits(run, "lower num_stages or choose a smaller optimizer")
        return run()


def _count(name: str, value: Scalar, default: Scalar, least: int = 0, most: int = _MOST) -> Scalar:
    """A number of stages as an int32, so that every way of giving it shares one program."""
    if value is None:
        value = default
    elif not checks.is_traced(value):
        value = np.asarray(value).item() if np.shape(value) == () else value
        value = checks.integer(name, value, least, most)
    return jnp.asarray(value, jnp.int32)


def _read_context(state: BatchState, context: ArrayLike) -> jax.Array:
    checks.instance("state", state, BatchState, "jboost.batch.BatchState")
    context, shape = state.as_learnt(checks.floats("context", context)), state.context_shape
    if shape not in (context.shape, context.shape[1:]):
        raise ValueError(
            f"context must have shape {shape}, or be rows of that shape, got {context.shape}"
        )
    return context
