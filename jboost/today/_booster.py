"""Plays a booster's round inside today's set."""

from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp

from jboost._core.screening import ScreenedBooster, ScreenedRows
from jboost._core.struct import over_rows
from jboost._core.types import ArrayLike, PyTree, State, Target
from jboost.sets import ConvexSet, Face
from jboost.today._masks import MaskedTarget, filled, masked
from jboost.today._sets import Soundness, read_sets

_State = TypeVar("_State")
_Info = TypeVar("_Info")
_Stages = TypeVar("_Stages")


class LimitedBooster(ScreenedBooster[_State, _Info, _Stages]):
    """Adds `within` and `mask` to a booster whose own round knows nothing of them."""

    if TYPE_CHECKING:
        _mixes: ClassVar[Any]
        _action: ClassVar[Any]
        _surrogate: ClassVar[Any]

    @jax.jit
    def _play(
        self,
        state: State,
        contexts: jax.Array,
        targets: Target,
        weights: jax.Array,
        within: ConvexSet | None = None,
    ) -> PyTree:
        if within is None:
            return self._round(state, contexts, targets, weights)
        actions, soundness = self._confined(state, contexts, within)
        learner, lessons = self, targets
        if isinstance(within, Face):
            targets = over_rows(lambda *row: filled(self.loss, *row), targets, within.mask)
            seen, surrogate = state.as_learnt(contexts), self._surrogate(state.gauge)
            lasts = self._mixes(state, seen)[2]
            free = over_rows(surrogate.action, lasts, seen)
            expected = over_rows(surrogate.expected_gradient, lasts, free, seen)
            learner = self.replace(loss=masked(self.loss))
            lessons = MaskedTarget(targets, within, expected)
        counted = jnp.where(soundness.holds, weights, jnp.nan)  # which skips the row
        state, info = learner._round(state, contexts, lessons, counted)  # noqa: SLF001
        rows = ScreenedRows.of(self, actions, targets, weights)._replace(valid=~info.skipped)
        return state, info._replace(action=actions, loss=rows.losses(self.loss, actions))

    @jax.jit
    def _confined(
        self, state: State, contexts: jax.Array, within: ConvexSet
    ) -> tuple[jax.Array, Soundness]:
        """Each row's action in its own set."""

        def confine(mix: jax.Array, context: jax.Array, within: ConvexSet) -> PyTree:
            return self._if_sound(within, self._action(state, mix, context, within))

        contexts = state.as_learnt(contexts)
        return over_rows(confine, self._mixes(state, contexts)[2], contexts, within)

    def _if_sound(self, within: ConvexSet, action: jax.Array) -> tuple[jax.Array, Soundness]:
        """Under `jit` a bad set cannot raise, and the booster's centre stands in."""
        soundness = Soundness.of(self.decision_set, within, action)
        return jnp.where(soundness.holds, action, self.decision_set.center), soundness

    def _predict_within(self, state: State, context: jax.Array, within: ConvexSet) -> jax.Array:
        action, soundness = self._confined_row(state, context, within)
        soundness.require()
        return action

    @jax.jit
    def _confined_row(self, state: State, *row: PyTree) -> PyTree:
        rows = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], row)
        return jax.tree.map(lambda leaf: leaf[0], self._confined(state, *rows))

    def _read_sets(self, within: PyTree, masks: ArrayLike, rows: tuple[int, ...]) -> PyTree:
        return read_sets(self.decision_set, within, masks, rows)

    def _require_sound(self, within: ConvexSet, rows: tuple[int, ...]) -> None:
        def soundness(within: ConvexSet) -> Soundness:
            return Soundness.of(self.decision_set, within, within.center)

        jax.jit(jax.vmap(soundness, axis_size=rows[0]) if rows else soundness)(within).require()
