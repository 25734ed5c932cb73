"""How far to move under nearly linear costs, when a move may have a price.

The regression of the costs points to a corner, and jumping between corners can cost more than it
gains. So several strides along it are tried in each round, each is scored by the real loss, and
the booster plays their mean under exponential weights.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.stored import stored_as
from jboost._core.vectors import divide, norm
from jboost.sets import ConvexSet

_STRIDES = 4.0 ** np.arange(-3, 2)  # times the step that Algorithm 1 takes from the centre
_PRIOR = np.r_[1 / 2, np.full(len(_STRIDES), 1 / 2 / len(_STRIDES))]  # the centre gets half
_RATE = 2.0  # a lead of one standard error multiplies a weight by e to this power
_LEAST_SHARE = 0.02  # with which a loss counts in that error, or a sure leader would shrink it to 0
_MEMORY = 8000.0  # rows


def trials(within: ConvexSet, center: jax.Array, last: jax.Array, step: jax.Array) -> jax.Array:
    """The centre, and a step of each length from the last action, all projected."""
    strides = jnp.asarray(_STRIDES, float).reshape(-1, *[1] * step.ndim)
    points = jnp.concatenate([center[None], last[None] + strides * step[None]])
    return jax.vmap(within.project)(points)


@stored_as("memory.Scores")
class Scores(NamedTuple):
    """How the trials have fared."""

    excesses: jax.Array  # their total losses, less the mean's
    error: jax.Array  # the standard error of those totals

    @classmethod
    def empty(cls) -> Self:
        return cls(jnp.zeros(len(_PRIOR)), jnp.zeros(()))

    @property
    def shares(self) -> jax.Array:
        return jax.nn.softmax(
            jnp.asarray(np.log(_PRIOR), float) - _RATE * divide(self.excesses, self.error)
        )

    def mean(self, trials: jax.Array) -> jax.Array:
        return jnp.sum(jax.vmap(jnp.multiply)(self.shares, trials), axis=0)

    def observe(self, losses: jax.Array, weights: jax.Array) -> "Scores":
        """Learns the trials' losses in B rows. A row of weight 0 changes nothing."""
        live, shares = (weights > 0) & jnp.isfinite(losses).all(axis=1), self.shares[None]
        losses = jnp.where(live[:, None], losses, 0)
        excesses = weights[:, None] * (losses - jnp.sum(shares * losses, axis=1, keepdims=True))
        kept = 1 / (1 + jnp.sum(live, dtype=float) / _MEMORY)
        scatter = jnp.sqrt(shares + _LEAST_SHARE) * excesses
        error = jnp.hypot(norm(scatter), kept * self.error)
        return Scores(kept * self.excesses + jnp.sum(excesses, axis=0), error)
