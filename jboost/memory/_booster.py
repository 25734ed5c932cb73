"""Boosting for a loss of the last H actions (Agarwal, Brukhim, Hazan and Lu, 2020)."""

from typing import Any

import jax
import jax.numpy as jnp

from jboost import today
from jboost._core import checks
from jboost._core.screening import ScreenedRows
from jboost._core.stored import stored_as
from jboost._core.struct import over_rows, static
from jboost._core.types import ArrayLike, PyTree, Target
from jboost._core.vectors import polar
from jboost.extension import CostRegression, ExtendedLoss, Gauge, Surrogate
from jboost.learners import Feedback, Mixer, StackedLearner, as_stacked, late_by
from jboost.losses import ArrayLoss, Custom, Loss
from jboost.memory import _strides
from jboost.memory._state import MemoryState, Rounds, real_first
from jboost.memory._strides import Scores
from jboost.memory._windows import (
    Consequences,
    Held,
    Linearised,
    Sequences,
    Settled,
    joined,
    latest,
    windows_of,
)
from jboost.online import OnlineBooster, OnlineInfo, OnlineState
from jboost.sets import ConvexSet, Face

# Where two actions are equal, a fee has a kink. Its slope is taken this many diameters towards
# where the costs lead, so that a coordinate that is about to move is charged for moving.
_NUDGE = 1e-4


@stored_as("memory.MemoryBooster")
class MemoryBooster(OnlineBooster):
    """Boosts N weak learners for a convex loss of the last H actions.

    In round t, with f̂ the extension of the round's loss from Kᴴ to all sequences of H points:

        xₜⁱ = (1 − ηᵢ)·xₜⁱ⁻¹ + ηᵢ·(μ + (Wⁱ(context) − μ)/γ)      for i = 1 … N
        play the projection of xₜ^N onto K
        (∇₁, …, ∇_H) = ∇f̂(xⁱ⁻¹ of round t − H + 1, …, xₜⁱ⁻¹)     for i = 1 … N
        charge Wⁱ the linear loss Σⱼ ∇ⱼ·(its action in round t − H + j)

    A learner takes one gradient for each context, so the H charges on an action are added up, and
    are learnt with its context once the last is known. Rounds before the first played the centre.
    A row of weight 0, or a skipped one, charges nothing, but its action is remembered.

    If holding one action has a nearly linear loss, as with costs plus a fee for switching, the
    learners regress the costs as in `OnlineBooster`. The booster then steps from its last action,
    by a stride that it chooses from the real losses.

    Attributes:
        loss: A `Loss`, or a function `loss(actions, target)`, where `actions` has the shape
            (H, *action) and the oldest comes first.
        memory: H. With 1 it is `OnlineBooster`, whose other settings it shares.

    Example:
        >>> import jax, jboost, numpy as np
        >>> from jboost import learners, sets
        >>> def loss(inflows, demand):  # only what was ordered yesterday arrives today
        ...     return (inflows[0] - demand) ** 2
        >>> booster = jboost.MemoryBooster(sets.Box(0, 4), loss, learners.Ridge(), 8, memory=2)
        >>> forecasts = np.random.default_rng(0).uniform(0, 4, (500, 1))
        >>> state = booster.init(jax.random.key(0), forecasts[0])
        >>> state, trace = jboost.run(booster, state, forecasts, np.roll(forecasts[:, 0], 1))
        >>> round(float(booster.predict(state, [3.0])), 1)
        3.0
    """

    memory: int = static(kw_only=True)

    def __post_init__(self) -> None:
        if callable(self.loss) and not isinstance(self.loss, Loss | type):
            self._set(loss=Custom(self.loss))
        super().__post_init__()
        self._set(memory=checks.integer("memory", self.memory))

    @jax.jit
    def _play(
        self,
        state: Any,
        contexts: jax.Array,
        targets: Target,
        weights: jax.Array,
        within: ConvexSet | None = None,
        played: jax.Array | None = None,
        is_real: jax.Array | None = None,
    ) -> tuple[Any, OnlineInfo]:
        """The body of the loop, for B consecutive rows that share one state.

        Drivers give the actions that were `played` for late rows, and mark padding by `is_real`.
        """
        if self.memory == 1:
            return self._memoryless._play(state, contexts, targets, weights, within)  # noqa: SLF001
        count, surrogate = len(contexts), self._surrogate(state.gauge)
        if is_real is not None and count > 1:
            given = contexts, targets, weights, within, played, is_real
            contexts, targets, weights, within, played, is_real = real_first(given, is_real)

        # Receive the context, define xⁱ for i = 1 … N, and play.
        new, is_sound = self._begin(state, state.as_learnt(contexts), within, played, is_real)
        rounds = joined(state.rounds, new)

        # Obtain the loss of the last H actions.
        actions = windows_of(rounds.actions, self.memory)
        if isinstance(within, Face):
            offered = windows_of(rounds.masks, self.memory).all(axis=1)
            targets = over_rows(lambda *row: today.filled(self.loss, *row), targets, offered)
        rows = ScreenedRows.of(self, actions, targets, jnp.where(is_sound, weights, jnp.nan))

        # Linearise it in all H actions, at each copy's mixes and at the actions played.
        steps = windows_of(rounds.steps, self.memory)
        slopes = over_rows(self._slopes, actions, steps, rows.targets)
        rows = rows.where_finite(slopes)
        gradients = self._gradients(surrogate, rounds.points, actions, rows.targets)
        rounds = rounds.charged(gradients, slopes, rows.weights)
        if state.scores is not None:
            score = jax.vmap(self.loss, (1, None))
            losses = over_rows(score, windows_of(rounds.trials, self.memory), rows.targets)
            counted = jnp.where(surrogate.regresses, rows.weights, 0)
            state = state.replace(scores=state.scores.observe(losses, counted))

        # Pass to each Wⁱ its linear loss in the rounds that will be charged no more.
        due = latest(rounds, 0, count)
        state = self._teach(state, due._replace(is_real=due.is_real & new.is_real), rows)

        advance = count if is_real is None else jnp.sum(is_real, dtype=jnp.int32)
        state = state.replace(rounds=latest(rounds, advance, self.memory - 1))
        if played is None:
            actions = windows_of(jnp.concatenate([state.played, new.actions]), self.memory)
            state = self.after_playing(state, new.actions, is_real)
        return state, OnlineInfo(new.actions, rows.losses(self.loss, actions), ~rows.valid)

    def after_playing(self, state: Any, actions: jax.Array, is_real: ArrayLike = None) -> Any:
        """For drivers: remembers B actions whose targets come late, and learns nothing."""
        if self.memory == 1:
            return state
        count = len(actions) if is_real is None else jnp.sum(is_real, dtype=jnp.int32)
        return state.replace(played=latest(joined(state.played, actions), count, self.memory - 1))

    def _begin(
        self,
        state: MemoryState,
        contexts: jax.Array,
        within: ConvexSet | None,
        played: jax.Array | None,
        is_real: jax.Array | None,
    ) -> tuple[Rounds, jax.Array | bool]:
        """B new rounds that have not been charged yet, and whether each one's set is sound."""
        _, points, lasts = self._mixes(state, contexts)
        last = state.played[-1] if played is None else state.rounds.actions[-1]
        actions, steps, trials = over_rows(
            lambda *row: self._choose(state, last, *row), lasts, contexts, within
        )
        actions, is_sound = actions if played is None else played, True
        masks = None if state.rounds.masks is None else jnp.ones(actions.shape, bool)
        if within is not None:
            actions, soundness = over_rows(self._if_sound, within, actions)
            is_sound = soundness.holds
        if isinstance(within, Face):
            masks = within.mask
            points = over_rows(lambda face, x: jax.vmap(face.in_plane)(x), within, points)
        is_real = jnp.ones(len(contexts), bool) if is_real is None else is_real
        choices = actions, steps, trials
        return Rounds.uncharged(contexts, points, choices, masks, is_real), is_sound

    def _choose(
        self,
        state: MemoryState,
        last: jax.Array,
        mix: jax.Array,
        context: jax.Array,
        within: ConvexSet | None,
    ) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        """One round's action, its step, and the strides that it tries."""
        surrogate, center = self._surrogate(state.gauge), self.decision_set.center
        action = surrogate.action(mix, context, within)
        step = surrogate.point(mix, context) - center
        if state.scores is None:
            return action, step, None
        trials = _strides.trials(within or self.decision_set, center, last, step)
        return jnp.where(surrogate.regresses, state.scores.mean(trials), action), step, trials

    def _slopes(self, actions: jax.Array, steps: jax.Array, target: Target) -> jax.Array:
        nudge = _NUDGE * self.decision_set.diameter * polar(steps)[1]
        return self.loss.gradient_at(actions + jax.lax.stop_gradient(nudge), target)

    def _gradients(
        self, surrogate: Surrogate, points: jax.Array, actions: jax.Array, targets: Target
    ) -> jax.Array:
        """∇f̂ at each copy's mixes, shape (B, H, N, *action). A regression has no use for it."""
        points = windows_of(points, self.memory)
        sequences = Sequences(surrogate.flat_set, self.memory)
        mixer = Mixer(sequences, self.gamma, self.step_sizes, self.num_learners)
        loss = Linearised(self.loss) if self.delta is None else self.loss
        extension = ExtendedLoss(loss, sequences, None, mixer, self.delta, self.kappa)

        def extend() -> jax.Array:
            return extension.gradients(points.swapaxes(1, 2), actions, targets).swapaxes(1, 2)

        if surrogate.regresses is False:
            return extend()
        return jax.lax.cond(surrogate.regresses, lambda: jnp.zeros_like(points), extend)

    def _teach(self, state: MemoryState, due: Rounds, rows: ScreenedRows) -> MemoryState:
        """The second half of Algorithm 1's round, with the summed gradients."""
        surrogate, contexts = self._surrogate(state.gauge), due.contexts
        weak_actions, points, lasts = self._mixes(state, contexts)
        weights = jnp.where(due.is_real, due.weights / self.memory, 0)
        expected = over_rows(surrogate.expected_gradient, lasts, due.actions, contexts)
        lesson = due.actions, due.consequences(self.decision_set, weights, expected, rows)
        # A loss with no weight says nothing of the curvature.
        surrogate = surrogate.observe(*lesson, jnp.where(rows.weights > 0, weights, 0), contexts)

        def carried(points: jax.Array, consequences: Consequences) -> jax.Array:
            if not isinstance(self.learner, StackedLearner):  # it gets the paper's linear loss
                return consequences.gradients
            return Settled(self.loss, self.memory).carried(surrogate.flat_set, points, consequences)

        if isinstance(surrogate, CostRegression):
            gradients = surrogate.gradients(points, *lesson, carried, contexts=contexts)
        else:
            gradients = surrogate.tamed(carried, points, *lesson)  # type: ignore[attr-defined]
        taught = ScreenedRows(None, weights, weights > 0).where_finite(gradients)
        feedback = Feedback(gradients, points, weights, weak_actions)
        feedback = over_rows(Feedback.only_if, feedback, taught.valid)
        mixer = self._mixer(surrogate, state.context_form)
        with late_by(self.memory - 1):
            stack = as_stacked(self.learner).update_stack(state.learners, contexts, feedback, mixer)
        surrogate = surrogate.learn(lasts, *lesson, taught.weights, contexts)
        return state.replace(learners=stack, gauge=surrogate.gauge)

    @property
    def _memoryless(self) -> OnlineBooster:
        """Algorithm 1 with these settings, on a loss of one action."""
        settings = {name: value for name, value in vars(self).items() if name != "memory"}
        if self.memory > 1:
            settings["loss"] = Settled(self.loss, self.memory)
        elif not isinstance(self.loss, ArrayLoss):
            settings["loss"] = Held(self.loss, 1)
        return OnlineBooster(**settings)

    def _surrogate(self, gauge: Gauge | None) -> Surrogate:
        return self._memoryless._surrogate(gauge)  # noqa: SLF001

    def _mixer(self, surrogate: Surrogate, form: PyTree) -> Mixer:
        return super()._mixer(surrogate, form).replace(memory=self.memory)

    def _action(
        self, state: Any, mix: jax.Array, context: jax.Array, within: ConvexSet | None = None
    ) -> jax.Array:
        if self.memory == 1:
            return super()._action(state, mix, context, within)
        return self._choose(state, state.played[-1], mix, context, within)[0]

    @jax.jit
    def _init(self, key: jax.Array, context: jax.Array, form: PyTree) -> OnlineState:
        state = self._memoryless._init(key, context, form)  # noqa: SLF001
        if self.memory == 1:
            return state
        can_regress = self._surrogate(state.gauge).regresses is not False
        has_strides = can_regress and not self.decision_set.projection_is_costly
        scores = Scores.empty() if has_strides else None
        mixer = self._mixer(self._surrogate(None), form)
        rounds = Rounds.before_first(context, mixer, scores)
        state = MemoryState(**vars(state), played=rounds.actions, rounds=rounds, scores=scores)
        return self._noted(state)

    def _check_layout(self, state: PyTree) -> None:
        memory = len(getattr(state, "played", ())) + 1
        if memory != self.memory:
            raise ValueError(f"state was made with other settings: it has a memory of {memory}")
        super()._check_layout(state)

    @jax.jit
    def _stage_gradients(self, state: Any, contexts: jax.Array, targets: Target) -> Any:
        if self.memory > 1:
            raise TypeError("with a memory, an action's gradient needs the targets of later rounds")
        return self._memoryless._stage_gradients(state, contexts, targets)  # noqa: SLF001
