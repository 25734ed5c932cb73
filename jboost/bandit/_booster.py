"""Algorithm 2 (BoBLO): boosting for bandit linear optimisation."""

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks, pytree_contexts
from jboost._core.stored import stored_as
from jboost._core.types import ArrayLike, Scalar, Setting
from jboost._core.vectors import divide
from jboost.bandit import _decision
from jboost.bandit._base import Bandit, moves_settings
from jboost.bandit._decision import NO_ARM, Decision, Played
from jboost.bandit._estimates import ESTIMATES, Centred, Printed, estimated_loss
from jboost.learners import WeakLearner
from jboost.losses import Linear
from jboost.online import OnlineBooster, OnlineState
from jboost.sets import ConvexSet, Simplex

_ROUNDING = 1e-5  # how far projection may move a point that is in the set


@stored_as("bandit.BanditBooster")
class BanditBooster(Bandit):
    """Boosting for linear costs fₜ·x, of which only the value at the point played is seen.

    Each round, with A the booster, d the size of an action, and the paper's line numbers:

         3  observe the context
         4  draw b, which is 1 with probability η
         5  if b = 1:
         6      pick a basis vector eᵢ at random
         7      play eᵢ
         8      pass (d/η)·fₜ(i)·eᵢ to A
         9  else:
        10      play A(context), and pass the zero loss to A

    That is the algorithm as printed, and most of its error is variance. By default the rounds with
    the zero loss are left out, and the running mean m of the costs is taken off before they are
    scaled: A gets (d·(fₜ(i) − m)·eᵢ + m)/η, which has the same mean.

    On a `Simplex`, playing a point means playing an arm drawn from it. It learns from the rounds
    that explore and no others, so for a choice among arms `ContextualBandit` is far better.

    Attributes:
        booster: A, with a `Linear` loss and a set that contains every basis vector.
        explore: η in (0, 1], or `"theorem"` for the rate that balances the regret bound,
            min(1, √(4d/(γ√N) + 2d·weak_regret/γ)).
        cost_bound: G, a bound on |fₜ(i)|. Where the booster derives δ and κ, it does so from
            dG/η in every round. A larger cost raises that bound for its own round.
        weak_regret: The weak learner's regret per round, Regret(W)/T. Only `"theorem"` reads it.
        estimate: `"centred"` for the estimate with less variance, or `"printed"` for the paper's.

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
    explore: Setting = 0.1
    cost_bound: Scalar = 1.0
    weak_regret: Scalar = 0.0
    estimate: str = "centred"

    def __post_init__(self) -> None:
        if not isinstance(self.booster, OnlineBooster):
            raise TypeError(f"booster must be an OnlineBooster, got {type(self.booster).__name__}")
        if type(self.booster.loss).__call__ is not Linear.__call__:
            raise ValueError(
                "booster must have the loss losses.Linear(), since one cost gives an unbiased "
                f"estimate of no other; got {type(self.booster.loss).__name__}"
            )
        _check_contains_simplex(self.decision_set)
        checks.one_of("estimate", self.estimate, ESTIMATES)
        self._set(
            explore=check_explore(self.explore),
            cost_bound=checks.positive("cost_bound", self.cost_bound),
            weak_regret=checks.non_negative("weak_regret", self.weak_regret),
        )

    @property
    def weak_learner(self) -> WeakLearner:
        """The learner whose `Stack` is in the state. Drivers do its upkeep between rounds."""
        return self.booster.weak_learner

    @property
    def decision_set(self) -> ConvexSet:
        """The booster's set."""
        return self.booster.decision_set

    @property
    def explore_rate(self) -> jax.Array:
        """η as a number, even if it was given by name."""
        if not isinstance(self.explore, str):
            return jnp.asarray(self.explore, float)
        size = self.decision_set.center.size
        per_edge = 4 / self.booster.num_learners**0.5 + 2 * self.weak_regret
        return jnp.minimum(jnp.sqrt(size * per_edge / self.booster.gamma), 1).astype(float)

    def init(self, key: jax.Array, context: ArrayLike) -> OnlineState:
        """Returns the booster's first state. `context` is an example that gives the shape only."""
        return _estimate(self).first_state(self.booster.init(key, context))

    def predict(self, state: OnlineState, context: ArrayLike) -> jax.Array:
        """Returns A(context), the point played in a round that does not explore."""
        return self.booster.predict(state, context)

    @moves_settings
    def act(self, state: OnlineState, key: jax.Array, context: ArrayLike) -> Decision:
        """Draws the round's action. It changes nothing, so give each call a new key."""
        checks.key(key)
        context = pytree_contexts.one(state, context)
        return act_among(self, state, key, context, np.ones(self.decision_set.center.size, bool))

    def estimate_loss(self, decision: Decision, cost: Scalar, mean_cost: Scalar = 0.0) -> jax.Array:
        """Returns the vector passed to the booster. Its mean over the draws of `act` is fₜ.

        That holds for any `mean_cost`, which is m. With 0 it is the printed estimate.
        """
        decision = _decision.check_decision(decision, self.decision_set.center.shape)
        cost, mean = checks.floats("cost", cost, ()), checks.floats("mean_cost", mean_cost, ())
        return estimated_loss(decision, cost, mean)

    def _action_shape(self, context_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.decision_set.center.shape

    def _is_valid(self, decision: Decision) -> jax.Array:
        played_point = (decision.arm == NO_ARM) & (decision.importance == 0)
        return _decision.is_playable(decision) | played_point

    def _learn(self, state: OnlineState, rows: Played) -> tuple[OnlineState, jax.Array]:
        return learn_among(self, state, rows, None)


@jax.jit
def act_among(
    bandit: BanditBooster,
    state: OnlineState,
    key: jax.Array,
    context: jax.Array,
    allowed: jax.Array,
) -> Decision:
    """Lines 3 to 10 as far as the play, kept to the basis vectors that are allowed."""
    coin_key, arm_key = jax.random.split(key)
    eta, uniform = bandit.explore_rate, _decision.uniform(allowed)
    point = bandit.predict(state, context)  # 3, 10: A(context)
    shares = _as_arms(bandit.decision_set, point, allowed)

    explores = jax.random.bernoulli(coin_key, eta)  # 4: b
    chances = jnp.where(explores, uniform, shares)  # 5, 9
    arm = jnp.where(chances.any(), _decision.draw(arm_key, chances), NO_ARM)  # 6: i
    basis_vector = jax.nn.one_hot(arm, point.size, dtype=float).reshape(point.shape)
    action = jnp.where(arm == NO_ARM, point, basis_vector)  # 7, 10: xₜ

    probabilities = jnp.minimum(eta * uniform + (1 - eta) * shares, 1)
    importance = jnp.where(explores, jnp.sum(allowed, dtype=float) / eta, 0)  # d/η, or 0
    return Decision(arm, probabilities, action, importance)


def learn_among(
    bandit: BanditBooster, state: OnlineState, rows: Played, allowed: jax.Array | None
) -> tuple[OnlineState, jax.Array]:
    """Lines 8 and 10 for B rows: passes their losses to A. Also returns the rows skipped."""
    estimate = _estimate(bandit)
    booster, mean_costs = estimate.suited(bandit.booster), estimate.mean_costs(state, rows)
    losses = jax.vmap(estimated_loss)(rows.decision, rows.cost, mean_costs)
    losses = losses if allowed is None else _filled_in(losses, allowed)
    state, info = booster.update_batch(state, rows.context, losses, estimate.weights(rows))
    learnt = rows._replace(weight=jnp.where(info.skipped, 0, rows.weight))
    return estimate.observe(state, learnt), info.skipped


def _estimate(bandit: BanditBooster) -> Printed | Centred:
    if bandit.estimate == "centred":
        return Centred(bandit.explore_rate)
    return Printed(bandit.decision_set.center.size * bandit.cost_bound / bandit.explore_rate)


def _as_arms(decision_set: ConvexSet, point: jax.Array, allowed: jax.Array) -> jax.Array:
    """Each arm's chance when a point is played. Off a simplex they are 0: it is played as it is."""
    if not isinstance(decision_set, Simplex):
        return jnp.zeros(point.size)
    kept = jnp.where(allowed, point, 0)
    return jnp.where(kept.sum() > 0, divide(kept, kept.sum()), _decision.uniform(allowed))


def _filled_in(losses: jax.Array, allowed: jax.Array) -> jax.Array:
    """An arm must not look cheap or dear for being masked, so it gets the others' mean."""
    total = jnp.where(allowed, losses, 0).sum(axis=1, keepdims=True)
    usual = divide(total, allowed.sum(axis=1, keepdims=True, dtype=float))
    return jnp.where(allowed, losses, usual)


def check_explore(explore: Setting) -> Setting:
    if isinstance(explore, str):
        return checks.one_of("explore", explore, ("theorem",))
    return checks.fraction("explore", explore)


@jax.jit
def _basis_distances(decision_set: ConvexSet) -> jax.Array:
    center = jnp.asarray(decision_set.center)

    def distance(index: jax.Array) -> jax.Array:
        vector = jax.nn.one_hot(index, center.size, dtype=float).reshape(center.shape)
        return jnp.linalg.norm((decision_set.project(vector) - vector).ravel())

    return jax.lax.map(distance, jnp.arange(center.size))


def _check_contains_simplex(decision_set: ConvexSet) -> None:
    """A convex set contains the simplex if it contains the basis vectors."""
    if isinstance(decision_set, Simplex) or checks.is_traced(decision_set):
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
