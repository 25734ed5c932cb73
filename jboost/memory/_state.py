"""What a `MemoryBooster` keeps of the rounds whose actions still have consequences."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost import today
from jboost._core.screening import ScreenedRows
from jboost._core.stored import stored_as
from jboost._core.struct import over_rows
from jboost._core.types import PyTree
from jboost._core.vectors import divide
from jboost.learners import Mixer
from jboost.memory._strides import Scores
from jboost.memory._windows import Consequences, summed_by_row
from jboost.online import OnlineState
from jboost.sets import CappedSimplex, ConvexSet, Face, Simplex


@stored_as("memory.Rounds")
class Rounds(NamedTuple):
    """Consecutive rounds whose actions still enter losses. Each field has a row for each."""

    contexts: jax.Array
    points: jax.Array  # x⁰ … x^(N−1)
    actions: jax.Array
    steps: jax.Array  # from the centre to the point that x^N stands for
    trials: jax.Array | None
    masks: jax.Array | None  # on a simplex
    is_real: jax.Array  # false before the first round
    # The rest are weighted sums over the losses so far.
    gradients: jax.Array  # at the points
    slopes: jax.Array  # at the actions
    weights: jax.Array

    @classmethod
    def uncharged(
        cls,
        contexts: jax.Array,
        points: jax.Array,
        choices: tuple[jax.Array, jax.Array, jax.Array | None],
        masks: jax.Array | None,
        is_real: jax.Array,
    ) -> Self:
        """`choices` are the actions, the steps and the trials."""
        sums = jnp.zeros_like(points), jnp.zeros_like(choices[0]), jnp.zeros(len(contexts))
        return cls(contexts, points, *choices, masks, is_real, *sums)

    @classmethod
    def before_first(cls, context: jax.Array, mixer: Mixer, scores: Scores | None) -> Self:
        """H − 1 rounds that played the centre, and will teach nothing."""
        center = mixer.decision_set.center

        def each(one: jax.Array, *counts: int) -> jax.Array:
            return jnp.broadcast_to(one, (mixer.memory - 1, *counts, *one.shape))

        trials = None if scores is None else each(center, len(scores.excesses))
        is_simplex = isinstance(mixer.decision_set, Simplex | CappedSimplex)
        masks = each(jnp.ones(center.shape, bool)) if is_simplex else None
        points, choices = each(center, mixer.num_learners), (each(center), each(0 * center), trials)
        return cls.uncharged(each(context), points, choices, masks, each(jnp.array(False)))

    def charged(self, gradients: jax.Array, slopes: jax.Array, weights: jax.Array) -> Self:
        """Adds the gradients of B losses, each of shape (H, ...). One of weight 0 may be NaN."""

        def total(windows: jax.Array) -> jax.Array:
            weighted = over_rows(lambda x, w: jnp.where(w > 0, w * x, 0), windows, weights)
            return summed_by_row(weighted)

        return self._replace(
            gradients=self.gradients + total(gradients),
            slopes=self.slopes + total(slopes),
            weights=self.weights + total(jnp.ones(slopes.shape[:2])),
        )

    def consequences(
        self, decision_set: ConvexSet, weights: jax.Array, expected: jax.Array, last: ScreenedRows
    ) -> Consequences:
        """The sums for each unit of weight. Where a mask hid a slope, it is the `expected` one."""
        gradients, slopes = (over_rows(divide, x, weights) for x in (self.gradients, self.slopes))

        def unmasked(mask: jax.Array, gradients: jax.Array, *slopes: jax.Array) -> PyTree:
            face = Face(decision_set, mask)
            return jax.vmap(face.parallel_part)(gradients), today.completed(face, *slopes)

        if self.masks is not None:
            gradients, slopes = over_rows(unmasked, self.masks, gradients, slopes, expected)
        has_target = last.weights > 0
        return Consequences(self.actions, slopes, last.targets, self.points, gradients, has_target)


@stored_as("memory.MemoryState")
class MemoryState(OnlineState):
    """All that a `MemoryBooster` has learnt. Its fields are not part of the interface."""

    _: dataclasses.KW_ONLY
    played: jax.Array  # the last H − 1 actions; with late targets they are ahead of `rounds`
    rounds: Rounds
    scores: Scores | None


def real_first(rows: PyTree, is_real: jax.Array) -> PyTree:
    """Moves the padding of a mini-batch to its end, with no sort."""
    places = jnp.arange(len(is_real), dtype=jnp.int32)
    counts = jnp.cumsum(is_real, dtype=jnp.int32)
    order = jnp.argmax(counts[None] > places[:, None], axis=1)
    order = jnp.where(places < counts[-1], order, jnp.argmin(is_real))
    return jax.tree.map(lambda leaf: leaf[order], rows)
