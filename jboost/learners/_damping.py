"""Turns linear losses of any scale into residuals that a whole stack can follow without ringing.

Copy i is given the gradient at xⁱ⁻¹, so it never sees its own effect, which the booster multiplies
by ηᵢ/γ. Left to follow that gradient it runs to the edge of the set, and only a large N averages
the overshoot away. So it adds (β/2)·‖xⁱ − xⁱ⁻¹‖² to its loss. That is the smoothness term which the
paper's analysis already pays for, and it vanishes with ηᵢ.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost import _checks
from jboost._mixing import Mixer
from jboost._stored import stored_as
from jboost._vectors import divide
from jboost.learners._protocol import Feedback
from jboost.learners._rows import half_width

_MAX_ROUNDS = 2.0**20  # step sizes stop falling here, so learning never stops
_MEMORY = 1024.0
_OUTLIER = 100.0  # times the usual size, at which a round's gradients are clipped
_WARM_UP = 8.0
_PROBES = 16
# The step of a typical gradient, in half widths, where the curvature does not set a shorter one.
# A lone copy has no second point to measure a curvature by, so it is more careful.
_REACH, _LONE_REACH = 1.0, 0.4


def check_damping(damping: Any) -> Any:
    return _checks.real("damping", damping, "in [0, 1]", lambda v: (v >= 0) & (v <= 1))


@stored_as("learners.Damper")
class Damper(NamedTuple):
    """Running means of the feedback, shared by all copies.

    They are the weight, the size of a gradient's entries, the bend Δg·Δx along the mixes x⁰, x¹, …
    and the travel ‖Δx‖², with x in half widths. The last two give β as a secant.
    """

    rounds: jax.Array
    means: jax.Array  # (4,)

    @classmethod
    def empty(cls) -> Self:
        return cls(jnp.zeros(()), jnp.zeros(4))

    def residuals(
        self, feedback: Feedback, offsets: jax.Array, mixer: Mixer, damping: Any
    ) -> tuple["Damper", jax.Array, jax.Array]:
        """Learns from B rows, in which the copies played the centre plus `offsets`.

        Returns:
            The new means; gⁱ/β + damping·(xⁱ − xⁱ⁻¹) with the shape (B, N, action size) and the
            units of `offsets`; and the B weights over the usual weight.
        """
        width, live = half_width(mixer.decision_set), feedback.weight > 0
        gradients = feedback.gradients.reshape(offsets.shape)
        points = feedback.points.reshape(offsets.shape)
        points -= mixer.decision_set.center.reshape(1, 1, -1)

        size, bend, travel = _measure(gradients, points, width)
        usual = _OUTLIER * self.means[1]
        clip = jnp.where((usual > 0) & (size > usual), divide(usual, size), 1)
        values = jnp.stack([feedback.weight, clip * size, clip * bend, travel], axis=1)
        damper = self._observe(values, live)
        weight, size, bend, travel = damper.means

        warmth = jnp.clip(damper.rounds / _WARM_UP, 0.1, 1) ** 2  # until there is a bend to measure
        reach = warmth * (_LONE_REACH if mixer.num_learners == 1 else _REACH)
        stiffness = jnp.maximum(size / reach, divide(bend, travel + 1e-12))
        scale = divide(clip * width * live, stiffness)
        own_moves = mixer.etas[None, :, None] * (offsets * (1 / mixer.gamma) - points)
        residuals = scale[:, None, None] * gradients + damping * own_moves
        return damper, residuals, divide(feedback.weight, weight)

    def _observe(self, values: jax.Array, live: jax.Array) -> "Damper":
        count = jnp.sum(live, dtype=float)
        rounds = jnp.minimum(self.rounds + count, _MAX_ROUNDS)
        # Faster than 1/t, to forget the first rounds, whose gradients are the least typical.
        share = jnp.maximum(8 / jnp.maximum(rounds + 7, 8 * count), 1 / (_MEMORY + count))
        changes = jnp.where(live[:, None], values - self.means[None], 0)
        return Damper(rounds, self.means + share * jnp.sum(changes, axis=0))


def _measure(gradients: jax.Array, points: jax.Array, width: jax.Array) -> tuple[jax.Array, ...]:
    """Each row's size, bend and travel, from a few copies spaced along the stack."""
    stride = -(-gradients.shape[1] // _PROBES)
    gradients, points = gradients[:, ::stride], points[:, ::stride]
    moves = jnp.diff(points, axis=1) * divide(jnp.ones(()), width)
    return (
        jnp.sum(jnp.abs(gradients) * (1 / gradients[0].size), axis=(1, 2)),
        jnp.sum(jnp.diff(gradients, axis=1) * moves, axis=(1, 2)),
        jnp.sum(moves**2, axis=(1, 2)),
    )
