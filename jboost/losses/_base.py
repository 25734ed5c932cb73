"""What a loss is, and the losses that a user writes."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import Struct, static
from jboost._core.types import ArrayLike, Scalar, Target
from jboost._core.vectors import norm
from jboost.losses import _probes
from jboost.sets import ConvexSet

_FACTS = {"hessian_bound", "is_quadratic", "envelope_gradient", "gradient_at", "gradient_bound"}
_FACTS |= {"exit_penalty", "continued_outside", "may_be_nearly_linear", "may_be_steep"}
_FACTS |= {"check_decision_set", "warn_about_targets", "tame_targets", "curvature_at"}


class Loss(Struct, abc.ABC):
    """A loss that is convex in the action. A subclass gives `__call__`.

    Annotated fields are the loss's settings, as in `jboost.Struct`. The loss must be finite and
    convex outside the decision set too, because the booster's partial mixes leave it. The other
    attributes and methods are optional: they tell the solver more, so that it can be faster.

    Attributes:
        hessian_bound: A bound on the Hessian's eigenvalues, or `None` if there is none.
        is_quadratic: Whether the Hessian is `hessian_bound` times the identity everywhere.
        envelope_gradient: `None`, or a method `(x, target, delta)` that returns (x − p)/δ, where p
            is the prox of δ times the loss at x. Write it so that nothing cancels at a small δ.
        curvature_at: `None`, or for a steep loss a method `(action)` that returns the Hessian's
            diagonal, if no target changes it. A booster then evens out the rows' steps.
        may_be_nearly_linear: Whether a booster should measure how the loss bends across the set.
            A `hessian_bound` of 0 says that it is exactly linear.
        may_be_steep: Whether a booster should cut short the gradients far up a steep slope.
        target_requirement: Completes the error message "target must be ...".

    Example:
        >>> import jax.numpy as jnp
        >>> from jboost import losses
        >>> class Newsvendor(losses.Loss):
        ...     cost: float
        ...     price: float
        ...     def __call__(self, action, target):
        ...         return self.cost * action - self.price * jnp.minimum(action, target)
        >>> float(Newsvendor(1.0, 3.0)(10.0, 4.0))
        -2.0
    """

    target_requirement: ClassVar[str] = "finite, and give the loss a finite gradient"
    hessian_bound: ClassVar[float | None] = None
    is_quadratic: ClassVar[bool] = False
    envelope_gradient: ClassVar[Any] = None
    curvature_at: ClassVar[Any] = None
    may_be_nearly_linear: ClassVar[bool] = True
    may_be_steep: ClassVar[bool] = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A new formula must not inherit what was true of its parent's.
        if "__call__" in vars(cls):
            for name in _FACTS - set(vars(cls)):
                if getattr(cls, name) is not getattr(Loss, name) and _from_library(cls, name):
                    setattr(cls, name, getattr(Loss, name))

    @abc.abstractmethod
    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        """Returns the loss of one action, a scalar."""

    def gradient_bound(self, target: Target, decision_set: ConvexSet) -> jax.Array:
        """Returns G, a bound on the Euclidean norm of the gradient over the set.

        The built-in losses give a true bound. This default is an estimate: the largest finite
        norm at the centre and at the set's extreme points in a number of directions.
        """
        target = self.shape_target(target, jnp.shape(decision_set.center))
        return _probes.largest_gradient(lambda x: self.gradient_at(x, target), decision_set)

    def exit_penalty(self, target: Target, decision_set: ConvexSet) -> Scalar | None:
        """Returns a κ with f(Π(x)) ≤ f(x) + κ·dist(x, K) for all x. `None` stands for 0.

        This default is an estimate: the steepest fall out of the set at its extreme points.
        """
        return _probes.steepest_exit(lambda x: self.gradient_at(x, target), decision_set)

    def continued_outside(self, target: Target, decision_set: ConvexSet) -> "Loss":
        """Returns a convex loss that equals this one on the set, and may be gentler outside it.

        This default is flat across the set's plane, unless that would lose a closed form.
        """
        is_solved = self.is_quadratic or self.envelope_gradient is not None
        has_own_penalty = type(self).exit_penalty is not Loss.exit_penalty
        if is_solved or has_own_penalty or decision_set.box_bounds() is not None:
            return self
        return _InPlane(self, decision_set)

    def screen_target(
        self, target: Target, action_shape: tuple[int, ...]
    ) -> tuple[Target, jax.Array]:
        """Returns a target that is safe to differentiate at, and whether the given one is valid."""
        leaves, structure = jax.tree.flatten(self.shape_target(target, action_shape))
        valid = jnp.array(True)
        for index, leaf in enumerate(leaves):
            if jnp.issubdtype(leaf.dtype, jnp.inexact):
                valid &= jnp.all(jnp.isfinite(leaf))
                leaves[index] = jnp.where(jnp.isfinite(leaf), leaf, 1)
        return jax.tree.unflatten(structure, leaves), valid

    def check_decision_set(self, decision_set: ConvexSet) -> None:
        """Raises `ValueError` if the loss makes no sense on the set. By default it always does."""

    def warn_about_targets(self, targets: Target, is_one_row: bool = False) -> None:
        """Warns if some rows of targets, though valid, look like a mistake. They may be traced."""

    def tame_targets(self, targets: Target, weights: jax.Array) -> Target:
        """Returns a data set's screened targets, less any so wild as to ruin a batch fit."""
        return targets

    def shape_target(self, target: Target, action_shape: tuple[int, ...]) -> Target:
        """Returns the target as arrays, refusing a shape that does not suit the action."""

        def cast(leaf: ArrayLike) -> jax.Array:
            is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
            return checks.floats("target", leaf) if is_real else jnp.asarray(leaf)

        return None if target is None else jax.tree.map(cast, checks.arrays("target", target))

    def gradient_at(self, action: jax.Array, target: Target) -> jax.Array:
        """Returns the gradient in the action, for a target from `screen_target`."""
        return jax.grad(self.value_at)(action, target)

    def value_with_slope(self, action: jax.Array, target: Target, slope: jax.Array) -> jax.Array:
        """Returns the loss, given a subgradient, which decides the derivative on a kink."""
        return self.value_at(action, target)

    def value_at(self, action: jax.Array, target: Target) -> jax.Array:
        """Returns the loss, checked to be one number."""
        return _one_number(self(action, target))


@stored_as("losses.Custom")
class Custom(Loss):
    """Any convex JAX function, with or without kinks.

    Attributes:
        fn: Maps an action and a target, which may be any pytree, to one number. It must be finite
            and convex in the action outside the decision set too. It is static: reuse one
            function object, since each new one compiles again.

    Example:
        >>> import jax.numpy as jnp
        >>> from jboost import losses
        >>> worst = losses.Custom(lambda action, target: jnp.max(target["costs"] * action))
        >>> float(worst(jnp.array([0.5, 0.5]), {"costs": jnp.array([2.0, 6.0])}))
        3.0
    """

    fn: Callable[[jax.Array, Target], jax.Array] = static()

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function of an action and a target, got {self.fn!r}")

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        action = checks.floats("action", action)
        return _one_number(self.fn(action, self.shape_target(target, action.shape)))


class _InPlane(Loss):
    """Another loss, taken at the nearest point of a set's plane."""

    loss: Loss
    plane: ConvexSet

    def __call__(self, action: jax.Array, target: Target) -> jax.Array:
        center = self.plane.center
        return self.loss(center + self.plane.parallel_part(action - center), target)

    @property
    def hessian_bound(self) -> float | None:  # type: ignore[override]
        return self.loss.hessian_bound

    def shape_target(self, target: Target, action_shape: tuple[int, ...]) -> Target:
        return self.loss.shape_target(target, action_shape)


class ArrayLoss(Loss):
    """A loss whose target is an array of floats with the shape of the action."""

    target_requirement: ClassVar[str] = "finite, and small enough for the gradient to be finite"
    may_be_nearly_linear: ClassVar[bool] = False
    may_be_steep: ClassVar[bool] = False

    def exit_penalty(self, target: Target, decision_set: ConvexSet) -> Scalar:
        return self.gradient_bound(target, decision_set)

    def _in_domain(self, target: jax.Array) -> jax.Array | bool:
        return True

    def screen_target(
        self, target: Target, action_shape: tuple[int, ...]
    ) -> tuple[Target, jax.Array]:
        target = self.shape_target(target, action_shape)
        valid = jnp.all(jnp.isfinite(target) & self._in_domain(target))
        return jnp.where(valid, target, 1 / target.size), valid

    def shape_target(self, target: Target, action_shape: tuple[int, ...]) -> jax.Array:
        target = checks.floats("target", target)
        if {target.shape, action_shape} == {(), (1,)}:
            return target.reshape(action_shape)
        if target.shape != action_shape:
            raise ValueError(
                f"target must have the action's shape {action_shape} for {type(self).__name__}, "
                f"got {target.shape}"
            )
        return target

    def _pair(self, action: ArrayLike, target: Target) -> tuple[jax.Array, jax.Array]:
        action = checks.floats("action", action)
        return action, self.shape_target(target, action.shape)


class SeparableLoss(ArrayLoss):
    """A sum of one convex function per coordinate."""

    @abc.abstractmethod
    def _slopes(self, action: jax.Array, target: jax.Array) -> jax.Array:
        """The gradient, taking the subgradient nearest 0 at a kink."""

    def exit_penalty(self, target: Target, decision_set: ConvexSet) -> Scalar:
        corners = decision_set.box_bounds()
        if corners is None:
            return self.gradient_bound(target, decision_set)
        # Leaving a box gains only on faces where the loss still falls outwards.
        at_lower, at_upper = (self._slopes(corner, target) for corner in corners)
        return norm(jnp.maximum(jnp.maximum(at_lower, -at_upper), 0))


def _from_library(cls: type, name: str) -> bool:
    owner = next(base for base in cls.__mro__ if name in vars(base))
    return owner.__module__.startswith("jboost.") and not cls.__module__.startswith("jboost.")


def _one_number(value: ArrayLike) -> jax.Array:
    value = jnp.asarray(value, float)
    if value.size != 1:
        raise ValueError(
            f"the loss must return one number, got shape {value.shape}: "
            "sum over the action, and check the target's shape"
        )
    return value.reshape(())
