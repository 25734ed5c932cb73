"""The level that all leaves add to. It takes out whatever moves the targets of all contexts alike.

Leaves would learn such a move too, but those that are rarely visited would lag far behind.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._vectors import dot, norm
from jboost.learners._adaptive.curvature import MEMORY, blend
from jboost.learners._scaling import divide

_JUMP, _CLIP = 16.0, 8.0  # in usual sizes of a residual
_ROWS = 128.0  # a longer memory lets a quantile's coverage stray
_RECENT = 32.0  # rounds
_CHANCE_TREND = 0.1  # independent residuals lean this far in about one round in twenty


class Echo(NamedTuple):
    """The part of the last residual that is expected again."""

    last: jax.Array  # (action size,)
    usual_size: jax.Array
    covariance: jax.Array  # of a residual with the one before, both in usual sizes
    variance: jax.Array
    value: jax.Array  # (action size,)

    def observe(self, residual: jax.Array, rounds: jax.Array) -> "Echo":
        residual += self.value * (residual != 0)  # what it would have been with no echo
        usual_size = blend(self.usual_size, norm(residual), rounds)
        # Clipped, or one jump would pass for a correlation for thousands of rounds.
        now, before = jnp.clip(divide(jnp.stack([residual, self.last]), usual_size), -_CLIP, _CLIP)
        covariance = blend(self.covariance, dot(now, before), rounds)
        variance = blend(self.variance, dot(now, now), rounds)
        correlation = jnp.clip(divide(covariance, variance), 0, 1)
        # A correlation no larger than chance would give is shrunk towards 0.
        chance = 2 * jax.lax.rsqrt(jnp.clip(rounds, 1, 2 * MEMORY))
        share = correlation**2 / (correlation + chance)
        return Echo(residual, usual_size, covariance, variance, share * residual)


class Level(NamedTuple):
    base: jax.Array  # (action size,)
    rows: jax.Array
    recent: jax.Array  # (action size,), the mean of the recent residuals
    spread: jax.Array  # their root mean square, over a longer time
    echo: Echo

    @classmethod
    def at(cls, action: jax.Array) -> Self:
        zero, zeros = jnp.zeros(()), jnp.zeros(action.size)
        return cls(zeros + action.ravel(), zero, zeros, zero, Echo(zeros, zero, zero, zero, zeros))

    def observe(
        self, residual: jax.Array, weight: jax.Array, rounds: jax.Array
    ) -> tuple["Level", jax.Array]:
        """Returns the new level, and the part of the residual that the leaves should ignore."""
        unit = divide(jnp.ones(()), self.echo.usual_size)
        now, before = jnp.stack([residual, self.echo.last]) * unit

        # The base is a running mean. It moves faster if two huge residuals in a row agree,
        # or if the recent ones lean one way by more than chance.
        rows = jnp.minimum(self.rows + weight, _ROWS)
        agreement = jnp.clip(dot(now / _JUMP, before / _JUMP), 0, 1e6)
        jump = (agreement / (1 + agreement)) ** 2
        # 1.5 makes this the squared ratio to the mean absolute residual, for normal noise.
        lean = jnp.minimum(1.5 * divide(norm(self.recent), self.spread) ** 2, 1)
        trend = jnp.maximum(lean - _CHANCE_TREND, 0)
        share = jnp.maximum(divide(weight, jnp.maximum(rows, weight)), jnp.maximum(jump, trend))

        on = weight > 0
        move = on * share * residual
        lag = on * (1 - share) * divide(trend, lean) * self.recent
        recent = self.recent + ((1 - jump) * residual - self.recent) / _RECENT
        kept = 1 - 1 / jnp.minimum(rounds + 1, 2 * _RECENT)
        spread = norm(jnp.stack([kept**0.5 * self.spread, (1 - kept) ** 0.5 * norm(residual)]))
        level = Level(
            self.base + move, rows, recent, spread, self.echo.observe(residual - move, rounds)
        )
        return level, move + lag
