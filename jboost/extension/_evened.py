"""The extension for a loss whose curvature differs by orders of magnitude from row to row."""

from typing import Self

import jax
import jax.numpy as jnp

from jboost._core.struct import over_rows
from jboost._core.types import Target
from jboost.extension._extended import ExtendedLoss, RowGradients

_LONGEST_STEP = 3.0  # in units of an action: for a log rate, a count four times the expected one
_HALF_LIFE = 500.0  # rows, of the cushion. About one row in this many is cut short
_MOST_DOUBLINGS = 4  # in a round of many rows


class EvenedLoss(ExtendedLoss):
    """Divides each row's gradients by the loss's curvature at the action played, plus a cushion.

    The learners measure one curvature for all rows, and would overshoot where it is far higher.
    The divisor does not depend on the target, so each context keeps its best action.

    The result is a Newton step, which is cut short so that one wild target counts for little. Were
    that common it would bias the actions, so the cushion doubles each time, and then wears off.
    """

    def observe(
        self,
        actions: jax.Array,
        targets: Target,
        weights: jax.Array,
        contexts: jax.Array | None = None,
    ) -> Self:
        live = (weights > 0).reshape(-1, *[1] * (actions.ndim - 1))
        steps = over_rows(self.loss.gradient_at, actions, targets) / self._divisors(actions)
        cuts = jnp.sum(live & (jnp.abs(steps) > _LONGEST_STEP), axis=0, dtype=float)
        doublings = jnp.minimum(cuts, _MOST_DOUBLINGS) - jnp.sum(live, dtype=float) / _HALF_LIFE
        cushion = jnp.maximum(self._cushion * jnp.exp2(doublings), 1)
        return self.replace(gauge=self._measured._replace(cushion=cushion))

    def tamed(
        self, gradients_of: RowGradients, points: jax.Array, actions: jax.Array, targets: Target
    ) -> jax.Array:
        steps = over_rows(gradients_of, points, targets) / self._divisors(actions)[:, None]
        return jnp.clip(steps, -_LONGEST_STEP, _LONGEST_STEP)

    def _divisors(self, actions: jax.Array) -> jax.Array:
        curvatures = over_rows(self.loss.curvature_at, jax.lax.stop_gradient(actions))
        return curvatures + self._cushion[None]

    @property
    def _cushion(self) -> jax.Array:
        return jnp.asarray(self._measured.cushion)
