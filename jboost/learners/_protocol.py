"""What a weak learner is, and how N copies of one become a stack."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jboost._mixing import Mixer
from jboost._stored import stored_as
from jboost._struct import Struct, select
from jboost.sets import ConvexSet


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

    @abc.abstractmethod
    def init(self, key: jax.Array, context: jax.Array, decision_set: ConvexSet) -> Any:
        """Returns the first state, a pytree of arrays. `context` gives the shape only."""

    @abc.abstractmethod
    def predict(self, state: Any, context: jax.Array, decision_set: ConvexSet) -> jax.Array:
        """Returns an action in the set, with the shape of its centre."""

    @abc.abstractmethod
    def update(
        self, state: Any, context: jax.Array, gradient: jax.Array, decision_set: ConvexSet
    ) -> Any:
        """Returns the state after the linear loss x ↦ gradient·x."""


@stored_as("learners.Stack")
class Stack(NamedTuple):
    """The state of N copies of a learner."""

    shared: Any  # the same for all copies, so stored once
    copies: Any  # every leaf's leading axis runs over the copies, in order, but see `CopiesLast`


@stored_as("learners.CopiesLast")
class CopiesLast(NamedTuple):
    """An array whose last axis runs over the copies. A CPU vectorises along that axis alone."""

    array: Any


class Feedback(NamedTuple):
    """One round's linear losses: copy i suffers x ↦ weight·gradients[i]·(x − points[i])."""

    gradients: jax.Array  # (N, *action), always finite
    points: jax.Array  # (N, *action), the mix of the copies before i
    weight: jax.Array  # (); 0 must leave the state exactly as it was


class StackedLearner(WeakLearner):
    """A learner that acts on its whole stack at once. One copy alone is a stack of one."""

    @abc.abstractmethod
    def _init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack: ...

    @abc.abstractmethod
    def _predict_stack(self, stack: Stack, context: jax.Array, mixer: Mixer) -> jax.Array:
        """Every copy's action, shape (N, *action)."""

    @abc.abstractmethod
    def _update_stack(
        self, stack: Stack, context: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack: ...

    def _start(self, stack: Stack, mixer: Mixer) -> jax.Array:
        """x⁰, which the paper lets be any point of the set."""
        return mixer.decision_set.center

    def _update_stack_batch(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        """Learns B rows whose feedback came from one state. Override it to learn them at once."""

        def learn(stack: Stack, row: tuple[jax.Array, Feedback]) -> tuple[Stack, None]:
            return self._update_stack(stack, *row, mixer), None

        return jax.lax.scan(learn, stack, (contexts, feedback))[0]

    def init(self, key: jax.Array, context: jax.Array, decision_set: ConvexSet) -> Stack:
        return self._init_stack(key, jnp.asarray(context, float), Mixer(decision_set))

    def predict(self, state: Stack, context: jax.Array, decision_set: ConvexSet) -> jax.Array:
        return self._predict_stack(state, jnp.asarray(context, float), Mixer(decision_set))[0]

    def update(
        self, state: Stack, context: jax.Array, gradient: jax.Array, decision_set: ConvexSet
    ) -> Stack:
        gradients = jnp.asarray(gradient, float)[None]
        feedback = Feedback(gradients, decision_set.center[None], jnp.ones(()))
        alone = Mixer(decision_set, step_sizes=0.0)  # there is no mix, so no effect to allow for
        return self._update_stack(state, jnp.asarray(context, float), feedback, alone)


class Copies(StackedLearner):
    """Stacks a learner that was written for one copy."""

    learner: WeakLearner

    def _init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        keys = jax.random.split(key, mixer.num_learners)
        init = jax.vmap(lambda key: self.learner.init(key, context, mixer.decision_set))
        return Stack(None, init(keys))

    def _predict_stack(self, stack: Stack, context: jax.Array, mixer: Mixer) -> jax.Array:
        actions = jax.vmap(
            lambda state: self.learner.predict(state, context, mixer.decision_set),
            axis_size=mixer.num_learners,
        )(stack.copies)
        if actions.shape[1:] != mixer.decision_set.center.shape:
            raise ValueError(
                f"{type(self.learner).__name__}.predict must return the set's shape "
                f"{mixer.decision_set.center.shape}, got {actions.shape[1:]}"
            )
        return actions

    def _update_stack(
        self, stack: Stack, context: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        def update(state: Any, gradient: jax.Array) -> Any:
            return self.learner.update(state, context, gradient, mixer.decision_set)

        updated = jax.vmap(update)(stack.copies, feedback.weight * feedback.gradients)
        return Stack(None, select(feedback.weight > 0, updated, stack.copies))


def stacked(learner: WeakLearner) -> StackedLearner:
    return learner if isinstance(learner, StackedLearner) else Copies(learner)
