"""How every bandit takes feedback: it checks a round, and learns it or leaves the state alone."""

import abc

import jax
import jax.numpy as jnp

from jboost import _checks
from jboost._struct import Struct
from jboost._types import ArrayLike, Scalar, State
from jboost.bandit import _decision
from jboost.bandit._decision import BanditInfo, Decision, Played, is_non_negative

_FROM_ACT = "one from act, with probabilities in [0, 1] and an arm whose probability is above 0"


class Bandit(Struct, abc.ABC):
    """The methods that all bandits share."""

    def update(
        self,
        state: State,
        context: ArrayLike,
        decision: Decision,
        cost: Scalar,
        weight: Scalar = 1.0,
    ) -> tuple[State, BanditInfo]:
        """Learns the cost of a decision, which any earlier state may have made.

        A bad cost, decision or weight raises `ValueError`. Under `jit`, where values cannot be
        read, the round is skipped and `info.skipped` says so.
        """
        played = Played(
            _checks.context(state, context),
            _decision.check_decision(decision, self.decision_set.center.shape),  # type: ignore[attr-defined]
            _checks.floats("cost", cost, ()),
            _checks.floats("weight", weight, ()),
        )
        state, info = self._update(state, played)
        if _any_skipped(info.skipped):
            _checks.refuse_unless(self._is_valid(played.decision), "decision", _FROM_ACT)
            self.raise_if_skipped(info.skipped, played.weight)
        return state, info

    def raise_if_skipped(self, skipped: jax.Array, weight: jax.Array) -> None:
        """Raises `ValueError` for the first round that was skipped. Under `jit` it does nothing."""
        if _any_skipped(skipped):
            _checks.refuse_unless(is_non_negative(weight), "weight", "finite and at least 0")
            _checks.refuse_unless(~skipped, "cost", self._cost_requirement)

    @jax.jit
    def _update(self, state: State, played: Played) -> tuple[State, BanditInfo]:
        context, decision, cost, weight = played
        valid = self._is_valid(decision) & self._is_cost(cost)
        harmless = Played(context, decision, jnp.where(valid, cost, 0), jnp.where(valid, weight, 0))
        state, skipped = self._learn(state, harmless)
        skipped |= ~valid
        return state, BanditInfo(decision.action, jnp.where(skipped, 0, cost), skipped)

    def _is_valid(self, decision: Decision) -> jax.Array:
        return _decision.is_playable(decision)

    def _is_cost(self, cost: jax.Array) -> jax.Array:
        return jnp.isfinite(cost)

    @property
    def _cost_requirement(self) -> str:
        return "finite, even when multiplied by d/explore"

    @abc.abstractmethod
    def _learn(self, state: State, played: Played) -> tuple[State, jax.Array]:
        """The new state, and whether the booster skipped the round. A bad round has weight 0."""


def _any_skipped(skipped: jax.Array) -> bool:
    return not _checks.is_traced(skipped) and bool(jax.device_get(skipped).any())
