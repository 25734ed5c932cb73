"""Turns gradients of any scale into residuals, which have the units of an action."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost.learners._scaling import divide

MEMORY = 500.0  # rounds
_PAIRS = 32  # of neighbouring copies that measure the curvature; later ones hardly differ


def blend(mean: jax.Array, value: jax.Array, rounds: jax.Array) -> jax.Array:
    """A running mean that starts to forget after `MEMORY` rounds."""
    return mean + (value - mean) / jnp.clip(rounds, 1, MEMORY)


class Curvature(NamedTuple):
    """Neighbouring copies get the gradient of one loss at two points, which is a secant of it."""

    secant: jax.Array
    secants_seen: jax.Array
    largest_gradient: jax.Array

    @classmethod
    def empty(cls) -> Self:
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()))

    def observe(self, gradients: jax.Array, points: jax.Array) -> "Curvature":
        gradients, points = gradients[: _PAIRS + 1], points[: _PAIRS + 1]
        largest = jnp.maximum(jnp.max(jnp.abs(gradients)), self.largest_gradient * (1 - 1e-4))
        # A coordinate with no gradient, such as an arm that was not played, says nothing.
        moves = jnp.diff(points, axis=0) * ((gradients[1:] != 0) | (gradients[:-1] != 0))
        travel = jnp.sum(moves**2)
        secant = divide(jnp.sum(jnp.diff(gradients, axis=0) * moves), travel)
        measured = (travel > 0) & jnp.isfinite(secant)
        seen = jnp.minimum(self.secants_seen + measured, MEMORY)
        return Curvature(
            jnp.where(measured, blend(self.secant, secant, seen), self.secant), seen, largest
        )

    def inverse(self, width: jax.Array, alone: bool) -> tuple[jax.Array, jax.Array]:
        """The residual per unit of gradient, and whether that is more than a first probe."""
        flattest = divide(self.largest_gradient, width)  # a step then crosses the whole set
        if alone:
            return divide(jnp.asarray(0.4), flattest), flattest > 0
        known = self.secants_seen > 0
        curvature = jnp.where(known, jnp.maximum(self.secant, flattest), 1e3 * flattest)
        return divide(jnp.ones(()), curvature), known
