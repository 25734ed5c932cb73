"""The paper's surrogate: the learners play in the set, and get the extension's gradients."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from jboost._core.struct import over_rows, static
from jboost._core.types import Setting, Target
from jboost.extension import _gauge, _kinks
from jboost.extension._settings import extend_for_round
from jboost.extension._surrogate import Surrogate
from jboost.learners import Mixer
from jboost.sets import ConvexSet

RowGradients = Callable[[jax.Array, Target], jax.Array]  # from one row's mixes and its target


class ExtendedLoss(Surrogate):
    """The learners play in K, a mix x stands for its projection, and its gradient is ∇f̂(x).

    With a gauge, the gradients far up the slope of a steep loss are cut short, and a kink may be
    rounded off.

    Attributes:
        mixer: The booster's, whose γ and N the theorem's δ depends on.
        delta: As a booster takes it.
        kappa: As a booster takes it.
        pulls: Whether the first gradients of a steep loss also pull towards the action.

    Example:
        >>> import jax.numpy as jnp
        >>> from jboost import extension, learners, losses, sets
        >>> box = sets.Box(0.0, 1.0)
        >>> paper = extension.ExtendedLoss(losses.Absolute(), box, None, learners.Mixer(box), 1, 2)
        >>> mixes, zeros = jnp.array([[5.0]]), jnp.zeros(1)
        >>> float(paper.action(mixes[0, 0])), paper.gradients(mixes, zeros, zeros).tolist()
        (1.0, [[3.0]])
    """

    mixer: Mixer
    delta: Setting = None
    kappa: Setting = None
    pulls: bool = static(default=True)

    @property
    def learner_set(self) -> ConvexSet:
        return self.decision_set

    def action(
        self, mix: jax.Array, context: jax.Array | None = None, within: ConvexSet | None = None
    ) -> jax.Array:
        return (self.decision_set if within is None else within).project(mix)

    def observe(
        self,
        actions: jax.Array,
        targets: Target,
        weights: jax.Array,
        contexts: jax.Array | None = None,
    ) -> Self:
        if self._widths is None:
            return super().observe(actions, targets, weights, contexts)
        errors, live = actions - targets, weights > 0
        widths = _kinks.next_widths(self._widths, self.loss, errors, live, self._diameter)
        return self.replace(gauge=self._measured._replace(kink_widths=widths))

    def gradients(
        self,
        points: jax.Array,
        actions: jax.Array,
        targets: Target,
        *,
        contexts: jax.Array | None = None,
    ) -> jax.Array:
        return self.tamed(self._extension_gradients, points, actions, targets)

    def tamed(
        self, gradients_of: RowGradients, points: jax.Array, actions: jax.Array, targets: Target
    ) -> jax.Array:
        """Returns `gradients_of` each of B rows, cut short if the loss is steep."""
        gauge = self.gauge
        if gauge is None or not self.loss.may_be_steep:
            return over_rows(gradients_of, points, targets)

        def tame(points: jax.Array, action: jax.Array, target: Target) -> jax.Array:
            gradients = gradients_of(points, target)
            limit = jax.vmap(_gauge.limited, (None, 0, 0, None))
            tamed = limit(gauge, gradients, points, self._center)
            if self.pulls:
                # A pull towards the action adds curvature, and does not move the point of rest.
                pull = _gauge.early_curvature(gauge, self._diameter) * (points - action[None])
                tamed += jnp.where(tamed != 0, pull, 0)
            is_sound = jnp.isfinite(self._slope(action, target)).all()  # or the target is at fault
            return jnp.where(is_sound, tamed, gradients)

        return over_rows(tame, points, actions, targets)

    @property
    def _widths(self) -> jax.Array | None:
        is_rounded = self.delta is None and _kinks.has_kink(self.loss)
        return self.gauge.kink_widths if self.gauge and is_rounded else None

    def _extension_gradients(self, points: jax.Array, target: Target) -> jax.Array:
        mixer = self.mixer.replace(decision_set=self.flat_set)
        loss = self.loss if self._widths is None else _kinks.Rounded(self.loss, self._widths)
        extended = extend_for_round(loss, target, mixer, self.delta, self.kappa)
        if len(points) == 1:  # so that the solver's branches stay branches
            return extended.gradient(points[0], target)[None]
        return jax.vmap(extended.gradient, (0, None))(points, target)
