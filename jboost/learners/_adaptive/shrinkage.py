"""Keeps the trees from doing worse than a constant where the features explain little."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.types import Scalar
from jboost._core.vectors import divide

_MEMORY = 8000.0  # rows; before that, evidence lasts for half of the stream's age
_SHORTEST_MEMORY = 20.0
_MOST_ROWS = 2.0**20  # past which the mean stops slowing, since float32 would freeze it
_DOUBT = 3.0  # a slope that is √_DOUBT standard errors above 0 is believed by half
_BENEFIT = 1.1  # so that a good model is not shrunk for its first mistakes


class Parts(NamedTuple):
    """The three terms of a prediction, or a number for each of them."""

    base: jax.Array
    carryover: jax.Array
    leaves: jax.Array

    def claims(self, mean: jax.Array, informed: jax.Array) -> "Parts":
        """How far each term says that B outcomes lie from the mean, where they are seen."""
        base, carryover, leaves = jnp.atleast_2d(*self)
        return Parts(*(jnp.where(informed, x, 0) for x in (base - mean[None], carryover, leaves)))

    def total(self, shares: Iterable[Scalar] = (1, 1, 1)) -> jax.Array:
        base, carryover, leaves = (share * part for share, part in zip(shares, self, strict=True))
        return base + carryover + leaves


class Trial(NamedTuple):
    """B rows, which put claims to the test."""

    outcomes: jax.Array  # (B, action size), less the mean
    informed: jax.Array  # (B, action size): false where an outcome is not seen
    weights: jax.Array  # (B,)
    rescale: jax.Array  # converts earlier weights to the unit of these
    unit: jax.Array  # any length on the scale of the actions, which keeps fourth powers finite


class Evidence(NamedTuple):
    """The sums of a regression of the outcomes y on a claim x, as they fade."""

    cross: jax.Array  # Σxy
    square: jax.Array  # Σx²
    variance: jax.Array  # of Σxy

    @property
    def share(self) -> jax.Array:
        """The slope, as far as it stands out from chance, or 1 before any evidence."""
        belief = divide(self.cross**2, self.cross**2 + _DOUBT * self.variance)
        share = jnp.clip(_BENEFIT * belief * divide(self.cross, self.square), 0, 1)
        return jnp.where(self.square > 0, share, 1)

    def observe(
        self,
        claims: jax.Array,
        share: jax.Array,
        residuals: jax.Array,
        trial: Trial,
        kept: jax.Array,
        echo: Scalar = 0.0,
    ) -> tuple["Evidence", jax.Array]:
        """Takes in (B, action size) claims, of which `share` was played, and their residuals.

        A surprise is a claim times its residual. `echo` is the sum of the earlier ones that these
        may be correlated with. Returns the new evidence, and the sum of these surprises.
        """
        claims, residuals = divide(claims, trial.unit), divide(residuals, trial.unit)
        surprises = trial.weights * jnp.sum(claims * residuals, axis=1)
        surprise, square = jnp.sum(surprises), jnp.sum(trial.weights * jnp.sum(claims**2, axis=1))
        kept *= trial.rescale
        variance = kept**2 * self.variance + jnp.sum(surprises**2) + 2 * echo * surprise
        cross = kept * self.cross + surprise + share * square
        return Evidence(cross, kept * self.square + square, jnp.maximum(variance, 0)), surprise


class Shrinkage(NamedTuple):
    """The copies play mean + share·(what the trees say − mean).

    The share is the slope of a regression of the outcomes on what the trees said before them.
    """

    mean: jax.Array  # (action size,), the best constant so far
    share: jax.Array
    evidence: Evidence
    seen: jax.Array  # the rows' weight

    @classmethod
    def at(cls, action: jax.Array) -> Self:
        zero = jnp.zeros(())
        return cls(
            jnp.zeros(action.size) + action.ravel(), zero + 1, Evidence(zero, zero, zero), zero
        )

    def observe(self, said: Parts, trial: Trial) -> "Shrinkage":
        (averaged, kept), claims = (
            self.averaged(trial),
            said.claims(self.mean, trial.informed).total(),
        )
        residuals = trial.outcomes - self.share * claims
        evidence, _ = self.evidence.observe(claims, self.share, residuals, trial, kept)
        return averaged._replace(share=evidence.share, evidence=evidence)

    def averaged(self, trial: Trial) -> tuple["Shrinkage", jax.Array]:
        """Moves the mean alone. Also returns how much of any earlier evidence is kept."""
        added = jnp.sum(trial.weights)
        seen = jnp.minimum(trial.rescale * self.seen + added, _MOST_ROWS)
        mean = self.mean + divide(jnp.sum(trial.weights[:, None] * trial.outcomes, axis=0), seen)
        kept = 1 / (1 + added / jnp.minimum(seen / 2 + _SHORTEST_MEMORY, _MEMORY))
        return self._replace(mean=mean, seen=seen), kept
