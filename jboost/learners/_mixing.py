"""The Frank-Wolfe mixing step that the three algorithms share."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks, pytree_contexts
from jboost._core.stored import stored_as
from jboost._core.struct import Struct, static
from jboost._core.types import PyTree, Scalar, Setting
from jboost._kernels.sums import sums_before
from jboost.sets import ConvexSet

SCHEDULES = ("harmonic", "theorem")


def check_step_sizes(step_sizes: Setting, num_learners: int) -> Setting:
    """Returns a schedule's name, one constant, or one step size per learner."""
    if isinstance(step_sizes, str):
        return checks.one_of("step_sizes", step_sizes, SCHEDULES)
    step_sizes = checks.real(
        "step_sizes", step_sizes, "in [0, 1]", lambda v: (v >= 0) & (v <= 1), scalar=False
    )
    if np.shape(step_sizes) not in ((), (num_learners,)):
        raise ValueError(
            f"step_sizes must be one number or have shape ({num_learners},), one per learner, "
            f"got {np.shape(step_sizes)}"
        )
    return step_sizes


@stored_as("learners.Mixer")
class Mixer(Struct):
    """xⁱ = (1 − ηᵢ)·xⁱ⁻¹ + ηᵢ·(μ + (Wⁱ − μ)/γ), where μ is the centre of the set.

    A `StackedLearner` reads the booster's settings from it.

    Attributes:
        decision_set: The set K.
        gamma: The edge γ.
        step_sizes: As the booster was given them. `etas` has them as numbers.
        num_learners: N.
        context_form: What `as_given` needs, if the contexts are pytrees or hold integers.
        memory: How many losses each gradient sums. Above 1, neighbouring rows share their noise.
    """

    decision_set: ConvexSet
    gamma: Scalar = 1.0
    step_sizes: Setting = "harmonic"
    num_learners: int = static(default=1)
    context_form: PyTree = None
    memory: int = static(default=1)

    @classmethod
    def alone(cls, decision_set: ConvexSet) -> Self:
        """For one copy outside a booster, which has no effect on a mix to allow for."""
        return cls(decision_set, step_sizes=0.0)

    @property
    def etas(self) -> jax.Array:
        """η₁ … η_N."""
        if not isinstance(self.step_sizes, str):
            return jnp.broadcast_to(jnp.asarray(self.step_sizes, float), (self.num_learners,))
        i = np.arange(1, self.num_learners + 1)
        etas = 2 / (i + 1) if self.step_sizes == "harmonic" else np.minimum(2 / i, 1)
        return jnp.asarray(etas, float)

    def as_given(self, context: jax.Array) -> PyTree:
        """The context as the user gave it, from the array of floats that a learner gets."""
        return pytree_contexts.unflatten(self.context_form, context)

    def step(self, previous: jax.Array, weak_action: jax.Array, eta: Scalar) -> jax.Array:
        """xⁱ from xⁱ⁻¹ and Wⁱ, for one point."""
        center = self.decision_set.center
        return (1 - eta) * previous + eta * (center + (weak_action - center) / self.gamma)

    def mix(self, start: jax.Array, weak_actions: jax.Array) -> tuple[jax.Array, jax.Array]:
        """All N steps with no loop: x⁰ … x^(N−1) stacked, and x^N, from x⁰ and W¹ … W^N."""
        center = self.decision_set.center
        first = (start - center).reshape(1, -1)
        offsets = (weak_actions - center[None]).reshape(self.num_learners, -1) * (1 / self.gamma)
        if isinstance(self.step_sizes, str):
            mixed = _weighted_means(first, offsets, erase_first=self.step_sizes == "theorem")
        else:
            mixed = _linear_recurrence(first, offsets, self.etas[:, None])
        points = center[None] + mixed.reshape(weak_actions.shape)
        return points, self.step(points[-1], weak_actions[-1], self.etas[-1])

    def last(self, start: jax.Array, weak_actions: jax.Array) -> jax.Array:
        """x^N alone for each of B rows, from x⁰ and actions of shape (B, N, *action)."""
        center = self.decision_set.center
        offsets = weak_actions.reshape(-1, self.num_learners, center.size) - center.reshape(
            1, 1, -1
        )
        mixed = self.weighted_sum(offsets).reshape(-1, *center.shape) / self.gamma
        return (center + jnp.prod(1 - self.etas) * (start - center))[None] + mixed

    def weighted_sum(self, values: jax.Array) -> jax.Array:
        """Sums (B, N, k) values over the copies, each with the weight that it has in x^N."""
        if isinstance(self.step_sizes, str):
            ranks = np.arange(self.num_learners) + (
                self.step_sizes == "harmonic" or self.num_learners == 1
            )
            weights = jnp.asarray(ranks / ranks.sum(), float)
        else:
            weights = self.etas * jnp.append(jax.lax.cumprod(1 - self.etas, reverse=True)[1:], 1.0)
        return jnp.einsum("n,bnk->bk", weights, values, precision="highest")


def _weighted_means(first: jax.Array, offsets: jax.Array, erase_first: bool) -> jax.Array:
    """The named schedules unroll to running means with weights i, or i − 1."""
    i = np.arange(len(offsets), dtype=float)[:, None]
    weights = i + 1 - erase_first
    shares = 1 / np.maximum(np.cumsum(weights, axis=0) - weights, 1)
    means = sums_before(offsets * weights.astype(offsets.dtype)) * shares.astype(offsets.dtype)
    # Masks, since XLA's CPU code is not vectorised across a concatenation.
    means = jnp.where(i == 0, first, means)
    return jnp.where(i == 1, offsets[:1], means) if erase_first else means


def _linear_recurrence(first: jax.Array, offsets: jax.Array, etas: jax.Array) -> jax.Array:
    def compose(earlier: PyTree, later: PyTree) -> PyTree:
        return earlier[0] * later[0], earlier[1] * later[0] + later[1]

    kept, added = jax.lax.associative_scan(compose, (1 - etas, etas * offsets))
    return jnp.concatenate([first, kept * first + added])[:-1]
