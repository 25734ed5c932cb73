"""What `AdaptiveTrees` keeps once for all its copies."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jboost._core.stored import stored_as
from jboost._kernels.splits import SplitTable
from jboost.learners._adaptive.lateness import Lateness
from jboost.learners._adaptive.level import Level
from jboost.learners._adaptive.rate import Rate
from jboost.learners._adaptive.renewal import Renewals
from jboost.learners._adaptive.shrinkage import Parts, Shrinkage
from jboost.learners._adaptive.window import Ring, Window
from jboost.learners._secants import Curvature


class Statistics(NamedTuple):
    """The few dozen numbers that change in every round. Their order is part of the file format."""

    curvature: Curvature
    level: Level
    rate: Rate
    shrinkage: Shrinkage
    ring: Ring
    renewal: Renewals
    level_shares: jax.Array  # of the base and of the carryover, less the leaves'. 0 unless late

    @classmethod
    def empty(cls, center: jax.Array, features: int) -> Self:
        level, shrinkage = Level.at(center), Shrinkage.at(center)
        return cls(
            Curvature.empty(),
            level,
            Rate.empty(),
            shrinkage,
            Ring.empty(),
            Renewals.empty(features),
            jnp.zeros(2),
        )

    @property
    def shares(self) -> Parts:
        """How much is played of the base's distance from the mean, the carryover and the leaves."""
        share = self.shrinkage.share
        return Parts(share + self.level_shares[0], share + self.level_shares[1], share)

    def with_shares(self, shrinkage: Shrinkage, shares: jax.Array) -> "Statistics":
        return self._replace(
            shrinkage=shrinkage._replace(share=shares[2]), level_shares=shares[:2] - shares[2]
        )

    def packed(self) -> jax.Array:
        """As one vector, since each array of a state costs a kernel in every round."""
        return ravel_pytree(self)[0]


@functools.partial(jax.jit, static_argnums=(1, 2))  # so that it is traced once
def _unpacked(numbers: jax.Array, size: int, features: int) -> Statistics:
    shapes, layout = jax.tree.flatten(
        jax.eval_shape(lambda: Statistics.empty(jnp.zeros(size), features))
    )
    parts = jax.lax.split(numbers, [shape.size for shape in shapes])
    return jax.tree.unflatten(
        layout, (part.reshape(like.shape) for part, like in zip(parts, shapes, strict=True))
    )


@stored_as("learners.AdaptiveShared")
class AdaptiveShared(NamedTuple):
    numbers: jax.Array  # the packed `Statistics`
    splits: SplitTable  # small enough for every device to hold whole
    rows: jax.Array  # the window's table
    last_steps: jax.Array  # (watched copies·leaves, action size)
    seed: jax.Array
    lateness: Lateness = None  # type: ignore[assignment]  # `None` only until an old pickle is upgraded

    @property
    def statistics(self) -> Statistics:
        return _unpacked(self.numbers, self.last_steps.shape[1], self._features)

    def window(self, statistics: Statistics) -> Window:
        return Window(self.rows, statistics.ring, statistics.curvature.usual_weight, self._features)

    @property
    def _features(self) -> int:
        return self.rows.shape[1] - 3 * self.last_steps.shape[1]
