"""Algorithm 2 (BoBLO): boosting for bandit linear optimisation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import ArrayLike, Scalar, Setting
from jboost._core.vectors import divide
from jboost.bandit import _decision
from jboost.bandit._base import Bandit, moves_settings
from jboost.bandit._decision import NO_ARM, Decision, Played
from jboost.bandit._losses import BoundedLinear
from jboost.learners import AdaptiveTrees
from jboost.losses import Linear
from jboost.online import OnlineBooster, OnlineState
from jboost.sets import ConvexSet, Simplex

_ROUNDING = 1e-5  # how far projection may move a point that is in the set
_MEMORY = 1000.0  # rounds that explore, for the mean cost
ESTIMATES = "centred", "printed"


@stored_as("bandit.CentredState")
class CentredState(OnlineState):
    """The booster's state, and the running mean that is taken off each cost."""

    mean_cost: jax.Array = dataclasses.field(kw_only=True)
    num_costs: jax.Array = dataclasses.field(kw_only=True)


class _CentredTrees(AdaptiveTrees):
    """Trees whose `prior` is the set's centre, which is also that of a cost regression's box."""

    @property
    def plays_in_any_set(self) -> bool:
        return True


@stored_as("bandit.BanditBooster")
class BanditBooster(Bandit):
    """Boosting for linear costs fₜ·x, of which only the value at the point played is seen.

    Each round, with A the booster and d the size of an action:

        with probability η:  play a random basis vector eᵢ, and pass (d/η)·fₜ(i)·eᵢ to A
        otherwise:           play A(context), and pass the zero loss to A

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
        state = self.booster.init(key, context)
        if self.estimate == "printed":
            return state.replace(gauge=None)  # so that the booster uses the extension, as printed
        return CentredState(**vars(state), mean_cost=jnp.zeros(()), num_costs=jnp.zeros(()))

    def predict(self, state: OnlineState, context: ArrayLike) -> jax.Array:
        """Returns A(context), the point played in a round that does not explore."""
        return self.booster.predict(state, context)

    @moves_settings
    def act(self, state: OnlineState, key: jax.Array, context: ArrayLike) -> Decision:
        """Draws the round's action. It changes nothing, so give each call a new key."""
        checks.key(key)
        context = checks.context(state, context)
        return act_among(self, state, key, context, np.ones(self.decision_set.center.size, bool))

    def estimate_loss(self, decision: Decision, cost: Scalar, mean_cost: Scalar = 0.0) -> jax.Array:
        """Returns the vector passed to the booster. Its mean over the draws of `act` is fₜ.

        That holds for any `mean_cost`, which is m. With 0 it is the printed estimate.
        """
        decision = _decision.check_decision(decision, self.decision_set.center.shape)
        cost, mean = checks.floats("cost", cost, ()), checks.floats("mean_cost", mean_cost, ())
        played = _decision.played_arm(decision)
        estimate = jnp.where(played, cost - mean, 0) + mean / played.size
        return (decision.importance * estimate).reshape(decision.action.shape)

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
    """Algorithm 2's draw, kept to the basis vectors that are allowed."""
    coin_key, arm_key = jax.random.split(key)
    rate, uniform = bandit.explore_rate, _decision.uniform(allowed)
    explores = jax.random.bernoulli(coin_key, rate)
    importance = jnp.where(explores, jnp.sum(allowed, dtype=float) / rate, 0)
    point = bandit.predict(state, context)

    if isinstance(bandit.decision_set, Simplex):
        kept = jnp.where(allowed, point, 0)
        shares = jnp.where(kept.sum() > 0, divide(kept, kept.sum()), uniform)
        arm = _decision.draw(arm_key, jnp.where(explores, uniform, shares))
        probabilities = jnp.minimum(rate * uniform + (1 - rate) * shares, 1)
    else:
        arm = jnp.where(explores, _decision.draw(arm_key, uniform), NO_ARM)
        probabilities = rate * uniform
    basis_vector = jax.nn.one_hot(arm, point.size, dtype=float).reshape(point.shape)
    action = jnp.where(arm == NO_ARM, point, basis_vector)
    return Decision(arm, probabilities, action, importance)


def learn_among(
    bandit: BanditBooster, state: OnlineState, rows: Played, allowed: jax.Array | None
) -> tuple[OnlineState, jax.Array]:
    """Passes the estimated losses of B rows to the booster. Also returns the rows skipped."""
    contexts, decisions, costs, weights = rows
    booster, mean = bandit.booster, getattr(state, "mean_cost", 0.0)
    estimates = jax.vmap(bandit.estimate_loss, (0, 0, None))(decisions, costs, mean)
    if allowed is not None:
        # An arm must not look cheap or dear for being masked, so it gets the others' mean.
        usual = jnp.where(allowed, estimates, 0).sum(axis=1, keepdims=True)
        usual = divide(usual, allowed.sum(axis=1, keepdims=True, dtype=float))
        estimates = jnp.where(allowed, estimates, usual)
    if bandit.estimate == "printed":
        size = bandit.decision_set.center.size
        booster = booster.replace(
            loss=BoundedLinear(size * bandit.cost_bound / bandit.explore_rate)
        )
    else:
        booster, weights = _for_spikes(booster), jnp.where(decisions.importance > 0, weights, 0)
    state, info = booster.update_batch(state, contexts, estimates, weights)
    if isinstance(state, CentredState):
        # Rounds that explore make up about half of the mean. Their mean alone gives the least
        # variance, but a poor arm that costs little more than it is then hardly learnt from.
        shares = jnp.where(decisions.importance > 0, 1, bandit.explore_rate)
        state = _with_costs(state, costs, jnp.where((rows.weight > 0) & ~info.skipped, shares, 0))
    return state, info.skipped


def _for_spikes(booster: OnlineBooster) -> OnlineBooster:
    """Suits the default trees to estimates that are rare spikes. A state predicts alike with both.

    A learnt level would chase the spikes, and replays would fit their noise.
    """
    trees = booster.learner
    if type(trees) is not AdaptiveTrees or trees.prior is not None or trees.replays > 1:
        return booster
    settings = vars(trees) | {"prior": booster.decision_set.center, "replays": 0}
    return booster.replace(learner=_CentredTrees(**settings))


def _with_costs(state: CentredState, costs: jax.Array, shares: jax.Array) -> CentredState:
    count = state.num_costs + jnp.sum(shares)
    shift = divide(jnp.sum(shares * (costs - state.mean_cost)), count)
    return state.replace(mean_cost=state.mean_cost + shift, num_costs=jnp.minimum(count, _MEMORY))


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
