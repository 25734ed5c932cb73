"""The contextual bandit whose arms have features, and come and go."""

import dataclasses

import jax
import numpy as np

from jboost._core import checks, pytree_contexts
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import ArrayLike, PyTree, Scalar, Setting
from jboost.bandit import _decision
from jboost.bandit._base import moves_settings
from jboost.bandit._decision import NO_ARM, Decision, Played
from jboost.bandit.contextual._arms import ArmBandit, check_settings
from jboost.bandit.contextual._exploration import InverseGap, PaperScheme, check_exploration
from jboost.bandit.contextual._models import ArmModel, ContextualState
from jboost.bandit.contextual._terms import ProductTerms
from jboost.learners import WeakLearner

_GREED = 100.0  # each cost teaches about all the candidates, so few need to be tried at random
_FEWEST_PADDED = 32  # rows: scoring fewer would save less time than a call takes


@stored_as("bandit.CandidateBandit")
class CandidateBandit(ArmBandit):
    """Chooses among candidates that are described by features, and may differ in each round.

    A context has shape (candidates, features). Each row holds one candidate's features and those
    of the request, and an arm is the number of a row. One booster estimates the cost of any row, so
    a candidate that is new is judged by its features, and the state has the same size however many
    there are. The methods are those of `ContextualBandit`.

    Attributes:
        exploration: `"inverse_gap"`, `"epsilon_greedy"`, or an `Exploration`. The default is
            `InverseGap(greed=100)`.
        cost_range: The lowest and the highest cost. For rewards up to r, use (−r, 0) and negate.
            It may be roomy, since the costs' scale is taken from those that are seen.
        learner: The weak learner. It sees costs rescaled to [0, 1]. `None` gives `AdaptiveTrees`.
        num_learners: N, as for `OnlineBooster`.
        gamma: The edge γ, as for `OnlineBooster`.
        baseline: Whether to shrink the booster's estimates towards a regression on the features and
            their products in pairs, as far as the costs show to be right. Trees alone learn such
            products slowly.

    Example:
        >>> import jax, jboost
        >>> from jboost import learners
        >>> bandit = jboost.CandidateBandit(learner=learners.Ridge(), num_learners=8)
        >>> rows = [[0.5, 7.0], [0.5, 9.0], [0.5, 12.0]]
        >>> state = bandit.init(jax.random.key(0), rows)
        >>> decision = bandit.act(state, jax.random.key(1), rows[:2])
        >>> decision.probabilities.tolist()
        [0.5, 0.5]
        >>> state, info = bandit.update(state, rows[:2], decision, cost=1.0)
    """

    exploration: Setting = dataclasses.field(default_factory=lambda: InverseGap(_GREED))
    cost_range: tuple[Scalar, Scalar] = (0.0, 1.0)
    learner: WeakLearner | None = None
    num_learners: int = static(default=256)
    gamma: Scalar = 0.1
    baseline: bool = static(default=True)

    def __post_init__(self) -> None:
        settings = self.cost_range, self.learner, self.num_learners, self.gamma, self.baseline
        self._set(exploration=check_exploration(self.exploration), **check_settings(*settings))
        if isinstance(self.exploration, PaperScheme):
            raise ValueError(
                "exploration cannot be the paper's scheme, which learns a point of one fixed "
                "simplex: use ContextualBandit for a fixed list of arms"
            )

    def init(self, key: jax.Array, context: ArrayLike) -> ContextualState:
        """Returns the state before any round. `context` is an example that gives the width only."""
        rows = pytree_contexts.as_arrays("context", context, pytree_contexts.keeps_integers(self))
        count = checks.num_rows(context=rows) if pytree_contexts.is_tree(rows) else None
        self._action_shape(rows.shape if count is None else (count, 1))
        terms = ProductTerms if self.baseline else None
        state = self._model.init(
            key, jax.tree.map(lambda leaf: leaf[0], rows), terms, self.cost_range
        )
        return state.replace(context_shape=(None, *state.context_shape))

    @moves_settings
    def predict(self, state: ContextualState, context: ArrayLike) -> jax.Array:
        """Returns each candidate's estimated cost, shape (candidates,)."""
        rows = pytree_contexts.one(state, context)
        (count,) = self._action_shape(rows.shape)
        return _first(self._estimates(state, _padded(rows)), count)

    def reset_features(self, state: ContextualState, features: ArrayLike) -> ContextualState:
        """Puts some columns in doubt again, as when a retired arm's flag passes to a new arm.

        `features` is true for each such column. The baseline forgets them at once. The booster's
        learners go on, and adapt as they would to any drift.
        """
        features = checks.floats("features", features, checks.context_shape(state)[1:])
        if state.baseline is None:
            return state
        return state.replace(baseline=state.baseline.without(features != 0))

    @property
    def _model(self) -> ArmModel:
        return ArmModel.of(1, self.learner, self.num_learners, self.gamma, self.exploration)

    def _action_shape(self, context_shape: tuple[int, ...]) -> tuple[int, ...]:
        if len(context_shape) != 2 or not context_shape[0]:
            raise ValueError(
                "a context must have shape (candidates, features), with at least one candidate, "
                f"got {context_shape}"
            )
        return context_shape[:1]

    def _decide(
        self, state: ContextualState, key: jax.Array, context: jax.Array, allowed: ArrayLike
    ) -> Decision:
        count = len(context)
        if not checks.is_traced(context, allowed):
            context, allowed = _padded(context), _padded(allowed)
        return _first(self._act(state, key, context, allowed), count)

    def _needed(self, played: Played) -> Played:
        """The row played, as the only candidate, so that all counts share one compilation."""
        xp, (rows, decision) = _decision.on_host_if_possible((played.context, played.decision))
        index = _decision.played_arm(decision).argmax(axis=-1)
        row = xp.take_along_axis(rows, index[..., None, None], axis=-2)[..., 0, :]
        arm = xp.where(_decision.is_playable(decision), 0, NO_ARM).astype(rows.dtype)
        certain = xp.ones_like(arm)[..., None]
        decision = Decision(arm, certain, certain, decision.importance)
        return played._replace(context=row, decision=decision)


# NumPy pads and cuts, since JAX would compile each of these again for each count.
def _padded(rows: ArrayLike) -> ArrayLike:
    """Adds zeros, up to a count that is a power of 2. In a mask they leave those rows out."""
    if checks.is_traced(rows):
        return rows
    padded = np.zeros(
        (max(1 << (len(rows) - 1).bit_length(), _FEWEST_PADDED), *rows.shape[1:]), rows.dtype
    )
    padded[: len(rows)] = jax.device_get(rows)
    return jax.device_put(padded)


def _first(result: PyTree, count: int) -> PyTree:
    """Drops the padding from each array that has an entry for each candidate."""
    xp, result = _decision.on_host_if_possible(result)
    result = jax.tree.map(lambda leaf: leaf[:count] if leaf.ndim else leaf, result)
    return jax.device_put(result) if xp is np else result
