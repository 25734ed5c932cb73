"""Turns gradients of any scale into residuals, which have the units of an action."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._mixing import Mixer
from jboost._stored import stored_as
from jboost._vectors import divide
from jboost.learners._rows import half_width

MEMORY = 500.0  # rounds
_FLAT_CAUTION = 7.0
_PAIRS = 32  # of copies, spread along the stack, that measure the curvature


def blend(mean: jax.Array, value: jax.Array, rounds: jax.Array) -> jax.Array:
    """A running mean that starts to forget after `MEMORY` rounds."""
    return mean + (value - mean) / jnp.clip(rounds, 1, MEMORY)


@stored_as("learners.Curvature")
class Curvature(NamedTuple):
    """Neighbouring copies get the gradient of one loss at two points, which is a secant of it."""

    secant: jax.Array  # the mean
    scatter: jax.Array  # the mean distance of a round's secant from it
    secants_seen: jax.Array
    largest_gradient: jax.Array
    density: jax.Array  # the share of gradients that are not 0

    @classmethod
    def empty(cls) -> Self:
        return cls(*(jnp.zeros(()) for _ in cls._fields))

    def observe(self, gradients: jax.Array, points: jax.Array, rounds: jax.Array) -> "Curvature":
        stride = max(len(points) // _PAIRS, 1)
        gradients, points = gradients[stride - 1 :: stride], points[stride - 1 :: stride]
        largest = jnp.maximum(jnp.max(jnp.abs(gradients)), self.largest_gradient * (1 - 1e-4))
        # A coordinate with no gradient, such as an arm that was not played, says nothing.
        moves = jnp.diff(points, axis=0) * ((gradients[1:] != 0) | (gradients[:-1] != 0))
        travel = jnp.sum(moves**2)
        secant = divide(jnp.sum(jnp.diff(gradients, axis=0) * moves), travel)
        measured = (travel > 0) & jnp.isfinite(secant)
        seen = jnp.minimum(self.secants_seen + measured, MEMORY)
        secant = jnp.where(measured, secant, self.secant)
        mean = blend(self.secant, secant, seen)
        scatter = jnp.where(
            measured, blend(self.scatter, jnp.abs(secant - mean), seen), self.scatter
        )
        density = blend(
            self.density, jnp.mean(jnp.any(gradients != 0, axis=1), dtype=float), rounds
        )
        return Curvature(mean, scatter, seen, largest, density)

    def inverse(self, mixer: Mixer, caution: Any = 2.0) -> tuple[jax.Array, jax.Array]:
        """The residual per unit of gradient, and whether that is more than a first probe.

        A kinked loss has scattered secants. Steps by their mean alone would feed their own noise,
        so `caution` times the scatter is added.
        """
        # With this curvature the largest gradient would step across the whole set.
        flattest = divide(self.largest_gradient, 2 * half_width(mixer.decision_set))
        if mixer.num_learners == 1:  # there is no secant
            return divide(jnp.asarray(0.4), flattest), flattest > 0
        measured = self.secant + caution * self.scatter
        # Rare gradients, such as those of Algorithm 2, would teach too little with full caution.
        flatness = self.density * (1 - divide(self.secant, measured))
        least = flattest * (1 + _FLAT_CAUTION * flatness)
        known = self.secants_seen > 0
        curvature = jnp.where(known, jnp.maximum(measured, least), 1e3 * flattest)
        return divide(jnp.ones(()), curvature), known
