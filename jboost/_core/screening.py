"""All that stands between a caller and an online booster's round: checks, guards and screening."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks, flatness, memory, pytree_contexts
from jboost._core.struct import Struct, over_rows
from jboost._core.types import ArrayLike, PyTree, Scalar, Target

_State = TypeVar("_State")
_Info = TypeVar("_Info")
_Stages = TypeVar("_Stages")

# Settings live on the host and checks read flags back, even when all the data is on the device.
_moves_settings = jax.transfer_guard("allow")

# The shapes of the learners that recent boosters began with, so that `init` is traced only once.
_LAYOUTS: dict[PyTree, PyTree] = {}
_MOST_LAYOUTS = 64


class ScreenedRows(NamedTuple):
    """B rows, of which the bad ones have weight 0 and a target that is safe to compute with."""

    targets: Target
    weights: jax.Array
    valid: jax.Array

    @classmethod
    def of(cls, booster: Any, actions: jax.Array, targets: Target, weights: jax.Array) -> Self:
        def screen(target: Target, action: jax.Array) -> tuple[Target, jax.Array]:
            return booster.loss.screen_target(target, action.shape)

        targets, valid = over_rows(screen, targets, actions)
        valid &= _is_weight(weights)
        rows = cls(targets, jnp.where(valid, weights, 0), valid)
        # The solver of such a set gives NaN if it fails.
        return rows.where_finite(actions) if booster.decision_set.projection_is_costly else rows

    def where_finite(self, values: jax.Array) -> Self:
        """Also leaves out the rows for which some value is not finite."""
        valid = self.valid & jnp.isfinite(over_rows(jnp.sum, values))
        return self._replace(weights=jnp.where(valid, self.weights, 0), valid=valid)

    def losses(self, loss: Any, actions: jax.Array) -> jax.Array:
        return jnp.where(self.valid, over_rows(loss, actions, self.targets), 0)


class ScreenedBooster(Struct, abc.ABC, Generic[_State, _Info, _Stages]):
    """The public methods of an online booster. Each checks its arguments for a compiled one."""

    if TYPE_CHECKING:
        _init: ClassVar[Any]
        _predict: ClassVar[Any]
        _predict_batch: ClassVar[Any]
        _round: ClassVar[Any]
        _stages: ClassVar[Any]
        _stage_gradients: ClassVar[Any]
        _play: ClassVar[Any]
        _predict_within: ClassVar[Any]
        _read_sets: ClassVar[Any]
        _require_sound: ClassVar[Any]

        @property
        def loss(self) -> Any: ...

        @property
        def decision_set(self) -> Any: ...

    @_moves_settings
    def init(self, key: jax.Array, context: PyTree) -> _State:
        """Returns the state before any round.

        `context` is an example that gives the shapes only: an array, or a pytree such as a dict.
        """
        checks.key(key)
        self.loss.check_decision_set(self.decision_set)
        given = pytree_contexts.as_arrays("context", context, pytree_contexts.keeps_integers(self))
        context, form = pytree_contexts.blank_and_form(given)
        if not context.size:
            raise ValueError(f"context must have at least one feature, got shape {context.shape}")
        memory.check_fits(
            lambda: self._init(key, context, form),
            "lower num_learners, choose a smaller learner, or use init_sharded",
            inputs=(key, given),
            num_devices=max(jax.sharding.get_abstract_mesh().size, 1),
        )
        return self._init(key, context, form)

    @_moves_settings
    def predict(
        self, state: _State, context: PyTree, *, within: Any = None, mask: ArrayLike = None
    ) -> jax.Array:
        """Returns the action for one context. It is always in the set.

        `within` is today's set, which must lie inside the booster's. On a simplex, `mask` is true
        for the coordinates that are on offer, and the others get 0.
        """
        context, within = self._context(state, context), self._read_sets(within, mask, ())
        if within is None:
            return self._predict(state, context)
        return self._predict_within(state, context, within)

    @_moves_settings
    def predict_batch(self, state: _State, contexts: PyTree) -> jax.Array:
        """Returns the action for each of many rows, much faster than `predict` on each."""
        contexts = jnp.asarray(pytree_contexts.read("contexts", state, contexts, (None,)))
        return self._predict_batch(state, flatness.watch(self, state, contexts))

    @_moves_settings
    def update(
        self,
        state: _State,
        context: PyTree,
        target: Target,
        weight: Scalar = 1.0,
        *,
        within: Any = None,
        mask: ArrayLike = None,
        **driven: PyTree,
    ) -> tuple[_State, _Info]:
        """Plays one round and learns from it. A weight of 0 leaves the state as it was.

        `within` and `mask` limit the action as in `predict`. A masked coordinate's target is not
        learnt, and may be NaN. A bad target, weight or set raises `ValueError`. Under `jit`, where
        values cannot be read, the round is skipped and `info.skipped` says so.
        """
        context, target = self._context(state, context), checks.arrays("target", target)
        weight = checks.floats_in_place("weight", weight, ())
        self.loss.warn_about_targets(target, is_one_row=True)
        today = self._read_sets(within, mask, ())
        state, info = self._update(state, context, target, weight, today, **driven)
        self.raise_if_skipped(info.skipped, weight, today)
        return state, info

    @_moves_settings
    def update_batch(
        self,
        state: _State,
        contexts: PyTree,
        targets: Target,
        weights: ArrayLike = None,
        *,
        within: Any = None,
        masks: ArrayLike = None,
        **driven: PyTree,
    ) -> tuple[_State, _Info]:
        """Plays B rows with one state, then learns from them together. B = 1 is `update`."""
        contexts = jnp.asarray(pytree_contexts.read("contexts", state, contexts, (None,)))
        targets = checks.arrays("targets", targets)
        rows = checks.num_rows(contexts=contexts, targets=targets)
        weights = jnp.ones(rows) if weights is None else checks.floats("weights", weights, (rows,))
        self.loss.warn_about_targets(targets)
        contexts, today = (
            flatness.watch(self, state, contexts),
            self._read_sets(within, masks, (rows,)),
        )
        state, info = self._play(state, contexts, targets, weights, today, **driven)
        self.raise_if_skipped(info.skipped, weights, today)
        return state, info

    @_moves_settings
    def stages(self, state: _State, context: PyTree) -> _Stages:
        """Returns what the first i learners would play, and each one's own action, for every i."""
        return self._stages(state, self._context(state, context))

    @_moves_settings
    def stage_gradients(self, state: _State, context: PyTree, target: Target) -> jax.Array:
        """Returns the gradient that `update` would pass to each learner, shape (N, *action).

        A bad target raises `ValueError`. Under `jit` its gradients are 0.
        """
        row = self._context(state, context), checks.arrays("target", target)
        (gradients,), valid = self._stage_gradients(state, *_as_rows(row))
        self.raise_if_skipped(~valid, np.ones(1))
        return jnp.where(valid[0], gradients, 0)

    def raise_if_skipped(
        self, skipped: jax.Array, weight: ArrayLike, within: Any = None, masks: ArrayLike = None
    ) -> None:
        """Raises the `ValueError` that says why a row was skipped, if one was."""
        if not checks.is_traced(skipped) and np.asarray(skipped).any():
            checks.refuse_unless(_is_weight(weight), "weight", "finite and at least 0")
            requirement = self.loss.target_requirement
            if (within := self._read_sets(within, masks, np.shape(skipped))) is not None:
                self._require_sound(within, np.shape(skipped))
                requirement += " (if it is, then today's set reaches outside the booster's)"
            elif self.decision_set.projection_is_costly:
                requirement += " (if it is, then the set's iterative solver did not converge)"
            checks.refuse_unless(~skipped, "target", requirement)

    def _context(self, state: _State, context: PyTree) -> jax.Array:
        return flatness.watch(self, state, pytree_contexts.read("context", state, context))

    @jax.jit
    def _update(self, state: _State, *row: PyTree, **driven: PyTree) -> PyTree:
        state, info = self._play(state, *_as_rows(row), **_as_rows(driven))
        return state, jax.tree.map(lambda part: part[0], info)

    def _noted(self, state: PyTree) -> PyTree:
        """Returns a first state, whose layout `_check_layout` then knows."""
        if len(_LAYOUTS) >= _MOST_LAYOUTS:
            _LAYOUTS.clear()
        _LAYOUTS[self._layout_key(state)] = jax.tree.map(_shape_of, state.learners)
        return state

    def _check_layout(self, state: PyTree) -> None:
        """Called when traced, so at no cost per round. The learners trust their state's shapes."""
        fresh = _LAYOUTS.get(self._layout_key(state))
        if fresh is None:
            example = jnp.zeros(state.context_shape), state.context_form
            fresh = jax.eval_shape(lambda: self._init(jax.random.key(0), *example)).learners
        if problem := checks.mismatch(state.learners, fresh, may_be_batched=False):
            raise ValueError(f"state was made with other settings: {problem}")

    def _layout_key(self, state: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten((self, state.context_form))
        return structure, tuple(map(np.shape, leaves)), state.context_shape


def _as_rows(row: PyTree) -> PyTree:
    return jax.tree.map(lambda part: jnp.asarray(part)[None], row)


def _shape_of(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(jnp.shape(leaf), np.float32)


def _is_weight(weight: ArrayLike) -> jax.Array:
    return jnp.isfinite(weight) & (weight >= 0)
