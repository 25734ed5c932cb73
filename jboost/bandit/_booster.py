"""Algorithm 2 (BoBLO): boosting for bandit linear optimisation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks
from jboost._stored import stored_as
from jboost._struct import Struct
from jboost.bandit import _decision
from jboost.bandit._decision import NO_ARM, BanditInfo, Decision
from jboost.bandit._losses import BoundedLinear
from jboost.losses import Linear
from jboost.online import OnlineBooster, OnlineState
from jboost.sets import ConvexSet, Simplex

_ROUNDING = 1e-5  # how far projection may move a point that is in the set


@stored_as("bandit.BanditBooster")
class BanditBooster(Struct):
    """Boosting for linear costs fₜ·x, of which only the value at the point played is seen.

    Each round, with A the booster and d the size of an action:

        with probability η:  play a random basis vector eᵢ, and pass (d/η)·fₜ(i)·eᵢ to A
        otherwise:           play A(context), and pass the zero loss to A

    On a `Simplex`, playing a point means playing an arm drawn from it. It learns from the rounds
    that explore and no others, so for a choice among arms `ContextualBandit` is far better.

    Attributes:
        booster: A, with a `Linear` loss and a set that contains every basis vector.
        explore: η in (0, 1], or `"theorem"` for the rate that balances the regret bound,
            min(1, √(4d/(γ√N) + 2d·weak_regret/γ)).
        cost_bound: G, a bound on |fₜ(i)|. Where the booster derives δ and κ, it does so from
            dG/η in every round. A larger cost raises that bound for its own round.
        weak_regret: The weak learner's regret per round, Regret(W)/T. Only `"theorem"` reads it.

    Example:
        >>> import jax, jboost
        >>> from jboost import learners, losses, sets
        >>> booster = jboost.OnlineBooster(sets.Simplex(2), losses.Linear(), learners.Ridge(), 8)
        >>> bandit = jboost.BanditBooster(booster, explore=0.1)
        >>> state = bandit.init(jax.random.key(0), [0.0])
        >>> decision = bandit.act(state, jax.random.key(1), [0.5])
        >>> decision.probabilities.round(3).tolist()
        [0.5, 0.5]
        >>> state, info = bandit.update(state, [0.5], decision, cost=0.25)
    """

    booster: OnlineBooster
    explore: Any = 0.1
    cost_bound: Any = 1.0
    weak_regret: Any = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.booster, OnlineBooster):
            raise TypeError(f"booster must be an OnlineBooster, got {type(self.booster).__name__}")
        if type(self.booster.loss).__call__ is not Linear.__call__:
            raise ValueError(
                "booster must have the loss losses.Linear(), since one cost gives an unbiased "
                f"estimate of no other; got {type(self.booster.loss).__name__}"
            )
        _check_contains_simplex(self.decision_set)
        self._set(
            explore=check_explore(self.explore),
            cost_bound=_checks.positive("cost_bound", self.cost_bound),
            weak_regret=_checks.non_negative("weak_regret", self.weak_regret),
        )

    @property
    def decision_set(self) -> ConvexSet:
        """The booster's set."""
        return self.booster.decision_set

    @property
    def explore_rate(self) -> jax.Array:
        """η as a number, even if it was given by name."""
        if not isinstance(self.explore, str):
            return jnp.asarray(self.explore, float)
        per_edge = 4 / self.booster.num_learners**0.5 + 2 * self.weak_regret
        return jnp.minimum(jnp.sqrt(self._size * per_edge / self.booster.gamma), 1).astype(float)

    def init(self, key: jax.Array, context: Any) -> OnlineState:
        """Returns the booster's first state. `context` is an example that gives the shape only."""
        return self.booster.init(key, context)

    def predict(self, state: OnlineState, context: Any) -> jax.Array:
        """Returns A(context), the point played in a round that does not explore."""
        return self.booster.predict(state, context)

    def act(self, state: OnlineState, key: jax.Array, context: Any) -> Decision:
        """Draws the round's action. It changes nothing, so give each call a new key."""
        _checks.key(key)
        context = _checks.context(state, context)
        return self._act(state, key, context, np.ones(self._size, bool))

    def update(
        self, state: OnlineState, context: Any, decision: Decision, cost: Any, weight: Any = 1.0
    ) -> tuple[OnlineState, BanditInfo]:
        """Learns the cost of a decision, which any earlier state may have made.

        A bad cost, decision or weight raises `ValueError`. Under `jit`, where values cannot be
        read, the round is skipped and `info.skipped` says so.
        """
        context = _checks.context(state, context)
        decision = _decision.check_decision(decision, self._shape, self._size)
        cost, weight = _checks.floats("cost", cost, ()), _checks.floats("weight", weight, ())
        state, info = self._update(state, context, decision, cost, weight)
        if _decision.any_skipped(info.skipped):
            _decision.refuse_bad_decision(self._is_valid(decision))
            self.raise_if_skipped(info.skipped, weight)
        return state, info

    def estimate_loss(self, decision: Decision, cost: Any) -> jax.Array:
        """Returns the vector passed to the booster. Its mean over the draws of `act` is fₜ."""
        decision = _decision.check_decision(decision, self._shape, self._size)
        scaled = decision.importance * _checks.floats("cost", cost, ())
        return jnp.where(_decision.played_arm(decision), scaled, 0).reshape(self._shape)

    @property
    def _shape(self) -> tuple[int, ...]:
        return jnp.shape(self.decision_set.center)

    @property
    def _size(self) -> int:
        return int(np.prod(self._shape))

    @jax.jit
    def _act(
        self, state: OnlineState, key: jax.Array, context: jax.Array, allowed: jax.Array
    ) -> Decision:
        coin_key, arm_key = jax.random.split(key)
        rate, uniform = self.explore_rate, allowed / jnp.sum(allowed, dtype=float)
        explores = jax.random.bernoulli(coin_key, rate)
        importance = explores * jnp.sum(allowed, dtype=float) / rate
        point = self.booster._predict(state, context)

        if isinstance(self.decision_set, Simplex):
            kept = jnp.sum(point * allowed)
            shares = jnp.where(kept > 0, point * allowed / jnp.where(kept > 0, kept, 1), uniform)
            arm = _decision.draw(arm_key, jnp.where(explores, uniform, shares))
            probabilities = jnp.minimum(rate * uniform + (1 - rate) * shares, 1)
        else:
            arm = jnp.where(explores, _decision.draw(arm_key, uniform), NO_ARM)
            probabilities = rate * uniform
        basis_vector = jax.nn.one_hot(arm, point.size, dtype=float).reshape(point.shape)
        action = jnp.where(arm == NO_ARM, point, basis_vector)
        return Decision(arm, probabilities, action, importance)

    @jax.jit
    def _update(
        self,
        state: OnlineState,
        context: jax.Array,
        decision: Decision,
        cost: jax.Array,
        weight: jax.Array,
    ) -> tuple[OnlineState, BanditInfo]:
        valid = self._is_valid(decision) & jnp.isfinite(cost)
        estimate = self.estimate_loss(decision, jnp.where(valid, cost, 0))
        state, skipped = self._learn(state, context, estimate, jnp.where(valid, weight, 0))
        skipped |= ~valid
        return state, BanditInfo(decision.action, jnp.where(skipped, 0, cost), skipped)

    def _learn(
        self, state: OnlineState, context: jax.Array, estimate: jax.Array, weight: jax.Array
    ) -> tuple[OnlineState, jax.Array]:
        loss = BoundedLinear(self._size * self.cost_bound / self.explore_rate)
        state, info = self.booster.replace(loss=loss)._update(state, context, estimate, weight)
        return state, info.skipped

    def _is_valid(self, decision: Decision) -> jax.Array:
        played_point = (decision.arm == NO_ARM) & (decision.importance == 0)
        return _decision.is_playable(decision) | played_point

    def _played_cost(self, decision: Decision, costs: Any) -> jax.Array:
        return _decision.played_cost(decision, costs)

    def raise_if_skipped(self, skipped: jax.Array, weight: jax.Array) -> None:
        if _decision.any_skipped(skipped):
            _decision.refuse_bad_weight(weight)
            _checks.refuse_unless(~skipped, "cost", "finite, even when multiplied by d/explore")


def check_explore(explore: Any) -> Any:
    if isinstance(explore, str):
        return _checks.one_of("explore", explore, ("theorem",))
    return _checks.fraction("explore", explore)


@jax.jit
def _basis_distances(decision_set: ConvexSet) -> jax.Array:
    center = jnp.asarray(decision_set.center)

    def distance(index: jax.Array) -> jax.Array:
        vector = jax.nn.one_hot(index, center.size, dtype=float).reshape(center.shape)
        return jnp.linalg.norm((decision_set.project(vector) - vector).ravel())

    return jax.lax.map(distance, jnp.arange(center.size))


def _check_contains_simplex(decision_set: ConvexSet) -> None:
    """A convex set contains the simplex if it contains the basis vectors."""
    if isinstance(decision_set, Simplex) or _checks.is_traced(decision_set):
        return
    with jax.ensure_compile_time_eval():
        distances = np.asarray(_basis_distances(decision_set))
    if not np.all(distances <= _ROUNDING):
        index = int(np.argmax(distances))
        raise ValueError(
            "the booster's decision_set must contain the unit simplex, because exploration plays "
            f"the basis vectors; basis vector {index} is {distances[index]:.3g} away from this "
            f"{type(decision_set).__name__}"
        )
