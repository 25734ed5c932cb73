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
from jboost.learners._protocol import Feedback
from jboost.learners._rows import half_width
from jboost.learners._scaling import divide

_MAX_ROUNDS = 2.0**20  # step sizes stop falling here, so learning never stops
_MEMORY = 1024.0
_OUTLIER = 100.0  # times the usual size, at which a round's gradients are clipped
_WARM_UP = 8.0
# The step of a typical gradient, in half widths, where the curvature does not set a shorter one.
_REACH, _LONE_REACH = 1.0, 0.4


def check_damping(damping: Any) -> Any:
    return _checks.real("damping", damping, "in [0, 1]", lambda v: (v >= 0) & (v <= 1))


class Damper(NamedTuple):
    """Running means of the feedback, shared by all copies. β is `bend / travel`."""

    rounds: jax.Array
    weight: jax.Array
    gradient: jax.Array  # absolute size of an entry
    bend: jax.Array  # (gⁱ⁺¹ − gⁱ)·(xⁱ − xⁱ⁻¹), with x in half widths
    travel: jax.Array  # ‖xⁱ − xⁱ⁻¹‖²

    @classmethod
    def empty(cls) -> Self:
        return cls(*(jnp.zeros(()) for _ in cls._fields))

    def residuals(
        self, feedback: Feedback, offsets: jax.Array, mixer: Mixer, damping: Any
    ) -> tuple["Damper", jax.Array, jax.Array]:
        """Learns from B rows, in which the copies played the centre plus `offsets`.

        Returns:
            The new means; gⁱ/β + damping·(xⁱ − xⁱ⁻¹) with the shape (B, N, action size) and the
            units of `offsets`; and the B weights over the usual weight.
        """
        width = half_width(mixer.decision_set)
        gradients = feedback.gradients.reshape(offsets.shape)
        points = feedback.points.reshape(offsets.shape)
        points -= mixer.decision_set.center.reshape(1, 1, -1)

        live = jnp.sum(feedback.weight > 0, dtype=float)
        rounds = jnp.minimum(self.rounds + live, _MAX_ROUNDS)
        # Faster than 1/t, to forget the first rounds, whose gradients are the least typical.
        rate = jnp.minimum(live * jnp.maximum(8 / (rounds + 7), 1 / _MEMORY), 1)
        weight = self.weight + rate * (
            jnp.sum(feedback.weight) / jnp.maximum(live, 1) - self.weight
        )
        weights = divide(feedback.weight, weight)
        shares = rate * (feedback.weight > 0) / jnp.maximum(live, 1)

        def blend(mean: jax.Array, values: jax.Array) -> jax.Array:
            return mean + jnp.sum(shares * (values - mean))

        sizes = jnp.sum(jnp.abs(gradients) / gradients[0].size, axis=(1, 2))
        usual = _OUTLIER * self.gradient
        clip = jnp.where((usual > 0) & (sizes > usual), divide(usual, sizes), 1)
        gradient, bend, travel = blend(self.gradient, clip * sizes), self.bend, self.travel

        alone = mixer.num_learners == 1  # then there is no second point to measure a bend by
        reach = (_LONE_REACH if alone else _REACH) * jnp.clip(rounds / _WARM_UP, 0.1, 1) ** 2
        stiffness = gradient / reach
        if not alone:
            moves = jnp.diff(points, axis=1) * divide(jnp.ones(()), width)
            bend = blend(bend, clip * jnp.sum(jnp.diff(gradients, axis=1) * moves, axis=(1, 2)))
            travel = blend(travel, jnp.sum(moves**2, axis=(1, 2)))
            stiffness = jnp.maximum(stiffness, divide(bend, travel + 1e-12))

        scale = divide(clip * width * (feedback.weight > 0), stiffness)
        own_moves = mixer.etas[None, :, None] * (offsets / mixer.gamma - points)
        residuals = scale[:, None, None] * gradients + damping * own_moves
        return Damper(rounds, weight, gradient, bend, travel), residuals, weights
