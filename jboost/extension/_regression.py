"""What stands in for the extension when the loss is linear, or nearly so.

Under g·x the extension's penalty is a wall of fixed slope, so the mix hovers about the set's edge
and never settles on the best corner. Here the learners play in a box instead, and their mix x
stands for the point y = μ + M·(x − μ), which may be far outside the set K:

    play a = Π(y)
    regress y on a − τ·∇f(a), a long gradient step from the action

That is at rest where a = Π(a − τ·E[∇f(a) | context]), which says that a minimises the expected
loss. It asks K for one point a round, however many learners there are.
"""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from jboost._core.struct import Struct, over_rows, static
from jboost._core.types import Target
from jboost._core.vectors import divide, norm
from jboost._kernels.xla import branch_on_cpu
from jboost.extension import _gauge
from jboost.extension._gauge import Gauge
from jboost.extension._stand_ins import InKnownPlane, learners_box
from jboost.losses import Loss
from jboost.sets import ConvexSet

# Under a linear loss a typical step τ·‖g‖ is this many diameters, so Π(y) is all but a corner.
_LONGEST_STEP = 300.0
_ROOM = 3.0  # the box's half width, in typical entries of a step


class CostRegression(Struct):
    """Turns a booster into a regression of the costs while the loss is nearly linear.

    Attributes:
        loss: The loss.
        decision_set: The set K.
        gauge: The running measurements, from `Gauge.empty`. With `None` it never applies.
        allowed: False for a learner that must play in K itself. Then it never applies.

    Example:
        >>> import jax.numpy as jnp
        >>> from jboost import extension, losses, sets
        >>> parts = losses.Linear(), sets.Simplex(3)
        >>> regression = extension.CostRegression(*parts, extension.Gauge.empty(*parts))
        >>> action, costs = regression.decision_set.center, jnp.array([7.0, 5.0, 6.0])
        >>> regression = regression.observe(action[None], costs[None], jnp.ones(1))
        >>> regression.action(regression.aim(action, costs)).tolist()
        [0.0, 1.0, 0.0]
    """

    loss: Loss
    decision_set: ConvexSet
    gauge: Gauge | None
    allowed: bool = static(default=True)

    @property
    def applies(self) -> bool | jax.Array:
        """Whether it takes the extension's place. A `bool` if that is known before tracing."""
        if self.gauge is None or not (self.allowed and self.loss.may_be_nearly_linear):
            return False
        return self._is_linear or self.gauge.is_nearly_linear

    @property
    def flat_set(self) -> ConvexSet:
        """K, with a `parallel_part` even if it came without one."""
        if self.gauge is None or self.gauge.plane is None:
            return self.decision_set
        return InKnownPlane(self.decision_set, self.gauge.plane)

    @property
    def learner_set(self) -> ConvexSet:
        """Where the learners play: a cube with K's centre and diameter if it applies, or else K."""
        return learners_box(self.decision_set, self.applies)

    def action(self, mix: jax.Array) -> jax.Array:
        """Returns the point of K that one mix stands for."""
        decision_set, center = self.decision_set, self._center
        if self.applies is False:
            return decision_set.project(mix)
        point = jnp.where(self.applies, center + self._magnification * (mix - center), mix)
        if not decision_set.projection_is_costly:
            return decision_set.project(point)
        gauge = self._measured

        def corner() -> jax.Array:
            best = jnp.asarray(decision_set.minimize_linear(center - mix), float)
            return jnp.where(gauge.rows > 0, best, center)

        if self._is_linear:
            return corner()
        is_flat = (self.applies & (gauge.bend * _LONGEST_STEP <= gauge.size)) | (gauge.rows == 0)
        return jax.lax.cond(is_flat, corner, lambda: decision_set.project(point))

    def aim(self, action: jax.Array, target: Target) -> jax.Array:
        """Returns the mix that stands for a gradient step from one action."""
        step = self._diameter * divide(self._slope(action, target), self._bend)
        return self._center + (action - self._center - step) / self._magnification

    def observe(self, actions: jax.Array, targets: Target, weights: jax.Array) -> Self:
        """Measures the loss on B rows with screened targets. Rows of weight 0 do not count."""
        if self.gauge is None:
            return self
        readings, offsets = over_rows(self._read, actions, targets), actions - self._center[None]
        return self.replace(gauge=_gauge.observe(self.gauge, readings, offsets, weights > 0))

    def gradients(
        self,
        points: jax.Array,
        actions: jax.Array,
        targets: Target,
        extended: Callable[[jax.Array, Target], jax.Array],
    ) -> jax.Array:
        """Returns the gradients for the learners, in the units of the loss's own.

        Args:
            points: The mixes, shape (B, N, *action).
            actions: The actions that were played, shape (B, *action).
            targets: B screened targets.
            extended: Gives the extension's gradients from one row's points and target. They are
                used where the regression does not apply, cut short if the loss is steep.
        """

        def regress(points: jax.Array, action: jax.Array, target: Target) -> jax.Array:
            stiffness = self._magnification * self._bend / self._diameter
            return stiffness * (points - self.aim(action, target)[None])

        def extend(points: jax.Array, action: jax.Array, target: Target) -> jax.Array:
            gradients = extended(points, target)
            if self.gauge is None or not self.loss.may_be_steep:
                return gradients
            limit = jax.vmap(_gauge.limited, (None, 0, 0, None))
            tamed = limit(self.gauge, gradients, points, self._center)
            if self.allowed:
                # A pull towards the action adds curvature, and does not move the point of rest.
                pull = _gauge.early_curvature(self.gauge, self._diameter) * (points - action[None])
                tamed += jnp.where(tamed != 0, pull, 0)
            is_sound = jnp.isfinite(self._slope(action, target)).all()  # or the target is at fault
            return jnp.where(is_sound, tamed, gradients)

        def by(method: Callable[..., jax.Array]) -> Callable[[], jax.Array]:
            return lambda: over_rows(method, points, actions, targets)

        if isinstance(self.applies, bool):
            return by(regress if self.applies else extend)()
        has_closed_form = self.loss.envelope_gradient is not None
        is_cheap = has_closed_form and not self.decision_set.projection_is_costly
        return (branch_on_cpu if is_cheap else jax.lax.cond)(self.applies, by(regress), by(extend))

    def _read(self, action: jax.Array, target: Target) -> _gauge.LossReading:
        if self._is_linear:
            size, zero = norm(self._slope(action, target)), jnp.zeros(())
            return _gauge.LossReading(size, zero, zero, zero, size)
        slope = functools.partial(self._slope, target=target)
        return _gauge.read(self._measured, slope, action, self._center, self._diameter)

    def _slope(self, action: jax.Array, target: Target) -> jax.Array:
        return self.flat_set.parallel_part(self.loss.gradient_at(action, target))

    @property
    def _measured(self) -> Gauge:
        if self.gauge is None:
            raise ValueError("gauge must come from Gauge.empty, with a loss that may be linear")
        return self.gauge

    @property
    def _is_linear(self) -> bool:
        # From the class, since a property's value may be traced in one call and not in the next.
        bound = type(self.loss).hessian_bound
        return isinstance(bound, int | float) and bound == 0

    @property
    def _center(self) -> jax.Array:
        return jnp.asarray(self.decision_set.center, float)

    @property
    def _diameter(self) -> jax.Array:
        diameter = jnp.asarray(self.decision_set.diameter, float)
        return jnp.where(diameter > 0, diameter, 1)

    @property
    def _bend(self) -> jax.Array:
        """D/τ. A step longer than one over the curvature would overshoot."""
        return jnp.maximum(self._measured.bend, self._measured.size / _LONGEST_STEP)

    @property
    def _magnification(self) -> jax.Array:
        """M, which fits a typical step and K itself into the box."""
        return _ROOM * (2 * divide(self._measured.size, self._bend) + 1)
