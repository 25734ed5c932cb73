"""What stands between a booster's weak learners and the user's loss and set."""

import abc
import functools
from typing import Self

import jax
import jax.numpy as jnp

from jboost._core.struct import Struct, over_rows
from jboost._core.types import Target
from jboost._core.vectors import norm
from jboost.extension import _gauge
from jboost.extension._gauge import Gauge
from jboost.extension._stand_ins import InKnownPlane
from jboost.losses import Loss
from jboost.sets import ConvexSet


class Surrogate(Struct, abc.ABC):
    """The smooth problem that the weak learners are given in place of a loss f on a set K.

    It says where they play, which action a mix of them stands for, and which gradients they get.
    `ExtendedLoss` is the paper's and `CostRegression` the other. `choose_surrogate` picks one.

    Attributes:
        loss: f.
        decision_set: K.
        gauge: The running measurements, from `Gauge.empty`, or `None` to take none. They are all
            that changes, so a booster keeps them in its state.
    """

    loss: Loss
    decision_set: ConvexSet
    gauge: Gauge | None

    @property
    @abc.abstractmethod
    def learner_set(self) -> ConvexSet:
        """Where the learners play."""

    @abc.abstractmethod
    def action(
        self, mix: jax.Array, context: jax.Array | None = None, within: ConvexSet | None = None
    ) -> jax.Array:
        """Returns the point of K, or of its subset `within`, that one mix stands for."""

    def point(self, mix: jax.Array, context: jax.Array | None = None) -> jax.Array:
        """Returns the point, perhaps far outside K, whose projection is the action."""
        return mix

    def expected_gradient(
        self, mix: jax.Array, action: jax.Array, context: jax.Array | None = None
    ) -> jax.Array:
        """Returns the loss's gradient at an action as one mix predicts it, or 0 if it does not."""
        return jnp.zeros_like(mix)

    @abc.abstractmethod
    def gradients(
        self,
        points: jax.Array,
        actions: jax.Array,
        targets: Target,
        *,
        contexts: jax.Array | None = None,
    ) -> jax.Array:
        """Returns the learners' gradients, with the shape of `points`.

        Args:
            points: The mixes, shape (B, N, *action).
            actions: The actions that were played, shape (B, *action).
            targets: B screened targets.
            contexts: Shape (B, *context).
        """

    def observe(
        self,
        actions: jax.Array,
        targets: Target,
        weights: jax.Array,
        contexts: jax.Array | None = None,
    ) -> Self:
        """Measures the loss on B rows with screened targets. Rows of weight 0 do not count."""
        if self.gauge is None:
            return self
        return self._with_readings(over_rows(self._read, actions, targets), actions, weights)

    def learn(
        self,
        mixes: jax.Array,
        actions: jax.Array,
        targets: Target,
        weights: jax.Array,
        contexts: jax.Array,
    ) -> Self:
        """Learns whatever it predicts by itself, from B rows whose gradients have been taken.

        `mixes`, of shape (B, *action), are those that the actions stood for.
        """
        return self

    def fit(self, targets: Target, weights: jax.Array, contexts: jax.Array) -> Self:
        """Does the work of `observe` and `learn` for a whole data set, at the set's centre."""
        return self.observe(self._centers(len(weights)), targets, weights)

    @property
    def regresses(self) -> bool | jax.Array:
        """Whether the learners regress the costs. A `bool` if that is known before tracing."""
        return False

    @property
    def has_base(self) -> bool | jax.Array:
        """Whether the learners get only what a linear base leaves of the costs."""
        return False

    @property
    def flat_set(self) -> ConvexSet:
        """K, with a `parallel_part` even if it came without one."""
        if self.gauge is None or self.gauge.plane is None:
            return self.decision_set
        return InKnownPlane(self.decision_set, self.gauge.plane)

    def _with_readings(
        self, readings: _gauge.LossReading, actions: jax.Array, weights: jax.Array
    ) -> Self:
        offsets = actions - self._center[None]
        return self.replace(gauge=_gauge.observe(self._measured, readings, offsets, weights > 0))

    def _centers(self, count: int) -> jax.Array:
        return jnp.broadcast_to(self._center, (count, *self._center.shape))

    def _read(self, action: jax.Array, target: Target) -> _gauge.LossReading:
        if self._is_linear:
            size, zero = norm(self._slope(action, target)), jnp.zeros(())
            return _gauge.LossReading(size, zero, zero, zero, size)
        slope = functools.partial(self._slope, target=target)
        return _gauge.read(self._measured, slope, action, self._center, self._diameter)

    @jax.jit  # so that a round traces the loss's gradient once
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
