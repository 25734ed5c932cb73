"""Turns gradients of any scale into residuals, which have the units of an action."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import Scalar
from jboost._core.vectors import divide
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, half_width, to_offsets
from jboost.learners._protocol import Feedback

MEMORY = 500.0  # rows, after which a running mean starts to forget
_MOST_ROWS = 2.0**20  # the count stops here, so step sizes that fall with it never reach 0
_WEIGHT_MEMORY = 4096.0  # rows; long enough to hold several of a rare, heavily weighted class
_HEAVIEST = 300.0  # times the usual weight; one heavier row would silence all the others
_PROBES = 16  # copies, spread along the stack, that measure the curvature
_NEGLIGIBLE = 3e-3  # of the largest gradient: one below this counts as 0
_ROUNDING = 16.0  # rounding errors, within which two mixes are one point and give no secant
_FORGETTING = 1e-4  # a row, for the largest gradient
# Where no curvature limits it, the largest gradient steps across this share of the set's width:
_FIRST_STEP = 1e-3  # before any is measured, only to spread the mixes
_FLAT_STEP = 1 / 8  # under a loss that is flat, or flat between kinks
_LONE_STEP = 0.7  # with one copy, which has no second point to measure by


@stored_as("learners.Curvature")
class Curvature(NamedTuple):
    """The curvature β of the loss, measured from the gradients along the stack.

    Neighbouring copies get the gradient of one loss at two points, and that is a secant of it.
    Copy i gets gⁱ at xⁱ⁻¹, so it never sees its own effect, which the booster multiplies by ηᵢ/γ.
    Left to follow gⁱ it would run to the edge of the set. Its residual allows for that effect:

        rⁱ = −gⁱ/β − (xⁱ − xⁱ⁻¹)

    Under the squared loss this is the target less xⁱ. Keep one in a stack's shared state.

    Attributes:
        rows: How many rows it has observed, up to about a million.
    """

    rows: jax.Array
    secants: jax.Array  # how many were measured, up to `MEMORY`
    mass: jax.Array  # the recent rows' total weight
    means: jax.Array  # the weight, the share of gradients that are not 0, a secant, its scatter
    largest: jax.Array  # gradient

    @classmethod
    def empty(cls) -> Self:
        """Returns one that has observed nothing."""
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()), jnp.zeros(4), jnp.zeros(()))

    def observe(self, feedback: Feedback) -> "Curvature":
        """Learns from a round. Call it before `residuals` and `weights`."""
        stride = max(feedback.points.shape[1] // _PROBES, 1)
        gradients, points = (flat(part[:, stride - 1 :: stride], 2) for part in feedback[:2])
        # A coordinate with no gradient, such as an arm that was not played, says nothing.
        informed = gradients != 0
        moves = jnp.where(informed[:, 1:] | informed[:, :-1], jnp.diff(points, axis=1), 0)
        travel = jnp.sum(moves**2, axis=(1, 2))
        secant = divide(jnp.sum(jnp.diff(gradients, axis=1) * moves, axis=(1, 2)), travel)

        live = feedback.weights > 0
        rounding = _ROUNDING * jnp.finfo(points.dtype).eps * points[:, 1:]
        measured = live & (travel > jnp.sum(rounding**2, axis=(1, 2))) & jnp.isfinite(secant)
        secant = jnp.where(measured, secant, 0)
        count = jnp.sum(live, dtype=float)
        rows = jnp.minimum(self.rows + count, _MOST_ROWS)
        secants = self.secants + jnp.sum(measured, dtype=float)
        mean = running_mean(self.means[2], secant, measured, secants)
        is_felt = jnp.any(jnp.abs(gradients) > _NEGLIGIBLE * self.largest, axis=2)
        density = jnp.mean(is_felt, axis=1, dtype=float)
        usual = self.usual_weight
        weights = jnp.minimum(feedback.weights, jnp.where(usual > 0, _HEAVIEST * usual, jnp.inf))
        mass = self.mass / (1 + count / _WEIGHT_MEMORY) + jnp.sum(weights)
        means = [
            usual + jnp.sum(divide(weights, mass) * (weights - usual)),
            running_mean(self.means[1], density, live, rows),
            mean,
            running_mean(self.means[3], jnp.abs(secant - mean), measured, secants),
        ]
        largest = jnp.max(jnp.where(live[:, None, None], jnp.abs(gradients), 0))
        kept = 1 / (1 + _FORGETTING * count)
        largest = jnp.maximum(largest, kept * self.largest)
        return Curvature(rows, jnp.minimum(secants, MEMORY), mass, jnp.stack(means), largest)

    def residuals(
        self, feedback: Feedback, mixer: Mixer, damping: Scalar = 1.0, caution: Scalar = 2.0
    ) -> jax.Array:
        """Returns each row's rⁱ, flattened to the shape (B, N, action size).

        Args:
            feedback: The round's.
            mixer: The booster's.
            damping: From 0 to 1: how far a copy allows for its own effect.
            caution: A kinked loss has scattered secants, and steps by their mean alone would feed
                their own noise. This multiple of the scatter is added to β.
        """
        gradients, decision_set = flat(feedback.gradients, 2), mixer.decision_set
        played, before = (to_offsets(decision_set, x) for x in (feedback.actions, feedback.points))
        moves = (damping * mixer.etas)[None, :, None] * (played * (1 / mixer.gamma) - before)
        return -self._inverse(mixer, caution) * gradients - jnp.where(gradients != 0, moves, 0)

    def weights(self, feedback: Feedback) -> jax.Array:
        """Returns each row's weight over the usual weight, shape (B,)."""
        return jnp.minimum(divide(feedback.weights, self.usual_weight), _HEAVIEST)

    @property
    def usual_weight(self) -> jax.Array:
        """The weights' weighted mean. Steps saturate, so a heavy row must be near 1."""
        return self.means[0]

    @property
    def steadiness(self) -> jax.Array:
        """1 if all the secants agree, as under a quadratic loss, and less as they scatter."""
        return jnp.clip(divide(self.means[2], self.means[2] + 2 * self.means[3]), 0, 1)

    def _inverse(self, mixer: Mixer, caution: Scalar) -> jax.Array:
        # With this curvature the largest gradient would step across the whole set.
        flattest = divide(self.largest, 2 * half_width(mixer.decision_set))
        if mixer.num_learners == 1:
            return divide(jnp.asarray(_LONE_STEP), flattest)
        _, density, secant, scatter = self.means
        # Rare gradients, such as those of Algorithm 2, would teach too little with short steps.
        measured = secant + caution * density * scatter
        flatness = density * (1 - divide(secant, measured))
        curvature = jnp.maximum(
            measured, flattest * density * (1 + (1 / _FLAT_STEP - 1) * flatness)
        )
        return divide(jnp.ones(()), jnp.where(self.secants > 0, curvature, flattest / _FIRST_STEP))


def running_mean(
    mean: jax.Array, values: jax.Array, counted: jax.Array, count: jax.Array
) -> jax.Array:
    """Takes in those of B values that are `counted`. `count` includes them."""
    span = jnp.maximum(jnp.clip(count, 1, MEMORY), jnp.sum(counted, dtype=float))
    return mean + jnp.sum(jnp.where(counted, values - mean, 0)) / span


def check_damping(damping: Scalar) -> Scalar:
    return checks.real("damping", damping, "in [0, 1]", lambda v: (v >= 0) & (v <= 1))
