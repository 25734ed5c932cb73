"""The extension as users see it, and the choice of method."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import Struct, static
from jboost._core.types import ArrayLike, Scalar, Target
from jboost.extension import _black_box, _problem, _splitting
from jboost.losses import Loss
from jboost.sets import ConvexSet

MAX_ITERATIONS = 10_000


@stored_as("extension.Extension")
class Extension(Struct):
    """A loss extended to the whole space. `jboost.extend` makes one and explains its fields.

    Each method takes one point `x` with the shape of an action, and one target.
    """

    loss: Loss
    decision_set: ConvexSet
    delta: Scalar
    kappa: Scalar  # `None` is a 0 that is known before tracing, so its work can be left out
    tolerance: Scalar = None
    max_iterations: int = static(default=MAX_ITERATIONS)

    _is_narrow: ClassVar[bool] = False

    def __call__(self, x: ArrayLike, target: Target) -> jax.Array:
        """Returns f̂(x)."""
        return self._answer(x, target, "value")

    def gradient(self, x: ArrayLike, target: Target) -> jax.Array:
        """Returns ∇f̂(x). It equals `jax.grad` of the value, and is cheaper."""
        return self._answer(x, target, "gradient")

    def residual(self, x: ArrayLike, target: Target) -> jax.Array:
        """Returns how far the solver was from converging, in the gradient's units.

        It is 0 for a closed form.
        """
        return self._answer(x, target, "residual")

    def iterations(self, x: ArrayLike, target: Target) -> jax.Array:
        """Returns the number of steps that the solver took. It is 0 for a closed form."""
        return self._answer(x, target, "iterations")

    def _answer(self, x: ArrayLike, target: Target, part: str) -> jax.Array:
        x = checks.floats("x", x, jnp.shape(self.decision_set.center))
        return self._part(x, self.loss.shape_target(target, x.shape), part)

    @jax.jit(static_argnames="part")
    def _part(self, x: jax.Array, target: Target, part: str) -> jax.Array:
        return getattr(self._solve(x, target), part)

    def _solve(self, x: jax.Array, target: Target) -> _problem.Solution:
        loss, delta = self.loss, jnp.asarray(self.delta, float)
        kappa = jnp.asarray(0 if self.kappa is None else self.kappa, float)
        problem = _problem.Problem(x, target, loss, self.decision_set, delta, kappa)
        tolerance = self.tolerance
        if tolerance is None:
            tolerance = 1e-10 if x.dtype == jnp.float64 else 1e-5
        limits = _splitting.Limits(
            jax.lax.stop_gradient(tolerance), self.max_iterations, self._is_narrow
        )

        if loss.is_quadratic:
            return _problem.solve_quadratic(problem)
        if loss.envelope_gradient is not None:
            if self.kappa is None:
                return _problem.solve_unpenalised(problem)
            if x.size == 1:
                return _problem.solve_on_interval(problem)
            return _splitting.solve_with_prox(problem, limits)
        if loss.hessian_bound is not None:
            return _splitting.solve_smooth(problem, loss.hessian_bound, limits)
        return _black_box.solve_black_box(problem, limits)


class NarrowExtension(Extension):
    """One with a booster's default δ, which needs no loop of unknown length."""

    _is_narrow: ClassVar[bool] = True


def extend(
    loss: Loss,
    decision_set: ConvexSet,
    delta: Scalar,
    kappa: Scalar,
    *,
    tolerance: Scalar = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Extension:
    """Returns f̂, the Moreau envelope of a loss f plus a penalty for leaving a set K.

        f̂(x) = min over p of f(p) + κ·dist(p, K) + ‖x − p‖²/(2δ)

    f̂ is convex and 1/δ-smooth. If κ ≥ G, a bound on f's gradients over K, then
    f − δG²/2 ≤ f̂ ≤ f on K, and projecting onto K never raises f̂. It can be differentiated,
    repeatedly, in the point, the target and every real setting.

    Args:
        loss: f.
        decision_set: K.
        delta: The smoothing δ > 0.
        kappa: The penalty κ ≥ 0.
        tolerance: Where no closed form exists, the solver stops at this residual relative to the
            loss's gradient. `None` is 1e-5 in float32 and 1e-10 in float64.
        max_iterations: It stops after this many steps in any case.

    Example:
        >>> import jax, jboost
        >>> from jboost import losses, sets
        >>> f_hat = jboost.extend(losses.Absolute(), sets.Box(0.0, 1.0), delta=0.25, kappa=2.0)
        >>> float(f_hat(0.5, 0.0)), float(jax.grad(f_hat)(5.0, 0.0))
        (0.375, 3.0)
    """
    checks.instance("loss", loss, Loss, "jboost.losses.Loss")
    checks.instance("decision_set", decision_set, ConvexSet, "jboost.sets.ConvexSet")
    return Extension(
        loss,
        decision_set,
        checks.positive("delta", delta),
        checks.non_negative("kappa", kappa),
        None if tolerance is None else checks.non_negative("tolerance", tolerance),
        checks.integer("max_iterations", max_iterations, most=2**31 - 1),
    )
