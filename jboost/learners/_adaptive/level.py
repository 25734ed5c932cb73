"""The level that all leaves add to. It takes out whatever moves the targets of all contexts alike.

Leaves would learn such a move too, but those that are rarely visited would lag far behind.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.types import Scalar
from jboost._core.vectors import divide, dot, norm, polar
from jboost.learners._secants import MEMORY

_JUMP = 16.0  # usual sizes of a residual
_SUREST = 1e3  # jumps, past which the eighth power would overflow
_ROWS = 128.0  # a longer memory lets a quantile's coverage stray
_RECENT = 32.0  # rounds
_CHANCE_CORRELATION = 2.0  # standard errors
_NORMAL = 1.5  # the mean square of normal noise over its squared mean size, about π/2
_CHANCE_TREND = 0.1  # independent residuals lean this far in about one round in twenty


class Carryover(NamedTuple):
    """The part of the last residual that is expected again."""

    last: jax.Array  # (action size,)
    usual_size: jax.Array
    covariance: jax.Array  # of a residual with the one before, both in usual sizes
    variance: jax.Array
    value: jax.Array  # (action size,)

    def observe(self, residual: jax.Array, rounds: jax.Array) -> "Carryover":
        # What it would have been with no carryover.
        residual += jnp.where(residual != 0, self.value, 0)
        usual_size = blend(self.usual_size, norm(residual), rounds)
        now, before = divide(jnp.stack([residual, self.last]), usual_size)
        covariance = blend(self.covariance, dot(now, before), rounds)
        variance = blend(self.variance, dot(now, now), rounds)
        correlation = jnp.clip(divide(covariance, variance), 0, 1)
        # A correlation no larger than chance would give is shrunk towards 0.
        chance = _CHANCE_CORRELATION * jax.lax.rsqrt(jnp.clip(rounds, 1, 2 * MEMORY))
        share = correlation**2 / (correlation + chance)
        return Carryover(residual, usual_size, covariance, variance, share * now * usual_size)


class Level(NamedTuple):
    base: jax.Array  # (action size,)
    rows: jax.Array
    recent: jax.Array  # (action size,), the mean of the recent residuals
    spread: jax.Array  # their root mean square, over a longer time
    carryover: Carryover

    @classmethod
    def at(cls, action: jax.Array) -> Self:
        zero, zeros = jnp.zeros(()), jnp.zeros(action.size)
        return cls(
            zeros + action.ravel(), zero, zeros, zero, Carryover(zeros, zero, zero, zero, zeros)
        )

    def observe(
        self,
        residual: jax.Array,
        weight: jax.Array,
        batch_size: int,
        rounds: jax.Array,
        fixed: bool,
        shares_noise: bool,
    ) -> tuple["Level", jax.Array]:
        """Returns the new level, and the part of the residual that the leaves should ignore.

        The base is a running mean, unless it is `fixed`. It moves faster in a jump or a trend.
        A round counts as one observation: the mean residual of its rows, and their total weight.
        If each row `shares_noise` with the next, their agreement is no trend and no carryover.
        """
        weighted = weight / batch_size * residual
        kept = 1 - 1 / jnp.minimum(rounds + 1, 2 * _RECENT)
        spread = norm(jnp.stack([kept**0.5 * self.spread, (1 - kept) ** 0.5 * norm(weighted)]))

        # A jump: two huge residuals in a row agree. It goes no further than the smaller one.
        (size, direction), (last_size, last_direction) = polar(weighted), polar(self.carryover.last)
        smaller = jnp.minimum(size, last_size)
        least = jnp.minimum(divide(smaller, _JUMP * self.carryover.usual_size), _SUREST)
        agreement = least**2 * jnp.maximum(dot(direction, last_direction), 0)
        jump = (agreement / (1 + agreement)) ** 2 * divide(smaller, size)

        # A trend: the recent residuals lean one way by more than chance.
        lean = jnp.minimum(_NORMAL * divide(norm(self.recent), spread) ** 2, 1)
        trend = float(not shares_noise) * jnp.maximum(lean - _CHANCE_TREND, 0)

        rows = jnp.minimum(self.rows + weight, max(_ROWS, 2 * batch_size))
        rate = jnp.maximum(divide(jnp.ones(()), rows), jnp.maximum(jump, trend) / batch_size)
        share = float(not fixed) * jnp.minimum(weight * rate, 1)
        move = share * residual
        lag = float(not fixed) * (1 - share) * divide(trend, lean) * self.recent

        recent = self.recent + ((1 - jump) * weighted - self.recent) / _RECENT
        carryover = self.carryover.observe(weighted * (1 - share), rounds)
        if shares_noise:
            carryover = carryover._replace(value=jnp.zeros_like(residual))
        return Level(self.base + move, rows, recent, spread, carryover), move + lag


def blend(mean: jax.Array, value: jax.Array, seen: jax.Array, count: Scalar = 1.0) -> jax.Array:
    """A running mean that forgets after `MEMORY`, and takes in the mean `value` of `count` more."""
    return mean + (value - mean) * jnp.minimum(count / jnp.clip(seen, 1, MEMORY), 1)
