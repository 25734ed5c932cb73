"""The contextual bandit with a fixed number of arms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks, _loop
from jboost._loop import Row
from jboost._stored import stored_as
from jboost._struct import static
from jboost._types import ArrayLike, PyTree, Scalar, Setting
from jboost.bandit import _log
from jboost.bandit._base import Bandit
from jboost.bandit._baseline import Baseline
from jboost.bandit._booster import BanditBooster
from jboost.bandit._decision import NO_ARM, Decision, Played
from jboost.bandit._evaluation import Evaluation, evaluate
from jboost.bandit._exploration import PaperScheme, check_exploration
from jboost.bandit._losses import PlayedSquared
from jboost.bandit._models import ContextualState, CostModel, PaperModel
from jboost.learners import AdaptiveTrees, WeakLearner
from jboost.losses import Linear
from jboost.online import OnlineBooster
from jboost.sets import Box, Simplex


@stored_as("bandit.WarmStartInfo")
class WarmStartInfo(NamedTuple):
    """What happened in each row of a log."""

    estimates: jax.Array | None
    """Every arm's estimated cost before the row was learnt. `None` under the paper's scheme."""
    skipped: jax.Array
    """Whether a bad value left the state as it was."""


@stored_as("bandit.ContextualBandit")
class ContextualBandit(Bandit):
    """Chooses among arms, and learns from the cost of the arm played alone.

    Algorithm 1 estimates every arm's cost, on the set [0, 1]^arms under the loss
    (estimate[arm] − cost)². An exploration rule turns the estimates into probabilities.

    Attributes:
        num_arms: The arms are 0 … num_arms − 1.
        exploration: `"inverse_gap"`, `"epsilon_greedy"`, or `"paper"` for Algorithm 2. To change
            a rule's setting, pass `InverseGap`, `EpsilonGreedy` or `PaperScheme` from
            `jboost.bandit`.
        cost_range: The lowest and the highest cost. For rewards up to r, use (−r, 0) and negate.
        learner: The weak learner. It sees costs rescaled to [0, 1]. `None` gives `AdaptiveTrees`
            that expect the lowest cost of an arm until they have tried it in similar contexts.
        num_learners: N, as for `OnlineBooster`.
        gamma: The edge γ, as for `OnlineBooster`.
        baseline: Whether to shrink the booster's estimates towards a linear model and the arms'
            means, as far as the costs show to be right. Without it, noisy costs are overfitted.

    Example:
        >>> import jax, jboost
        >>> from jboost import learners
        >>> bandit = jboost.ContextualBandit(num_arms=3, learner=learners.Ridge(), num_learners=8)
        >>> state = bandit.init(jax.random.key(0), [0.0, 0.0])
        >>> decision = bandit.act(state, jax.random.key(1), [0.5, 7.0], mask=[False, False, True])
        >>> int(decision.arm), decision.probabilities.tolist()
        (2, [0.0, 0.0, 1.0])
        >>> state, info = bandit.update(state, [0.5, 7.0], decision, cost=1.0)
    """

    num_arms: int = static()
    exploration: Setting = "inverse_gap"
    cost_range: tuple[Scalar, Scalar] = (0.0, 1.0)
    learner: WeakLearner | None = None
    num_learners: int = static(default=256)
    gamma: Scalar = 0.1
    baseline: bool = static(default=True)

    def __post_init__(self) -> None:
        if self.learner is not None:
            _checks.instance("learner", self.learner, WeakLearner, "jboost.learners.WeakLearner")
        if not isinstance(self.baseline, bool):
            raise TypeError(f"baseline must be True or False, got {self.baseline!r}")
        self._set(
            num_arms=_checks.integer("num_arms", self.num_arms),
            exploration=check_exploration(self.exploration),
            cost_range=_check_range(self.cost_range),
            num_learners=_checks.integer("num_learners", self.num_learners),
            gamma=_checks.fraction("gamma", self.gamma),
        )

    @property
    def decision_set(self) -> Simplex:
        """The simplex, whose corners are the arms."""
        return Simplex(self.num_arms)

    def init(self, key: jax.Array, context: ArrayLike) -> ContextualState:
        """Returns the state before any round. `context` is an example that gives the shape only."""
        model = self._model
        booster, baseline = model.booster.init(key, context), None
        if self.baseline and isinstance(model, CostModel):
            baseline = Baseline.empty(self.num_arms, int(np.prod(booster.context_shape)))
        return ContextualState(booster, baseline, jnp.zeros(()), booster.context_shape)

    def predict(self, state: ContextualState, context: ArrayLike) -> jax.Array:
        """Returns each arm's estimated cost, shape (arms,). The paper's scheme has none."""
        estimates = self._estimates(state, _checks.context(state, context))
        if estimates is None:
            raise TypeError("the paper's scheme estimates no costs: use act(...).probabilities")
        return estimates

    def act(
        self, state: ContextualState, key: jax.Array, context: ArrayLike, mask: ArrayLike = None
    ) -> Decision:
        """Draws an arm. It changes nothing, so give each call a new key.

        `mask` is true for the arms allowed. One that allows none raises `ValueError`. Under `jit`
        it gives arm −1, which `update` skips.
        """
        _checks.key(key)
        context = _checks.context(state, context)
        allowed = None if mask is None else _log.read_mask("mask", mask, (self.num_arms,))
        return self._act(state, key, context, allowed)

    def warm_start(
        self,
        state: ContextualState,
        contexts: ArrayLike,
        arms: ArrayLike,
        costs: ArrayLike,
        probabilities: ArrayLike,
        weights: ArrayLike = None,
    ) -> tuple[ContextualState, WarmStartInfo]:
        """Learns the rows of any policy's log, in order.

        `probabilities` are those that the arms had of being played, shape (rows,), or those of
        every arm. The paper's scheme divides costs by them; a cost given its context and arm
        needs no such correction. A bad row is refused, or under `jit` skipped, as in `update`.
        """
        log = _log.read_log(arms, costs, probabilities, self.num_arms)
        rows = len(log.arms)
        contexts = _log.read_rows("contexts", contexts, rows, _checks.context_shape(state))
        weights = jnp.ones(rows) if weights is None else _checks.floats("weights", weights, (rows,))
        state, info = self._warm_start(state, contexts, log, weights)
        self.raise_if_skipped(info.skipped, weights)
        return state, info

    def evaluate(
        self,
        state: ContextualState,
        contexts: ArrayLike,
        arms: ArrayLike,
        costs: ArrayLike,
        probabilities: ArrayLike,
        *,
        masks: ArrayLike = None,
        confidence: Scalar = 0.95,
    ) -> Evaluation:
        """`jboost.bandit.evaluate` of this state's policy, on a log that it has not learnt."""
        rows = _checks.num_rows(arms=_checks.floats("arms", arms))
        contexts = _log.read_rows("contexts", contexts, rows, _checks.context_shape(state))
        allowed = _log.read_mask("masks", masks, (rows, self.num_arms))
        policy, estimates = self._policy(state, contexts, allowed)
        return evaluate(
            policy, arms, costs, probabilities, estimates=estimates, confidence=confidence
        )

    @property
    def _model(self) -> CostModel | PaperModel:
        size = self.num_learners, self.gamma
        if isinstance(self.exploration, PaperScheme):
            learner = AdaptiveTrees() if self.learner is None else self.learner
            booster = OnlineBooster(self.decision_set, Linear(), learner, *size)
            return PaperModel(BanditBooster(booster, self.exploration.explore))
        learner = AdaptiveTrees(max_step=0.5, prior=0.0) if self.learner is None else self.learner
        costs = Box(np.zeros(self.num_arms), 1.0)
        return CostModel(OnlineBooster(costs, PlayedSquared(), learner, *size), self.exploration)

    @jax.jit
    def _estimates(self, state: ContextualState, context: jax.Array) -> jax.Array | None:
        lowest, highest = self.cost_range
        estimates = self._model.estimates(state, context)
        return None if estimates is None else lowest + (highest - lowest) * estimates

    @jax.jit
    def _act(
        self, state: ContextualState, key: jax.Array, context: jax.Array, allowed: jax.Array | None
    ) -> Decision:
        allowed = jnp.ones(self.num_arms, bool) if allowed is None else allowed
        possible = jnp.any(allowed)
        decision = self._model.act(state, key, context, allowed | ~possible)
        arm = jnp.where(possible, decision.arm, NO_ARM)
        return Decision(arm, *(possible * field for field in decision[1:]))

    @property
    def _cost_requirement(self) -> str:
        return "finite and in cost_range [{}, {}]".format(*self.cost_range)

    def _is_cost(self, cost: jax.Array) -> jax.Array:
        return (cost >= self.cost_range[0]) & (cost <= self.cost_range[1])

    def _learn(self, state: ContextualState, played: Played) -> tuple[ContextualState, jax.Array]:
        lowest, highest = self.cost_range
        unit_cost = jnp.clip((played.cost - lowest) / (highest - lowest), 0, 1)
        return self._model.learn(state, played._replace(cost=unit_cost))

    @jax.jit
    def _warm_start(
        self, state: ContextualState, contexts: jax.Array, log: _log.Log, weights: jax.Array
    ) -> tuple[ContextualState, WarmStartInfo]:
        def learn(state: ContextualState, row: Row) -> tuple[ContextualState, WarmStartInfo]:
            context, (arm, cost, probability, _), weight = row[:3]
            action = (jnp.arange(self.num_arms) == arm).astype(float)
            # Only the played arm's probability is known, and 0 would mark the others as masked.
            decision = Decision(arm, jnp.full(self.num_arms, probability), action, 1 / probability)
            learnt, info = self._update(state, Played(context, decision, cost, weight))
            return learnt, WarmStartInfo(self._estimates(state, context), info.skipped)

        return _loop.scan_rows(learn, state, Row(contexts, log, weights))

    @jax.jit
    def _policy(self, state: ContextualState, contexts: jax.Array, allowed: jax.Array) -> PyTree:
        def one(row: tuple[jax.Array, jax.Array]) -> PyTree:
            decision = self._act(state, jax.random.key(0), *row)  # the draw itself is not used
            return decision.probabilities, self._estimates(state, row[0])

        return jax.lax.map(one, (contexts, allowed))


def _check_range(cost_range: ArrayLike) -> tuple[Scalar, Scalar]:
    bounds = _checks.real("cost_range", cost_range, scalar=False)
    if jnp.shape(bounds) != (2,):
        raise ValueError(f"cost_range must be a pair (lowest, highest), got {cost_range!r}")
    if _checks.is_traced(bounds):
        return bounds[0], bounds[1]
    if bounds[0] >= bounds[1]:
        raise ValueError(f"cost_range must have its lowest below its highest, got {cost_range!r}")
    return float(bounds[0]), float(bounds[1])
