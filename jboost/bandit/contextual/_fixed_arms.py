"""The contextual bandit with a fixed number of arms."""

import jax

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import ArrayLike, Scalar, Setting
from jboost.bandit._booster import BanditBooster
from jboost.bandit.contextual._arms import ArmBandit, check_settings
from jboost.bandit.contextual._exploration import PaperScheme, check_exploration
from jboost.bandit.contextual._models import ArmModel, ContextualState, PaperModel
from jboost.bandit.contextual._terms import LinearTerms
from jboost.learners import AdaptiveTrees, WeakLearner
from jboost.losses import Linear
from jboost.online import OnlineBooster
from jboost.sets import Simplex


@stored_as("bandit.ContextualBandit")
class ContextualBandit(ArmBandit):
    """Chooses among arms, and learns from the cost of the arm played alone.

    Algorithm 1 estimates every arm's cost, on the set [0, 1]^arms under the loss
    (estimate[arm] − cost)². An exploration rule turns the estimates into probabilities.

    Attributes:
        num_arms: The arms are 0 … num_arms − 1.
        exploration: `"inverse_gap"`, `"epsilon_greedy"`, or `"paper"` for Algorithm 2. To change
            a rule's setting, pass `InverseGap`, `EpsilonGreedy` or `PaperScheme` from
            `jboost.bandit`.
        cost_range: The lowest and the highest cost. For rewards up to r, use (−r, 0) and negate.
            It may be roomy, since the costs' scale is taken from those that are seen.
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
        settings = self.cost_range, self.learner, self.num_learners, self.gamma, self.baseline
        self._set(
            num_arms=checks.integer("num_arms", self.num_arms),
            exploration=check_exploration(self.exploration),
            **check_settings(*settings),
        )

    @property
    def decision_set(self) -> Simplex:
        """The simplex, whose corners are the arms."""
        return Simplex(self.num_arms)

    def init(self, key: jax.Array, context: ArrayLike) -> ContextualState:
        """Returns the state before any round. `context` is an example that gives the shape only."""
        return self._model.init(
            key, context, LinearTerms if self.baseline else None, self.cost_range
        )

    @property
    def _model(self) -> ArmModel | PaperModel:
        size, rule = (self.num_learners, self.gamma), self.exploration
        if isinstance(rule, PaperScheme):
            learner = AdaptiveTrees() if self.learner is None else self.learner
            booster = OnlineBooster(self.decision_set, Linear(), learner, *size)
            return PaperModel(BanditBooster(booster, rule.explore, estimate=rule.estimate))
        return ArmModel.of(self.num_arms, self.learner, *size, rule)

    def _action_shape(self, context_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (self.num_arms,)
