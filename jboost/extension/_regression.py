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

import jax
import jax.numpy as jnp

from jboost._core.struct import over_rows, static
from jboost._core.types import Scalar, Target
from jboost._core.vectors import divide
from jboost._kernels.xla import branch_on_cpu
from jboost.extension._extended import ExtendedLoss, RowGradients
from jboost.extension._stand_ins import learners_box
from jboost.extension._surrogate import Surrogate
from jboost.learners import Mixer
from jboost.sets import ConvexSet

# Under a linear loss a typical step τ·‖g‖ is this many diameters, so Π(y) is all but a corner.
_LONGEST_STEP = 300.0
_ROOM = 3.0  # the box's half width, in typical entries of a step


class CostRegression(Surrogate):
    """Turns a booster into a regression of the costs while the loss is nearly linear.

    Attributes:
        loss: The loss.
        decision_set: The set K.
        gauge: The running measurements, from `Gauge.empty`. With `None` it never applies.
        allowed: False for a learner that must play in K itself. Then it never applies.
        otherwise: Gives the gradients while it does not apply. By default the extension with a
            derived δ and κ.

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

    allowed: bool = static(default=True)
    otherwise: ExtendedLoss | None = None

    @property
    def applies(self) -> bool | jax.Array:
        """Whether it takes the extension's place. A `bool` if that is known before tracing."""
        if self.gauge is None or not (self.allowed and self.loss.may_be_nearly_linear):
            return False
        return self._is_linear or self.gauge.is_nearly_linear

    @property
    def regresses(self) -> bool | jax.Array:
        return self.applies

    @property
    def learner_set(self) -> ConvexSet:
        """Where the learners play: a cube with K's centre and diameter if it applies, or else K."""
        return learners_box(self.decision_set, self.applies)

    def action(
        self, mix: jax.Array, context: jax.Array | None = None, within: ConvexSet | None = None
    ) -> jax.Array:
        decision_set = self.decision_set if within is None else within
        if self.applies is False:
            return decision_set.project(mix)
        descent, needs_corner = self._descent(mix, context)
        point = self._point(mix, descent)
        if within is not None and within.projection_is_costly:
            needs_corner = True
        if needs_corner is False:
            return decision_set.project(point)
        is_new = self._measured.rows == 0

        def corner() -> jax.Array:
            best = jnp.asarray(decision_set.minimize_linear(-descent), float)
            return jnp.where(is_new, decision_set.center, best)

        if self._is_linear and needs_corner is True:
            return corner()
        is_corner = jnp.asarray(self.applies & self._is_flat & needs_corner)
        if decision_set.projection_is_costly:
            return jax.lax.cond(is_corner | is_new, corner, lambda: decision_set.project(point))
        return branch_on_cpu(is_corner, corner, lambda: decision_set.project(point))

    def point(self, mix: jax.Array, context: jax.Array | None = None) -> jax.Array:
        return mix if self.applies is False else self._point(mix, self._descent(mix, context)[0])

    def expected_gradient(
        self, mix: jax.Array, action: jax.Array, context: jax.Array | None = None
    ) -> jax.Array:
        if self.applies is False:
            return jnp.zeros_like(mix)
        expected = (action - self.point(mix, context)) * self._bend / self._diameter
        return jnp.where(self.applies, expected, 0)

    def aim(self, action: jax.Array, target: Target) -> jax.Array:
        """Returns the mix that stands for a gradient step from one action."""
        step = self._diameter * divide(self._slope(action, target), self._bend)
        return self._center + (action - self._center - step) / self._magnification

    def aims(self, actions: jax.Array, targets: Target, contexts: jax.Array | None) -> jax.Array:
        """Returns what the learners regress on in each of B rows."""
        return over_rows(self.aim, actions, targets)

    def gradients(
        self,
        points: jax.Array,
        actions: jax.Array,
        targets: Target,
        extended: RowGradients | None = None,
        *,
        contexts: jax.Array | None = None,
    ) -> jax.Array:
        """Returns the gradients for the learners, in the units of the loss's own.

        `extended`, a function of one row's points and target, takes the place of `otherwise`.
        """

        def regressed() -> jax.Array:
            stiffness = self._magnification * self._bend / self._diameter
            return self._unit * stiffness * (points - self.aims(*rows[1:], contexts)[:, None])

        rows, paper = (points, actions, targets), self._extended
        extend = paper.gradients if extended is None else functools.partial(paper.tamed, extended)
        if isinstance(self.applies, bool):
            return regressed() if self.applies else extend(*rows)
        has_closed_form = self.loss.envelope_gradient is not None
        is_cheap = has_closed_form and not self.decision_set.projection_is_costly
        branch = branch_on_cpu if is_cheap else jax.lax.cond
        return branch(self.applies, regressed, lambda: extend(*rows))

    def _point(self, mix: jax.Array, descent: jax.Array) -> jax.Array:
        return jnp.where(self.applies, self._center + self._magnification * descent, mix)

    def _descent(
        self, mix: jax.Array, context: jax.Array | None
    ) -> tuple[jax.Array, bool | jax.Array]:
        """(y − μ)/M, and whether under a flat loss the set's corner should replace Π(y)."""
        return mix - self._center, self.decision_set.projection_is_costly

    @property
    def _unit(self) -> Scalar:
        return 1.0

    @property
    def _is_flat(self) -> bool | jax.Array:
        """Whether the longest step is short enough for the curvature."""
        return self._is_linear or self._measured.bend * _LONGEST_STEP <= self._measured.size

    @property
    def _extended(self) -> ExtendedLoss:
        default = ExtendedLoss(self.loss, self.decision_set, None, Mixer(self.decision_set))
        return (self.otherwise or default).replace(gauge=self.gauge, pulls=self.allowed)

    @property
    def _bend(self) -> jax.Array:
        """D/τ. A step longer than one over the curvature would overshoot."""
        return jnp.maximum(self._measured.bend, self._measured.size / _LONGEST_STEP)

    @property
    def _magnification(self) -> jax.Array:
        """M, which fits a typical step and K itself into the box."""
        return _ROOM * (2 * divide(self._measured.size, self._bend) + 1)
