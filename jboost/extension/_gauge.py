"""Running measurements of a loss, for the defaults that cannot be derived from one round."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as
from jboost._core.types import Scalar
from jboost._core.vectors import divide, greatest, norm, polar
from jboost.extension import _kinks
from jboost.extension._costs import CostModel
from jboost.losses import Loss
from jboost.sets import ConvexSet

# Across the set the gradient turns by 0 for a linear loss, and by 1 for one with a minimum inside.
# A loss counts as nearly linear below the first figure and until the second, so as not to flicker.
_STARTS, _STOPS = 0.2, 0.3
_PROBE = 0.55  # diameters from the centre: just past the edge, to see a kink that lies on it
_MEMORY = 2000.0  # rows
_OUTLIER = 30.0  # times the usual size, beyond which a row does not move the means further
_HEADROOM = 2.0  # times the steepest gradient that a constant action has met
_LEAP = 4.0  # the most that one round can raise that gradient by
_FIRST_STEP = 0.05  # diameters, for that gradient, under a steep loss
_OVERFLOW = 1e30  # stands for a gradient that is not finite


class LossReading(NamedTuple):
    """What one row shows. Gradients are taken within the set's plane."""

    size: jax.Array  # the length of the gradient at the action
    bend: jax.Array  # the change in the gradient over one diameter
    turn: jax.Array  # the same, as a share of the gradient
    surge: jax.Array  # how much more it changes on one side of the centre; 0 for a quadratic
    steepness: jax.Array  # the length of the gradient at the mean of the past actions


@stored_as("extension.Gauge")
class Gauge(NamedTuple):
    """What a booster has measured of its loss and its set. It is part of the booster's state.

    Its fields are not part of the interface.
    """

    rows: jax.Array
    size: jax.Array  # these four are the means of the readings
    bend: jax.Array
    turn: jax.Array
    surge: jax.Array
    steepest: jax.Array  # the largest recent steepness
    mean_offset: jax.Array  # of the actions from the centre
    is_nearly_linear: jax.Array
    plane: jax.Array | None  # from `ConvexSet.find_plane`
    costs: CostModel | None = None  # without one, a regression has no base and one scale for all
    kink_widths: jax.Array | None = None  # without them, a kink stays narrow
    cushion: jax.Array | None = None  # `EvenedLoss`'s. Without one, that is not used

    @classmethod
    def of_kink(cls, loss: Loss, decision_set: ConvexSet) -> Self | None:
        """Returns one that finds how widely to round off the loss's kink, if it has one."""
        if not _kinks.has_kink(loss):
            return None
        zero, widths = jnp.zeros(()), _kinks.first_widths(decision_set)
        unread = zero, zero, zero, zero, zero, zero, 0 * widths, jnp.array(False), None
        return cls(*unread, kink_widths=widths)

    @classmethod
    def empty(cls, loss: Loss, decision_set: ConvexSet, num_features: int = 0) -> Self | None:
        """Returns one that has seen no row, or `None` if the loss needs none.

        With `num_features`, a regression of the costs gets a linear base in so many features.
        """
        if not (loss.may_be_nearly_linear or loss.may_be_steep):
            return None
        zero, offset = jnp.zeros(()), jnp.zeros(jnp.shape(decision_set.center))
        plane = decision_set.find_plane()
        has_base = num_features and loss.may_be_nearly_linear
        costs = CostModel.empty(num_features, offset.size) if has_base else None
        cushion = None if loss.curvature_at is None else jnp.ones_like(offset)
        unread = zero, zero, zero, zero, zero, zero, offset, jnp.array(False)
        return cls(*unread, plane, costs, cushion=cushion)


def read(
    gauge: Gauge,
    slope: Callable[[jax.Array], jax.Array],
    action: jax.Array,
    center: jax.Array,
    diameter: Scalar,
) -> LossReading:
    """Reads one row from its gradients alone, since the set may be costly to call."""
    played, central = slope(action), slope(center)
    reach = _PROBE * diameter * polar(central)[1]
    ahead, behind = slope(center + reach), slope(center - reach)
    change, total = norm(ahead - behind), norm(ahead) + norm(behind)
    is_sound = jnp.isfinite(total) & (total > 0)
    # The action may have met a curve that the probes did not cross.
    travel = jnp.maximum(norm(action - center) / diameter, 0.1)
    bend = jnp.maximum(jnp.where(is_sound, change, 0), norm(played - central) / travel)
    turn = jnp.where(is_sound, divide(change, total), 1)
    surge = jnp.fmin(jnp.abs(norm(ahead - central) - norm(central - behind)), _OVERFLOW)
    return LossReading(norm(played), bend, turn, surge, norm(slope(center + gauge.mean_offset)))


def observe(gauge: Gauge, readings: LossReading, offsets: jax.Array, live: jax.Array) -> Gauge:
    """Takes in those of B rows that are `live`. `offsets` are their actions less the centre."""
    live &= (readings.size + readings.bend > 0) & jnp.isfinite(readings.size)
    count = jnp.sum(live, dtype=float)
    rows = jnp.minimum(gauge.rows + count, _MEMORY)
    share = 1 / jnp.maximum(jnp.maximum(rows, count), 1)

    def blend(mean: jax.Array, values: jax.Array, usual: Scalar = 0.0) -> jax.Array:
        values = jnp.where(usual > 0, jnp.minimum(values, _OUTLIER * usual), values)
        counted = live.reshape(-1, *[1] * mean.ndim) & jnp.isfinite(values)
        return mean + share * jnp.sum(jnp.where(counted, values - mean[None], 0), axis=0)

    turn = blend(gauge.turn, readings.turn)
    steepest = greatest(jnp.where(live & jnp.isfinite(readings.steepness), readings.steepness, 0))
    size = greatest(jnp.where(live, readings.size, 0))

    def believed(old: jax.Array, new: jax.Array) -> jax.Array:
        """Only the second row can show that the first was wild."""
        return jnp.where((gauge.rows == 1) & (new > 0), jnp.minimum(old, _OUTLIER * new), old)

    size, old = believed(gauge.size, size), believed(gauge.steepest, steepest)
    steepest = jnp.minimum(steepest, jnp.where(old > 0, _LEAP * old, jnp.inf))
    return Gauge(
        rows,
        blend(size, readings.size, size),
        blend(gauge.bend, readings.bend, gauge.size + gauge.bend),
        turn,
        blend(gauge.surge, readings.surge),
        jnp.maximum(steepest, (1 - share * count) * old),
        blend(gauge.mean_offset, offsets),
        (turn < jnp.where(gauge.is_nearly_linear, _STOPS, _STARTS)) & (rows > 0),
        gauge.plane,
        gauge.costs,
        gauge.kink_widths,
        gauge.cushion,
    )


def limited(gauge: Gauge, gradient: jax.Array, point: jax.Array, center: jax.Array) -> jax.Array:
    """Shortens a gradient that is far steeper than any that a constant action would have met.

    Only a mix that has overshot up a steep slope has one. Passed on whole, it would pass for the
    loss's usual scale, and the learners would all but stop.
    """
    limit, (size, direction) = _HEADROOM * gauge.steepest, polar(gradient)
    uphill = jnp.where(jnp.isfinite(size), direction, polar(point - center - gauge.mean_offset)[1])
    return jnp.where((size <= limit) | (limit == 0), gradient, limit * uphill)


def early_curvature(gauge: Gauge, diameter: Scalar) -> jax.Array:
    """A curvature to add in the first rounds, which fades as one over their number.

    The learners measure the curvature where the mixes are. At the foot of a steep slope that is
    tiny, and their first steps would cross the whole set.
    """
    bend = jnp.clip(gauge.surge - _HEADROOM * gauge.steepest, 0, gauge.steepest / _FIRST_STEP)
    return jnp.where(gauge.rows < _MEMORY, bend / (diameter * jnp.maximum(gauge.rows, 1)), 0)
