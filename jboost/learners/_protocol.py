"""What a weak learner is, and how N copies of one become a stack."""

import abc
import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import Struct, select
from jboost._core.types import State
from jboost._kernels import xla
from jboost.learners._mixing import Mixer
from jboost.sets import ConvexSet

# Context managers for drivers. Their values are part of the key of JAX's caches.
postponing_upkeep = jax.make_user_context(False)
_lateness = jax.make_user_context(0)


class WeakLearner(Struct, abc.ABC):
    """An online learner of linear losses. Write one copy; the booster stacks N with `vmap`.

    Annotated fields are the learner's settings, as in `jboost.Struct`.

    Example:
        >>> import jax, jboost
        >>> from jboost import learners, losses, sets
        >>> class Constant(learners.WeakLearner):
        ...     step: float = 0.01
        ...     def init(self, key, context, decision_set):
        ...         return decision_set.center
        ...     def predict(self, state, context, decision_set):
        ...         return state
        ...     def update(self, state, context, gradient, decision_set):
        ...         return decision_set.project(state - self.step * gradient)
        >>> booster = jboost.OnlineBooster(sets.Box(0.0, 2.0), losses.Squared(), Constant(), 10)
        >>> float(booster.predict(booster.init(jax.random.key(0), [0.0]), [0.0]))
        1.0
    """

    @property
    def plays_in_any_set(self) -> bool:
        """Whether a booster may hand it another set than the user's, as under a linear loss."""
        return False

    @property
    def is_smooth(self) -> bool:
        """Whether its runs are smooth, so that a booster should round off a loss's kink too."""
        return False

    def for_rare_gradients(self) -> "WeakLearner":
        """Returns the learner that should learn gradients that are rare and large, as a bandit's.

        By default it is this one. Another must have the same state, and predict alike from it.
        """
        return self

    @abc.abstractmethod
    def init(self, key: jax.Array, context: jax.Array, decision_set: ConvexSet) -> State:
        """Returns the first state, a pytree of arrays. `context` gives the shape only."""

    @abc.abstractmethod
    def predict(self, state: State, context: jax.Array, decision_set: ConvexSet) -> jax.Array:
        """Returns an action in the set, with the shape of its centre."""

    @abc.abstractmethod
    def update(
        self, state: State, context: jax.Array, gradient: jax.Array, decision_set: ConvexSet
    ) -> State:
        """Returns the state after the linear loss x ↦ gradient·x."""


@stored_as("learners.Stack")
class Stack(NamedTuple):
    """The state of N copies of a learner."""

    shared: State
    """What is the same for all copies, and so is stored once."""
    copies: State
    """Arrays whose first axis runs over the copies, in order. `shard` splits that axis."""


@stored_as("learners.CopiesLast")
class CopiesLast(NamedTuple):
    """Marks an array in `Stack.copies`, or a pytree of them, as having the copies last.

    A CPU prefers that, since it then works on many copies with each instruction.
    """

    array: State


class Feedback(NamedTuple):
    """The linear losses of B rows: in row b, copy i suffers x ↦ weights[b]·gradients[b, i]·x."""

    gradients: jax.Array
    """∇f̂(xⁱ⁻¹), shape (B, N, *action). Always finite."""
    points: jax.Array
    """xⁱ⁻¹, the mix of the copies before i, shape (B, N, *action)."""
    weights: jax.Array
    """Shape (B,). A row of weight 0 must leave the state exactly as it was."""
    actions: jax.Array
    """Wⁱ, what `predict_stack` returned for these rows, shape (B, N, *action)."""

    def only_if(self, valid: jax.Array) -> "Feedback":
        """Returns this feedback if the flag `valid` is set, and else one of weight 0."""
        gradients, points = self.gradients, self.points
        if gradients.shape[self.weights.ndim + 1 :]:  # with one number, storing costs more time
            gradients, points = xla.stored_or_zero(valid, (gradients, points))
        gradients, weights = jnp.where(valid, gradients, 0), jnp.where(valid, self.weights, 0)
        return Feedback(gradients, points, weights, self.actions)


class StackedLearner(WeakLearner):
    """A learner written for all N copies and B rows at once, as the built-in ones are.

    An ordinary round has B = 1. The `mixer` holds the booster's `decision_set`, `num_learners`,
    `gamma` and step sizes `etas`. Through `WeakLearner`'s methods it is a stack of one.
    """

    @property
    def plays_in_any_set(self) -> bool:
        return True

    @abc.abstractmethod
    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        """Returns the first state. `context` is one example, which gives the shape only."""

    @abc.abstractmethod
    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        """Returns every copy's action in the set, shape (B, N, *action), for (B, *context) rows."""

    @abc.abstractmethod
    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        """Returns the state after B rows that were all played with `stack`."""

    def start(self, stack: Stack, mixer: Mixer) -> jax.Array:
        """Returns x⁰, which may be any point of the set. By default it is the centre."""
        return mixer.decision_set.center

    def upkeep_is_due(self, stack: Stack) -> jax.Array | None:
        """Returns whether `upkeep` has work to do, or `None` for a learner that never has any."""
        return None

    def upkeep(self, stack: Stack) -> Stack:
        """Does one piece of rare and heavy work, such as renewing trees, if any is due.

        `update_stack` must end by doing what is due, unless `upkeep_is_postponed()`. Then the
        driver calls this between rounds, as a program apart, until nothing is due.
        """
        return stack

    def feature_importances(self, stack: Stack, mixer: Mixer) -> jax.Array:
        """Returns each feature's share of what has been learnt, if the learner can tell."""
        raise NotImplementedError(f"{type(self).__name__} gives no feature importances")

    def init(self, key: jax.Array, context: jax.Array, decision_set: ConvexSet) -> Stack:
        return self.init_stack(key, jnp.asarray(context, float), Mixer.alone(decision_set))

    def predict(self, state: Stack, context: jax.Array, decision_set: ConvexSet) -> jax.Array:
        contexts = jnp.asarray(context, float)[None]
        return self.predict_stack(state, contexts, Mixer.alone(decision_set))[0, 0]

    def update(
        self, state: Stack, context: jax.Array, gradient: jax.Array, decision_set: ConvexSet
    ) -> Stack:
        contexts, alone = jnp.asarray(context, float)[None], Mixer.alone(decision_set)
        actions = self.predict_stack(state, contexts, alone)
        feedback = Feedback(jnp.asarray(gradient, float)[None, None], actions, jnp.ones(1), actions)
        return self.update_stack(state, contexts, feedback, alone)


class _Copies(StackedLearner):
    """Stacks a learner that was written for one copy. It gets the paper's linear loss alone."""

    learner: WeakLearner

    @property
    def plays_in_any_set(self) -> bool:
        return self.learner.plays_in_any_set

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        init = jax.vmap(lambda key: self.learner.init(key, context, mixer.decision_set))
        return Stack(None, init(jax.random.split(key, mixer.num_learners)))

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        def predict(state: State, context: jax.Array) -> jax.Array:
            action = self.learner.predict(state, context, mixer.decision_set)
            if jnp.shape(action) != mixer.decision_set.center.shape:
                raise ValueError(
                    f"{type(self.learner).__name__}.predict must return the set's shape "
                    f"{mixer.decision_set.center.shape}, got {jnp.shape(action)}"
                )
            return action

        copies = jax.vmap(predict, (0, None), axis_size=mixer.num_learners)
        return jax.vmap(copies, (None, 0))(stack.copies, contexts)

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        def learn(copies: State, row: tuple[jax.Array, ...]) -> tuple[State, None]:
            context, gradients, weight = row
            update = jax.vmap(lambda s, g: self.learner.update(s, context, g, mixer.decision_set))
            return select(weight > 0, update(copies, weight * gradients), copies), None

        rows = contexts, feedback.gradients, feedback.weights
        return Stack(None, jax.lax.scan(learn, stack.copies, rows)[0])


def upkeep_is_postponed() -> bool:
    """Whether the driver of the round that is being traced sees to `StackedLearner.upkeep`."""
    return postponing_upkeep.value


def late_by(rows: int) -> contextlib.AbstractContextManager:
    """Tells the learners that the rows which they learn inside were played so many rows ago.

    `run`, `simulate` and the estimators do this for their `delay`. Use it round your own calls of
    `update` if targets come late. Nested delays add up, and each new total compiles again.
    """
    return _lateness(rows_late() + checks.integer("rows", rows, least=0))


def rows_late() -> int:
    """How many rows were learnt between playing the rows that are being learnt and now."""
    return _lateness.value


def as_stacked(learner: WeakLearner) -> StackedLearner:
    """Returns the learner as a booster drives it: itself, or N copies of it under `vmap`."""
    return learner if isinstance(learner, StackedLearner) else _Copies(learner)


def check_learner(learner: object) -> None:
    checks.instance("learner", learner, WeakLearner, "jboost.learners.WeakLearner")
