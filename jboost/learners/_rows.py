"""A base for learners that are written for B rows at once, and what they ask of the set."""

import abc

import jax
import jax.numpy as jnp

from jboost._mixing import Mixer
from jboost.learners._protocol import Feedback, Stack, StackedLearner
from jboost.sets import ConvexSet


class RowsLearner(StackedLearner):
    """One round is a batch of one row, so the two cannot drift apart."""

    @abc.abstractmethod
    def _offsets(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        """Every copy's action less the centre, shape (B, N, action size)."""

    @abc.abstractmethod
    def _update_stack_batch(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack: ...

    def _predict_stack(self, stack: Stack, context: jax.Array, mixer: Mixer) -> jax.Array:
        center = mixer.decision_set.center
        return center[None] + self._offsets(stack, context[None], mixer).reshape(-1, *center.shape)

    def _update_stack(
        self, stack: Stack, context: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        one_row = Feedback(*(field[None] for field in feedback))
        return self._update_stack_batch(stack, context[None], one_row, mixer)


def flat(contexts: jax.Array) -> jax.Array:
    """(B, *context) as (B, features)."""
    return contexts.reshape(len(contexts), -1)


def project_offsets(decision_set: ConvexSet, offsets: jax.Array) -> jax.Array:
    """Projects points given as (..., action size) offsets from the centre."""
    center = decision_set.center
    points = center[None] + offsets.reshape(-1, *center.shape)
    return (jax.vmap(decision_set.project)(points) - center[None]).reshape(offsets.shape)


def half_width(decision_set: ConvexSet) -> jax.Array:
    """Half the side of the cube that has the set's diameter."""
    return jnp.asarray(decision_set.diameter, float) / (2 * decision_set.center.size**0.5)
