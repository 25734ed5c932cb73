"""How every bandit takes feedback: it checks the rows, and learns those that are valid."""

import abc

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks, pytree_contexts
from jboost._core.struct import Struct
from jboost._core.types import ArrayLike, Scalar, State
from jboost._kernels import xla
from jboost.bandit import _decision
from jboost.bandit._decision import BanditInfo, Decision, Played, is_non_negative

_FROM_ACT = "one from act, with probabilities in [0, 1] and an arm whose probability is above 0"

# Settings and defaults are on the host, and have to be moved even if all the data is on a device.
moves_settings = jax.transfer_guard("allow")


class Bandit(Struct, abc.ABC):
    """The methods that all bandits share."""

    @moves_settings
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
        context = pytree_contexts.one(state, context)
        played = Played(
            context,
            _decision.check_decision(decision, self._action_shape(context.shape)),
            checks.floats("cost", cost, ()),
            checks.floats("weight", weight, ()),
        )
        return self._update_or_raise(state, played)

    @moves_settings
    def update_batch(
        self,
        state: State,
        contexts: ArrayLike,
        decisions: Decision,
        costs: ArrayLike,
        weights: ArrayLike = None,
    ) -> tuple[State, BanditInfo]:
        """Learns the costs of B decisions together, in one round. B = 1 is `update`.

        Each field of `decisions` has a leading axis of B rows, as `jax.vmap` of `act` gives it.
        Under `jit` a bad row is skipped, and the others are learnt.
        """
        costs = checks.floats("costs", costs, (None,))
        rows = len(costs)
        contexts = jnp.asarray(pytree_contexts.read("contexts", state, contexts, (rows,)))
        played = Played(
            contexts,
            _decision.check_decision(decisions, self._action_shape(contexts.shape[1:]), (rows,)),
            costs,
            checks.floats("weights", np.ones(rows) if weights is None else weights, (rows,)),
        )
        return self._update_or_raise(state, played)

    def raise_if_skipped(self, skipped: jax.Array, weight: jax.Array) -> None:
        """Raises `ValueError` for the first row that was skipped. Under `jit` it does nothing."""
        if _any_skipped(skipped):
            checks.refuse_unless(is_non_negative(weight), "weight", "finite and at least 0")
            checks.refuse_unless(~skipped, "cost", self._cost_requirement)

    def _update_or_raise(self, state: State, played: Played) -> tuple[State, BanditInfo]:
        state, losses, skipped = self._update(state, self._needed(played))
        if _any_skipped(skipped):
            checks.refuse_unless(self._is_valid(played.decision), "decision", _FROM_ACT)
            self.raise_if_skipped(skipped, played.weight)
        return state, BanditInfo(played.decision.action, losses, skipped)

    @jax.jit
    def _update(self, state: State, played: Played) -> tuple[State, jax.Array, jax.Array]:
        """Learns one row or a mini-batch. Returns the state, the costs, and the rows skipped."""
        valid = self._is_valid(played.decision) & self._is_cost(played.cost)
        valid &= is_non_negative(played.weight)
        if not valid.size:
            return state, played.cost, ~valid
        values = played.cost, played.weight, played.decision.importance
        cost, weight, importance = xla.stored(
            valid.any(), [jnp.where(valid, value, 0) for value in values]
        )
        rows = Played(played.context, played.decision._replace(importance=importance), cost, weight)
        if not valid.ndim:
            rows = jax.tree.map(lambda leaf: leaf[None], rows)
        state, skipped = self._learn(state, rows)
        skipped = skipped.reshape(valid.shape) | ~valid
        return state, jnp.where(skipped, 0, cost), skipped

    def _needed(self, played: Played) -> Played:
        """As much of the rows as `_learn` reads."""
        return played

    def _is_valid(self, decision: Decision) -> jax.Array:
        return _decision.is_playable(decision)

    def _is_cost(self, cost: jax.Array) -> jax.Array:
        return jnp.isfinite(cost)

    @property
    def _cost_requirement(self) -> str:
        return "finite, even when multiplied by d/explore"

    @abc.abstractmethod
    def _action_shape(self, context_shape: tuple[int, ...]) -> tuple[int, ...]: ...

    @abc.abstractmethod
    def _learn(self, state: State, rows: Played) -> tuple[State, jax.Array]:
        """The state after B rows, and which of them the booster skipped. Bad ones have weight 0."""


def _any_skipped(skipped: jax.Array) -> bool:
    return not checks.is_traced(skipped) and bool(jax.device_get(skipped).any())
