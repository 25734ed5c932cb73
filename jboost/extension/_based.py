"""The regression of costs that a booster starts with: it has a linear base, and robust scales.

With s the size that the context predicts for the gradient g at the action a:

    the base b regresses g/s on the context
    a mix x stands for y = μ + M·(x − μ) − τ·b
    the learners regress y on a − τ·g/s, and so learn only what the base leaves
"""

from typing import Self

import jax
import jax.numpy as jnp

from jboost._core.struct import over_rows
from jboost._core.types import Setting, Target
from jboost._core.vectors import divide, norm
from jboost._kernels.xla import apart_on_gpu, branch_on_cpu, in_any_run
from jboost.extension._costs import CostModel, Costs
from jboost.extension._evened import EvenedLoss
from jboost.extension._extended import ExtendedLoss
from jboost.extension._gauge import Gauge
from jboost.extension._regression import CostRegression
from jboost.extension._stand_ins import PlaneOrSpace
from jboost.extension._surrogate import Surrogate
from jboost.learners import Mixer
from jboost.losses import Loss

_UNEVEN = 10.0  # the ratio of two coordinates' widths at which they count as being in other units
# Under a curved loss the learners add up many short steps. As far as they are not trusted, the base
# takes this many more by itself. Without them a portfolio stays far too close to the centre.
_MORE_STEPS = 8.0


class BasedRegression(CostRegression):
    """A `CostRegression` whose gauge has a `CostModel`. Its methods need the contexts."""

    def observe(
        self,
        actions: jax.Array,
        targets: Target,
        weights: jax.Array,
        contexts: jax.Array | None = None,
    ) -> Self:
        model = self._model.measure(self._costs(actions, targets, contexts), weights > 0)
        return self._observed(model, actions, targets, weights, contexts)

    def learn(
        self,
        mixes: jax.Array,
        actions: jax.Array,
        targets: Target,
        weights: jax.Array,
        contexts: jax.Array,
    ) -> Self:
        rows = mixes, actions, targets, jnp.where(self.applies, weights, 0), contexts
        if self.applies is True:
            return self._with(self._learnt(*rows))
        sides = lambda: self._learnt(*rows), lambda: self._model
        return self._with(branch_on_cpu(in_any_run(self.applies), *sides))

    def fit(self, targets: Target, weights: jax.Array, contexts: jax.Array) -> Self:
        actions = self._centers(len(weights))
        # The costs' units depend on whether the loss is flat, so that is read first.
        read = self._with_readings(over_rows(self._read, actions, targets), actions, weights)
        costs = BasedRegression._costs(read, actions, targets, contexts)
        if self._is_linear:
            model = self._model.fit(costs, weights)
        else:
            sides = lambda: self._model.fit(costs, weights), lambda: self._model
            model = jax.lax.cond(read.applies, *sides)
        return self._observed(model, actions, targets, weights, contexts)

    def aims(self, actions: jax.Array, targets: Target, contexts: jax.Array | None) -> jax.Array:
        costs, center = self._costs(actions, targets, contexts), self._center[None]
        left = self._model.scaled(costs) - self._model.expected(costs.contexts)[0]
        return center + self._pull(actions - center) - self._step(left)

    def expected_gradient(
        self, mix: jax.Array, action: jax.Array, context: jax.Array | None = None
    ) -> jax.Array:
        model, rows = self._model, _flat(context, 0)[None]
        left = self._center + self._pull(action - self._center) - mix
        left *= model.trust * self._magnification * self._bend / self._diameter
        scaled = model.expected(rows)[0].reshape(mix.shape) + left
        return jnp.where(self.applies, model.sizes(rows)[0] * scaled, 0)

    @property
    def has_base(self) -> jax.Array:
        return self.applies & self._model.is_used

    @jax.jit  # so that it is traced once for all kinds of device
    def _learnt(
        self,
        mixes: jax.Array,
        actions: jax.Array,
        targets: Target,
        weights: jax.Array,
        contexts: jax.Array,
    ) -> CostModel:
        usual = self._center + self._pull(self._measured.mean_offset)
        pair = jnp.stack([mixes, self.aims(actions, targets, contexts)]) - usual[None, None]
        claims, outcomes = _flat(pair, 2) / self._diameter
        model = self._model.judge(claims, outcomes, weights > 0)
        return model.learn(self._costs(actions, targets, contexts), weights)

    def _observed(
        self,
        model: CostModel,
        actions: jax.Array,
        targets: Target,
        weights: jax.Array,
        contexts: jax.Array | None,
    ) -> Self:
        """The gauge reads the gradient's length and its bend in units of the predicted size."""
        readings, costs = (
            over_rows(self._read, actions, targets),
            self._costs(actions, targets, contexts),
        )
        bends = divide(readings.bend, model.sizes(costs.contexts))
        readings = readings._replace(size=jax.vmap(norm)(model.scaled(costs)), bend=bends)
        return BasedRegression._with(self._with_readings(readings, actions, weights), model)

    def _descent(
        self, mix: jax.Array, context: jax.Array | None
    ) -> tuple[jax.Array, bool | jax.Array]:
        expected, excess = self._model.expected(_flat(context, 0)[None])
        trust, usual = self._model.trust, self._pull(self._measured.mean_offset)
        reach = 1 + jnp.where(self._is_flat, 0, _MORE_STEPS * (1 - trust))
        descent = usual + trust * (mix - self._center - usual)
        descent -= reach * self._step(expected + excess)[0]
        widths, has_units = self._widths
        is_uneven = has_units | self._model.is_uneven | jnp.any(excess > 0)
        return divide(descent, widths), self.decision_set.projection_is_costly or is_uneven

    def _pull(self, offsets: jax.Array) -> jax.Array:
        """(a − μ)/M. Under a flat loss it would only favour what has been played."""
        return jnp.where(self._is_flat, 0, offsets) / self._magnification

    def _step(self, scaled: jax.Array) -> jax.Array:
        """τ·g/(s·M) for each row."""
        steps = self._diameter / self._magnification * divide(scaled, self._bend)
        return steps.reshape(len(scaled), *self._center.shape)

    def _costs(self, actions: jax.Array, targets: Target, contexts: jax.Array | None) -> Costs:
        widths, has_units = self._widths
        gradients = over_rows(self.loss.gradient_at, actions, targets) * widths[None]
        within = PlaneOrSpace(self.flat_set, has_units)
        return Costs(_flat(contexts, 1), apart_on_gpu(_flat(gradients, 1)), within)

    @property
    def _widths(self) -> tuple[jax.Array, jax.Array]:
        """The factors that make the costs comparable across coordinates, and whether any is not 1.

        A projection cannot follow such a change of units, and a corner can, if the loss is flat.
        """
        widths = jax.lax.stop_gradient(jnp.asarray(self.decision_set.coordinate_widths(), float))
        widths = divide(widths, jnp.max(widths))
        has_units = self._is_flat & jnp.any((widths > 0) & (_UNEVEN * widths < 1))
        return jnp.where(has_units, widths, 1), has_units

    @property
    def _unit(self) -> jax.Array:
        return self._model.unit

    @property
    def _model(self) -> CostModel:
        assert self._measured.costs is not None
        return self._measured.costs

    def _with(self, model: CostModel) -> Self:
        return self.replace(gauge=self._measured._replace(costs=model))


def _flat(array: jax.Array | None, axes: int) -> jax.Array:
    if array is None:
        raise ValueError("the context must be given, since this gauge has a linear base")
    return array.reshape(*array.shape[:axes], -1)


def choose_surrogate(
    loss: Loss, mixer: Mixer, delta: Setting, kappa: Setting, gauge: Gauge | None, allowed: bool
) -> Surrogate:
    """Returns the regression of the costs if it could ever apply, and otherwise the extension.

    `mixer` holds the user's set. `allowed` is false for a learner that must play in that set.
    """
    parts = loss, mixer.decision_set, gauge, mixer, delta, kappa, allowed
    if gauge is not None and gauge.cushion is not None and loss.curvature_at is not None:
        return EvenedLoss(*parts)
    extended = ExtendedLoss(*parts)
    if gauge is None or not (allowed and loss.may_be_nearly_linear):
        return extended
    kind = CostRegression if gauge.costs is None else BasedRegression
    return kind(loss, mixer.decision_set, gauge, allowed, extended)
