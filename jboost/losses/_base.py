"""What a loss is, and the losses that a user writes."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks
from jboost._stored import stored_as
from jboost._struct import Struct, static
from jboost._types import ArrayLike, Scalar, Target
from jboost._vectors import norm
from jboost.sets import ConvexSet

_FACTS = {"hessian_bound", "is_quadratic", "envelope_gradient", "gradient_at", "gradient_bound"}
_FACTS |= {"exit_penalty", "continued_outside"}
_PROBED_AXES = 32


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
        center = _checks.floats("center", decision_set.center)
        target = self.shape_target(target, center.shape)
        slope = functools.partial(self.gradient_at, target=target)
        axes = np.eye(min(center.size, _PROBED_AXES), center.size)
        fixed = np.concatenate([axes, 2 * axes - 1, np.ones((1, center.size))])
        directions = jnp.asarray(fixed.reshape(-1, *center.shape), float)
        directions = jnp.concatenate([directions, jax.lax.stop_gradient(slope(center))[None]])
        probes = jax.vmap(decision_set.minimize_linear)(jnp.concatenate([directions, -directions]))
        probes = jnp.concatenate([center[None], probes])
        # Only the steepest probe is differentiated, so a pole at another one does no harm.
        sizes = jax.lax.stop_gradient(jax.vmap(lambda probe: norm(slope(probe)))(probes))
        return norm(slope(probes[jnp.argmax(jnp.where(jnp.isfinite(sizes), sizes, -1))]))

    def exit_penalty(self, target: Target, decision_set: ConvexSet) -> Scalar | None:
        """Returns a κ with f(Π(x)) ≤ f(x) + κ·dist(x, K) for all x. `None` stands for 0."""
        return self.gradient_bound(target, decision_set)

    def continued_outside(self, target: Target, decision_set: ConvexSet) -> "Loss":
        """Returns a convex loss that equals this one on the set, and may be gentler outside it."""
        return self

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

    def shape_target(self, target: Target, action_shape: tuple[int, ...]) -> Target:
        """Returns the target as arrays, refusing a shape that does not suit the action."""

        def cast(leaf: ArrayLike) -> jax.Array:
            is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
            return _checks.floats("target", leaf) if is_real else jnp.asarray(leaf)

        return None if target is None else jax.tree.map(cast, _checks.arrays("target", target))

    def gradient_at(self, action: jax.Array, target: Target) -> jax.Array:
        """Returns the gradient in the action, for a target from `screen_target`."""
        return jax.grad(self.value_at)(action, target)

    def value_with_slope(self, action: jax.Array, target: Target, slope: jax.Array) -> jax.Array:
        """Returns the loss, given a subgradient, which decides the derivative on a kink."""
        return self.value_at(action, target)

    def value_at(self, action: jax.Array, target: Target) -> jax.Array:
        """Returns the loss, checked to be one number."""
        return _one_number(self(action, target))

    _target_rule = property(lambda self: self.target_requirement)
    _screen = property(lambda self: self.screen_target)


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
        action = _checks.floats("action", action)
        return _one_number(self.fn(action, self.shape_target(target, action.shape)))


class ArrayLoss(Loss):
    """A loss whose target is an array of floats with the shape of the action."""

    target_requirement: ClassVar[str] = "finite, and small enough for the gradient to be finite"

    def _in_domain(self, target: jax.Array) -> jax.Array | bool:
        return True

    def screen_target(
        self, target: Target, action_shape: tuple[int, ...]
    ) -> tuple[Target, jax.Array]:
        target = self.shape_target(target, action_shape)
        valid = jnp.all(jnp.isfinite(target) & self._in_domain(target))
        return jnp.where(valid, target, 1 / target.size), valid

    def shape_target(self, target: Target, action_shape: tuple[int, ...]) -> jax.Array:
        target = _checks.floats("target", target)
        if {target.shape, action_shape} == {(), (1,)}:
            return target.reshape(action_shape)
        if target.shape != action_shape:
            raise ValueError(
                f"target must have the action's shape {action_shape} for {type(self).__name__}, "
                f"got {target.shape}"
            )
        return target

    def _pair(self, action: ArrayLike, target: Target) -> tuple[jax.Array, jax.Array]:
        action = _checks.floats("action", action)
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
