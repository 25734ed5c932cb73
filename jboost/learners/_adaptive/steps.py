"""How far the leaves step on the new rows of a round, and on the old ones that it replays."""

import jax
import jax.numpy as jnp

from jboost._core.types import Scalar
from jboost._core.vectors import divide
from jboost._kernels.leaves import Leaves
from jboost._kernels.splits import SplitTable
from jboost.learners._adaptive.state import Statistics
from jboost.learners._adaptive.window import PastRows
from jboost.learners._mixing import Mixer

_RATE, _PRIOR_ROWS = 14.0, 2.0  # a leaf's step is _RATE/(its rows + _PRIOR_ROWS), before limits
_DAMPING = 3.0  # keeps the first copies, which weigh most in their own mix, from overshooting
_RIDGE = 0.2  # λ when the rate's factor is 1; on a noisy stream the factor falls and λ rises
_STEADINESS = 4  # its power in the horizon, so that a loss which is a little kinked has a short one
_STILL = 3.0  # the rate's factor rises past this only under drift


def horizon(statistics: Statistics, window: int) -> jax.Array:
    """The age up to which a row's aim is believed.

    An aim is a Newton step from the action that was played, so it stays right as the model changes
    only if the loss is about quadratic and the stream is still.
    """
    drift = jnp.maximum(statistics.rate.factor / _STILL, 1)
    return jax.lax.stop_gradient(window * statistics.curvature.steadiness**_STEADINESS / drift**2)


def replay(
    old: PastRows, splits: SplitTable, leaves: Leaves, factor: jax.Array, mixer: Mixer
) -> tuple[PastRows, jax.Array, jax.Array]:
    """Returns old rows as they are after a step of dual ridge regression, slots, and residuals.

    A row is fitted once its error is λ times all that it has taught, so repeats do not overfit.
    """
    slots = splits.slots(old.contexts)
    outputs = mixer.weighted_sum(leaves.read(slots)[0])
    ridge = _RIDGE / factor
    errors = (old.aims - outputs - ridge * old.applied) / jnp.maximum(0.5 + ridge, 1)
    errors = jnp.where(old.weights > 0, errors, 0)
    return old._replace(applied=old.applied + errors), slots, errors


def step_sizes(
    leaves: Leaves,
    slots: jax.Array,
    weights: jax.Array,
    num_new: int,
    factor: jax.Array,
    max_step: Scalar,
    mixer: Mixer,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each row's step in each tree, shape (rows, N, 1), the new rows first.

    No row sees another's step, so each allows for all the weight that meets in its leaves.
    Together they then remove less than `max_step` of its residual.

    Returns:
        The steps; and for the new rows, their leaves' new totals and their share of the increase.
    """
    counts, met = leaves.crowding(slots, weights)
    weights = jnp.broadcast_to(weights[:, None, None], counts.shape)
    new = leaves.pooled(slots[:num_new], weights[:num_new])
    steps = _RATE * factor / (counts + met + _PRIOR_ROWS)
    alone, together = (jnp.mean(steps * w, axis=1, keepdims=True) for w in (weights, met))
    steps /= jnp.maximum(1 + alone / max_step, together / max_step)
    steps /= 1 + _DAMPING * mixer.etas[None, :, None] * steps * met
    return weights * steps, counts[:num_new] + new, divide(weights[:num_new], new)
