"""What the bandits that choose among arms share: masks, a cost range, and logs."""

import abc
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks, pytree_contexts
from jboost._core.stored import stored_as
from jboost._core.types import ArrayLike, PyTree, Scalar
from jboost._kernels import loop
from jboost._kernels.loop import Row
from jboost.bandit._base import Bandit, moves_settings
from jboost.bandit._decision import NO_ARM, Decision, Played, one_hot
from jboost.bandit.contextual._models import ArmModel, ContextualState, PaperModel
from jboost.bandit.contextual._units import CostUnits
from jboost.bandit.evaluation import Evaluation, evaluate, read_log, read_mask, read_rows
from jboost.learners import WeakLearner

_EVALUATED_TOGETHER = 32  # rows


@stored_as("bandit.WarmStartInfo")
class WarmStartInfo(NamedTuple):
    """What happened in each row of a log."""

    estimates: jax.Array | None
    """Every arm's estimated cost before the row was learnt. `None` under the paper's scheme."""
    skipped: jax.Array
    """Whether a bad value left the state as it was."""


class ArmBandit(Bandit):
    """A subclass declares the settings, in its own order, and gives the model."""

    if TYPE_CHECKING:
        cost_range = (0.0, 1.0)

    @moves_settings
    def predict(self, state: ContextualState, context: ArrayLike) -> jax.Array:
        """Returns each arm's estimated cost, shape (arms,). The paper's scheme has none."""
        estimates = self._estimates(state, pytree_contexts.one(state, context))
        if estimates is None:
            raise TypeError("the paper's scheme estimates no costs: use act(...).probabilities")
        return estimates

    @moves_settings
    def act(
        self, state: ContextualState, key: jax.Array, context: ArrayLike, mask: ArrayLike = None
    ) -> Decision:
        """Draws an arm. It changes nothing, so give each call a new key.

        `mask` is true for the arms allowed. One that allows none raises `ValueError`. Under `jit`
        it gives arm −1, which `update` skips.
        """
        checks.key(key)
        context = pytree_contexts.one(state, context)
        allowed = read_mask("mask", mask, self._action_shape(context.shape))
        return self._decide(state, key, context, allowed)

    @moves_settings
    def warm_start(
        self,
        state: ContextualState,
        contexts: ArrayLike,
        arms: ArrayLike,
        costs: ArrayLike,
        probabilities: ArrayLike = None,
        weights: ArrayLike = None,
    ) -> tuple[ContextualState, WarmStartInfo]:
        """Learns the rows of any policy's log, in order.

        `probabilities` are those that the arms had of being played, shape (rows,), or those of
        every arm. Only the paper's scheme needs them, to divide the costs by; a cost given its
        context and arm needs no such correction. A bad row is refused, or under `jit` skipped.
        """
        contexts, num_arms = self._read_contexts(state, contexts, arms)
        ones = np.ones(len(contexts))
        if probabilities is None and isinstance(self._model, PaperModel):
            raise TypeError("the paper's scheme divides each cost by its probability: pass them")
        log = read_log(arms, costs, ones if probabilities is None else probabilities, num_arms)
        weights = checks.floats("weights", ones if weights is None else weights, ones.shape)
        state, info = self._warm_start(state, Row(contexts, log, weights))
        self.raise_if_skipped(info.skipped, weights)
        return state, info

    @moves_settings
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
        contexts, num_arms = self._read_contexts(state, contexts, arms)
        allowed = read_mask("masks", masks, (len(contexts), num_arms))
        policy, estimates = self._policy(state, contexts, allowed)
        return evaluate(
            policy, arms, costs, probabilities, estimates=estimates, confidence=confidence
        )

    @property
    @abc.abstractmethod
    def _model(self) -> ArmModel | PaperModel: ...

    @property
    def weak_learner(self) -> WeakLearner:
        """The learner whose `Stack` is in the state. Drivers do its upkeep between rounds."""
        model = self._model
        return (model.bandit if isinstance(model, PaperModel) else model.booster).weak_learner

    def _read_contexts(
        self, state: ContextualState, contexts: ArrayLike, arms: ArrayLike
    ) -> tuple[jax.Array, int]:
        """A log's contexts, and the number of arms in each."""
        rows = checks.num_rows(arms=checks.floats("arms", arms))
        if state.context_form is not None:
            contexts = pytree_contexts.read("contexts", state, contexts, (rows,))
        contexts = read_rows("contexts", contexts, rows, checks.context_shape(state))
        return contexts, self._action_shape(contexts.shape[1:])[0]

    def _decide(
        self, state: ContextualState, key: jax.Array, context: jax.Array, allowed: ArrayLike
    ) -> Decision:
        return self._act(state, key, context, allowed)

    @jax.jit
    def _act(
        self, state: ContextualState, key: jax.Array, context: jax.Array, allowed: jax.Array
    ) -> Decision:
        possible = jnp.any(allowed)
        arm, *others = self._model.act(state, key, context, allowed | ~possible)
        others = [jnp.where(possible, field, 0) for field in others]
        return Decision(jnp.where(possible, arm, NO_ARM), *others)

    @jax.jit
    def _estimates(self, state: ContextualState, context: jax.Array) -> jax.Array | None:
        estimates = self._model.estimates(state, context)
        return None if estimates is None else self._units(state).as_given(estimates)

    def _units(self, state: ContextualState) -> CostUnits:
        return CostUnits(*self.cost_range) if state.units is None else state.units

    @property
    def _cost_requirement(self) -> str:
        return "finite and in cost_range [{}, {}]".format(*self.cost_range)

    def _is_cost(self, cost: jax.Array) -> jax.Array:
        return (cost >= self.cost_range[0]) & (cost <= self.cost_range[1])

    def _learn(self, state: ContextualState, rows: Played) -> tuple[ContextualState, jax.Array]:
        model = self._model
        if state.units is not None:
            units = state.units.observe(rows.cost, rows.weight > 0, self.cost_range)
            state = model.in_units(state, state.units.change_to(units)).replace(units=units)
        return model.learn(state, rows._replace(cost=self._units(state).of(rows.cost)))

    @jax.jit
    def _warm_start(
        self, state: ContextualState, rows: Row
    ) -> tuple[ContextualState, WarmStartInfo]:
        def learn(state: ContextualState, row: Row) -> tuple[ContextualState, WarmStartInfo]:
            arm, cost, probability, _ = row.target
            action = one_hot(arm, self._action_shape(row.context.shape)[0]).astype(float)
            # Only the played arm's probability is known, and 0 would mark the others as masked.
            decision = Decision(arm, jnp.full_like(action, probability), action, 1 / probability)
            learnt, info = self.update(state, row.context, decision, cost, row.weight)
            return learnt, WarmStartInfo(self._estimates(state, row.context), info.skipped)

        return loop.scan_rows(learn, state, rows)

    @jax.jit
    def _policy(self, state: ContextualState, contexts: jax.Array, allowed: jax.Array) -> PyTree:
        def one(row: tuple[jax.Array, jax.Array]) -> PyTree:
            decision = self._act(state, jax.random.key(0), *row)  # the draw itself is not used
            return decision.probabilities, self._estimates(state, row[0])

        return loop.map_rows(jax.vmap(one), (contexts, allowed), _EVALUATED_TOGETHER)


def check_settings(
    cost_range: ArrayLike, learner: object, num_learners: int, gamma: Scalar, baseline: object
) -> dict[str, PyTree]:
    """Returns the settings that need tidying, by name."""
    if learner is not None:
        checks.instance("learner", learner, WeakLearner, "jboost.learners.WeakLearner")
    if not isinstance(baseline, bool):
        raise TypeError(f"baseline must be True or False, got {baseline!r}")
    return {
        "cost_range": _check_range(cost_range),
        "num_learners": checks.integer("num_learners", num_learners),
        "gamma": checks.fraction("gamma", gamma),
    }


def _check_range(cost_range: ArrayLike) -> tuple[Scalar, Scalar]:
    bounds = checks.real("cost_range", cost_range, scalar=False)
    if jnp.shape(bounds) != (2,):
        raise ValueError(f"cost_range must be a pair (lowest, highest), got {cost_range!r}")
    if checks.is_traced(bounds):
        return bounds[0], bounds[1]
    if bounds[0] >= bounds[1]:
        raise ValueError(f"cost_range must have its lowest below its highest, got {cost_range!r}")
    return float(bounds[0]), float(bounds[1])
