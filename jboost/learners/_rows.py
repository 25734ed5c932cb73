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


def apply(coefficients: jax.Array, features: jax.Array) -> jax.Array:
    """N linear maps (N, action size, features) on B rows: shape (B, N, action size)."""
    matrix = coefficients.reshape(-1, features.shape[1])
    # In this order XLA does not transpose the large operand.
    outputs = jnp.matmul(matrix, features.T, precision="highest")
    return outputs.T.reshape(len(features), *coefficients.shape[:2])


def correlate(errors: jax.Array, features: jax.Array) -> jax.Array:
    """The transpose of `apply`: the sum over rows of errors × features."""
    if len(features) == 1:  # a plain product fuses with its neighbours
        return errors[0, :, :, None] * features[None]
    return jnp.einsum("bna,bf->naf", errors, features, precision="highest")


def project_offsets(decision_set: ConvexSet, offsets: jax.Array) -> jax.Array:
    """Projects points given as (..., action size) offsets from the centre."""
    center = decision_set.center
    points = center[None] + offsets.reshape(-1, *center.shape)
    return (jax.vmap(decision_set.project)(points) - center[None]).reshape(offsets.shape)


def half_width(decision_set: ConvexSet) -> jax.Array:
    """Half the side of the cube that has the set's diameter."""
    return jnp.asarray(decision_set.diameter, float) / (2 * decision_set.center.size**0.5)
