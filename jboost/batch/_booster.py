"""Algorithm 3 (B4CO) as users see it: its settings, and the checks on what they pass."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks, _memory
from jboost._mixing import SCHEDULES, Mixer, check_step_sizes
from jboost._stored import stored_as
from jboost._struct import Struct, static
from jboost.batch import _rows, _stages
from jboost.batch._state import BatchState
from jboost.extension._settings import check_delta, check_kappa
from jboost.losses import Loss
from jboost.optimizers import Trees, WeakOptimizer
from jboost.sets import ConvexSet

_SEARCH = "line_search"


@stored_as("batch.BatchBooster")
class BatchBooster(Struct):
    """Boosts a weak optimiser of linear losses into a predictor in a set, for any convex loss.

    With μ the centre of the set K and f̂ the extension of a row's loss:

        h⁰ = the best constant action
        for i = 1 … N:
            Wⁱ = the optimiser's hypothesis for the linear losses x ↦ ∇f̂(hⁱ⁻¹(c))·x
            hⁱ = (1 − ηᵢ)·hⁱ⁻¹ + ηᵢ·(μ + (Wⁱ − μ)/γ)
        predict the projection of h^N(c) onto K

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
    gamma: Any = 0.01
    step_sizes: Any = _SEARCH
    learning_rate: Any = 0.05
    subsample: float = static(default=0.7)
    delta: Any = None
    kappa: Any = None

    def __post_init__(self) -> None:
        _checks.instance("decision_set", self.decision_set, ConvexSet, "jboost.sets.ConvexSet")
        _checks.instance("loss", self.loss, Loss, "jboost.losses.Loss")
        _checks.instance(
            "optimizer", self.optimizer, WeakOptimizer, "jboost.optimizers.WeakOptimizer"
        )
        self._set(
            num_stages=_checks.integer("num_stages", self.num_stages, most=2**31 - 1),
            gamma=_checks.fraction("gamma", self.gamma),
            learning_rate=_checks.fraction("learning_rate", self.learning_rate),
            subsample=_checks.fraction("subsample", self.subsample),
            delta=check_delta(self.delta),
            kappa=check_kappa(self.kappa),
        )
        if isinstance(self.step_sizes, str):
            _checks.one_of("step_sizes", self.step_sizes, (_SEARCH, *SCHEDULES))
        else:
            self._set(step_sizes=check_step_sizes(self.step_sizes, self.num_stages))

    def fit(
        self,
        key: jax.Array,
        contexts: Any,
        targets: Any,
        weights: Any = None,
        *,
        validation: tuple[Any, ...] | None = None,
        patience: int | None = 50,
        resume: BatchState | None = None,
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
        """
        shape = self._resumed_shape(resume)
        rows = self._read((contexts, targets, weights), "", shape)
        return self._fit(key, rows, rows.contexts.shape[1:], validation, patience, resume)

    def fit_sampler(
        self,
        key: jax.Array,
        sampler: Callable[[jax.Array], tuple[Any, ...]],
        *,
        validation: tuple[Any, ...] | None = None,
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
        state = self._fit(key, sampler, batch.contexts.shape[1:], validation, patience, resume)
        if not _checks.is_traced(state.skipped) and int(state.skipped):
            raise ValueError(
                f"the sampler gave {int(state.skipped)} bad rows: targets must be "
                f"{self.loss._target_rule} (never NaN), and weights finite and at least 0"
            )
        return state

    def predict(self, state: BatchState, context: Any, *, num_stages: Any = None) -> jax.Array:
        """Returns the action for one context, or one per row of many. It is always in the set.

        `num_stages` predicts from the first so many stages, and 0 gives the best constant.
        """
        context = _read_context(state, context)
        if num_stages is None:
            num_stages = state.num_stages
        elif not _checks.is_traced(num_stages):
            count = np.asarray(num_stages).item() if np.shape(num_stages) == () else num_stages
            num_stages = np.int32(_checks.integer("num_stages", count, 0, len(state.step_sizes)))
        return self._predict(state, context, num_stages)

    def staged_predict(self, state: BatchState, context: Any) -> jax.Array:
        """Returns `predict` after each stage, along a new first axis of length N, in one pass."""
        return self._predict_stages(state, _read_context(state, context))

    @jax.jit
    def feature_importances(self, state: BatchState) -> jax.Array:
        """Returns each feature's share of the fall in the loss, with the shape of a context.

        Stage i gains about ηᵢ times its gap, which the optimiser's `importances` divide among
        the features. The shares sum to 1, or are all 0 if nothing was gained.
        """

        def shares(amounts: jax.Array) -> jax.Array:
            return amounts / jnp.where(jnp.sum(amounts) > 0, jnp.sum(amounts), 1)

        by_stage = jax.vmap(lambda h: shares(self.optimizer.importances(h)))(
            state.stages.hypothesis
        )
        used = jnp.arange(len(by_stage)) < state.num_stages
        gains = jnp.where(used, jnp.maximum(state.step_sizes * state.gaps, 0), 0)
        return shares(jnp.sum(gains[:, None] * by_stage, axis=0)).reshape(state.context_shape)

    @property
    def _searches(self) -> bool:
        return isinstance(self.step_sizes, str) and self.step_sizes == _SEARCH

    @property
    def _mixer(self) -> Mixer:
        schedule = 0.0 if self._searches else self.step_sizes
        return Mixer(self.decision_set, self.gamma, schedule, self.num_stages)

    def _read(self, data: Any, source: str, shape: tuple[int, ...] | None) -> _rows.Rows:
        return _rows.read(self.loss, self.decision_set, data, source, shape)

    def _resumed_shape(self, resume: BatchState | None) -> tuple[int, ...] | None:
        if resume is None:
            return None
        _checks.instance("resume", resume, BatchState, "jboost.batch.BatchState")
        if len(resume.step_sizes) > self.num_stages:
            raise ValueError(
                f"num_stages must be at least the {len(resume.step_sizes)} of the resumed state, "
                f"got {self.num_stages}: it counts the old stages too"
            )
        return resume.context_shape

    def _fit(
        self,
        key: jax.Array,
        data: Any,
        shape: tuple[int, ...],
        validation: Any,
        patience: Any,
        resume: BatchState | None,
        last_stage: int | None = None,
    ) -> BatchState:
        _checks.key(key)
        if patience is not None and not _checks.is_traced(patience):
            patience = _checks.integer("patience", patience, most=2**31 - 1)
        if validation is not None:
            validation = self._read(validation, "validation ", shape)
        stopping = _stages.Stopping(
            0 if patience is None or validation is None else patience,
            self.num_stages if last_stage is None else last_stage,
        )
        run = functools.partial(_stages.fit, self, key, data, validation, resume, stopping)
        _memory.check_fits(run, "lower num_stages or choose a smaller optimizer")
        return run()

    @jax.jit
    def _predict(self, state: BatchState, context: jax.Array, num_stages: Any) -> jax.Array:
        one = context.shape == state.context_shape
        mixes, _ = _stages.replay(self, state, context[None] if one else context, num_stages)
        actions = jax.vmap(self.decision_set.project)(mixes)
        return actions[0] if one else actions

    @jax.jit
    def _predict_stages(self, state: BatchState, context: jax.Array) -> jax.Array:
        one = context.shape == state.context_shape
        contexts, project = context[None] if one else context, jax.vmap(self.decision_set.project)
        _, actions = _stages.replay(self, state, contexts, state.stages_run, project)
        return actions[:, 0] if one else actions


def _read_context(state: BatchState, context: Any) -> jax.Array:
    _checks.instance("state", state, BatchState, "jboost.batch.BatchState")
    context, shape = _checks.floats("context", context), state.context_shape
    if shape not in (context.shape, context.shape[1:]):
        raise ValueError(
            f"context must have shape {shape}, or be rows of that shape, got {context.shape}"
        )
    return context
