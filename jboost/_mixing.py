"""The Frank-Wolfe mixing step that the three algorithms share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks
from jboost._struct import Struct, static
from jboost.sets import ConvexSet

SCHEDULES = ("harmonic", "theorem")
_BLOCK = 32


def check_step_sizes(step_sizes: Any, num_learners: int) -> Any:
    """Returns a schedule's name, one constant, or one step size per learner."""
    if isinstance(step_sizes, str):
        return _checks.one_of("step_sizes", step_sizes, SCHEDULES)
    step_sizes = _checks.real(
        "step_sizes", step_sizes, "in [0, 1]", lambda v: (v >= 0) & (v <= 1), scalar=False
    )
    if np.shape(step_sizes) not in ((), (num_learners,)):
        raise ValueError(
            f"step_sizes must be one number or have shape ({num_learners},), one per learner, "
            f"got {np.shape(step_sizes)}"
        )
    return step_sizes


class Mixer(Struct):
    """xⁱ = (1 − ηᵢ)·xⁱ⁻¹ + ηᵢ·(μ + (Wⁱ − μ)/γ), from x⁰ = μ, the centre of the set."""

    decision_set: ConvexSet
    gamma: Any = 1.0
    step_sizes: Any = "harmonic"
    num_learners: int = static(default=1)

    @property
    def etas(self) -> jax.Array:
        """η₁ … η_N."""
        if not isinstance(self.step_sizes, str):
            return jnp.broadcast_to(jnp.asarray(self.step_sizes, float), (self.num_learners,))
        i = np.arange(1, self.num_learners + 1)
        etas = 2 / (i + 1) if self.step_sizes == "harmonic" else np.minimum(2 / i, 1)
        return jnp.asarray(etas, float)

    def step(self, previous: jax.Array, weak_action: jax.Array, eta: Any) -> jax.Array:
        """xⁱ from xⁱ⁻¹ and Wⁱ, for one point."""
        center = self.decision_set.center
        return (1 - eta) * previous + eta * (center + (weak_action - center) / self.gamma)

    def prefixes(self, weak_actions: jax.Array) -> jax.Array:
        """x⁰ … x^N, shape (N + 1, *action), from W¹ … W^N, with no loop over learners."""
        center = self.decision_set.center
        offsets = (weak_actions - center[None]).reshape(self.num_learners, -1)
        if isinstance(self.step_sizes, str):
            mixed = _weighted_means(offsets, erase_first=self.step_sizes == "theorem")
        else:
            mixed = _linear_recurrence(offsets, self.etas[:, None])
        mixed = jnp.pad(mixed / self.gamma, ((1, 0), (0, 0)))
        return center[None] + mixed.reshape(-1, *center.shape)


def _weighted_means(offsets: jax.Array, erase_first: bool) -> jax.Array:
    """The named schedules unroll to running means with weights i, or i − 1."""
    weights = np.arange(1.0, len(offsets) + 1)[:, None] - erase_first
    totals = np.maximum(np.cumsum(weights, axis=0), 1)
    means = _prefix_sum(offsets * weights.astype(offsets.dtype)) * (1 / totals).astype(offsets.dtype)
    return means.at[0].set(offsets[0]) if erase_first else means


def _linear_recurrence(offsets: jax.Array, etas: jax.Array) -> jax.Array:
    def compose(first: Any, second: Any) -> Any:
        return first[0] * second[0], first[1] * second[0] + second[1]

    return jax.lax.associative_scan(compose, (1 - etas, etas * offsets))[1]


def _prefix_sum(rows: jax.Array) -> jax.Array:
    """`cumsum` over axis 0 as blocked triangular products, which is faster on a CPU."""
    count, width = rows.shape
    size = min(count, _BLOCK)
    blocks = jnp.pad(rows.T, ((0, 0), (0, -count % size))).reshape(width, -1, size)
    ones = np.triu(np.ones((size, size), rows.dtype))
    sums = jnp.matmul(blocks, ones, precision="highest")
    if count > size:
        before = _prefix_sum(jnp.pad(sums[:, :-1, -1], ((0, 0), (1, 0))).T)
        sums += before.T[:, :, None]
    return sums.reshape(width, -1)[:, :count].T
