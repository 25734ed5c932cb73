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
from jboost._vectors import norm
from jboost.sets import ConvexSet

_FACTS = (
    "gradient_bound",
    "_continued",
    "_curvature",
    "_gradient",
    "_penalty",
    "_prox_gradient",
    "_quadratic",
)
_PROBED_AXES = 32


class Loss(Struct, abc.ABC):
    """A loss that is convex in the action. A subclass gives `__call__`.

    Annotated fields are the loss's settings, as in `jboost.Struct`. The loss must be finite and
    convex outside the decision set too, because the booster's partial mixes leave it.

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

    # Completes "target must be ...".
    _target_rule: ClassVar[str] = "finite, and give the loss a finite gradient"

    # What a subclass knows about itself picks the extension's method.
    # A bound on the Hessian's eigenvalues, and whether the Hessian is that multiple of I.
    _curvature: ClassVar[float | None] = None
    _quadratic: ClassVar[bool] = False
    # A method (x, target, δ) -> (x − prox of δf at x)/δ, written so that nothing cancels.
    _prox_gradient: ClassVar[Any] = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A new formula must not inherit what was true of its parent's.
        if "__call__" in vars(cls):
            for name in set(_FACTS) - set(vars(cls)):
                if getattr(cls, name) is not getattr(Loss, name) and _from_library(cls, name):
                    setattr(cls, name, getattr(Loss, name))

    @abc.abstractmethod
    def __call__(self, action: jax.Array, target: Any) -> jax.Array:
        """Returns the loss of one action, a scalar."""

    def gradient_bound(self, target: Any, decision_set: ConvexSet) -> jax.Array:
        """Returns G, a bound on the Euclidean norm of the gradient over the set.

        The built-in losses give a true bound. This default is an estimate: the largest finite
        norm at the centre and at the set's extreme points in a number of directions.
        """
        center = _checks.floats("center", decision_set.center)
        target = self._shaped(target, center.shape)
        slope = functools.partial(self._gradient, target=target)
        axes = np.eye(min(center.size, _PROBED_AXES), center.size)
        fixed = np.concatenate([axes, 2 * axes - 1, np.ones((1, center.size))])
        directions = jnp.asarray(fixed.reshape(-1, *center.shape), float)
        directions = jnp.concatenate([directions, jax.lax.stop_gradient(slope(center))[None]])
        probes = jax.vmap(decision_set.minimize_linear)(jnp.concatenate([directions, -directions]))
        probes = jnp.concatenate([center[None], probes])
        # Only the steepest probe is differentiated, so a pole at another one does no harm.
        sizes = jax.lax.stop_gradient(jax.vmap(lambda probe: norm(slope(probe)))(probes))
        return norm(slope(probes[jnp.argmax(jnp.where(jnp.isfinite(sizes), sizes, -1))]))

    def _penalty(self, target: Any, decision_set: ConvexSet) -> Any:
        """A κ with f(Π(x)) ≤ f(x) + κ·dist(x, K) for all x. `None` says that 0 always does."""
        return self.gradient_bound(target, decision_set)

    def _continued(self, target: Any, decision_set: ConvexSet) -> "Loss":
        """A convex loss that equals this one on the set, and may be gentler outside it."""
        return self

    def _screen(self, target: Any, action_shape: tuple[int, ...]) -> tuple[Any, jax.Array]:
        """Returns a target that is safe to differentiate at, and whether the given one is valid."""
        leaves, structure = jax.tree.flatten(self._shaped(target, action_shape))
        valid = jnp.array(True)
        for index, leaf in enumerate(leaves):
            if jnp.issubdtype(leaf.dtype, jnp.inexact):
                valid &= jnp.all(jnp.isfinite(leaf))
                leaves[index] = jnp.where(jnp.isfinite(leaf), leaf, 1)
        return jax.tree.unflatten(structure, leaves), valid

    def _shaped(self, target: Any, action_shape: tuple[int, ...]) -> Any:
        """Returns the target as arrays, refusing a shape that does not suit the action."""

        def cast(leaf: Any) -> jax.Array:
            is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
            return _checks.floats("target", leaf) if is_real else jnp.asarray(leaf)

        return None if target is None else jax.tree.map(cast, _checks.arrays("target", target))

    def _gradient(self, action: jax.Array, target: Any) -> jax.Array:
        return jax.grad(self._scalar)(action, target)

    def _height(self, action: jax.Array, target: Any, slope: jax.Array) -> jax.Array:
        """The loss, given a subgradient, which decides the derivative on a kink."""
        return self._scalar(action, target)

    def _scalar(self, action: jax.Array, target: Any) -> jax.Array:
        """The loss, checked to be one number."""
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

    fn: Callable[[jax.Array, Any], jax.Array] = static()

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function of an action and a target, got {self.fn!r}")

    def __call__(self, action: jax.Array, target: Any) -> jax.Array:
        action = _checks.floats("action", action)
        return _one_number(self.fn(action, self._shaped(target, action.shape)))


class ArrayLoss(Loss):
    """A loss whose target is an array of floats with the shape of the action."""

    _target_rule: ClassVar[str] = "finite, and small enough for the gradient to be finite"

    def _in_domain(self, target: jax.Array) -> Any:
        return True

    def _screen(self, target: Any, action_shape: tuple[int, ...]) -> tuple[Any, jax.Array]:
        target = self._shaped(target, action_shape)
        valid = jnp.all(jnp.isfinite(target) & self._in_domain(target))
        return jnp.where(valid, target, 1 / target.size), valid

    def _shaped(self, target: Any, action_shape: tuple[int, ...]) -> jax.Array:
        target = _checks.floats("target", target)
        if {target.shape, action_shape} == {(), (1,)}:
            return target.reshape(action_shape)
        if target.shape != action_shape:
            raise ValueError(
                f"target must have the action's shape {action_shape} for {type(self).__name__}, "
                f"got {target.shape}"
            )
        return target

    def _pair(self, action: Any, target: Any) -> tuple[jax.Array, jax.Array]:
        action = _checks.floats("action", action)
        return action, self._shaped(target, action.shape)


class SeparableLoss(ArrayLoss):
    """A sum of one convex function per coordinate."""

    @abc.abstractmethod
    def _slopes(self, action: jax.Array, target: jax.Array) -> jax.Array:
        """The gradient, taking the subgradient nearest 0 at a kink."""

    def _penalty(self, target: Any, decision_set: ConvexSet) -> Any:
        corners = decision_set._corners()
        if corners is None:
            return self.gradient_bound(target, decision_set)
        # Leaving a box gains only on faces where the loss still falls outwards.
        at_lower, at_upper = (self._slopes(corner, target) for corner in corners)
        return norm(jnp.maximum(jnp.maximum(at_lower, -at_upper), 0))


def _from_library(cls: type, name: str) -> bool:
    owner = next(base for base in cls.__mro__ if name in vars(base))
    return owner.__module__.startswith("jboost.") and not cls.__module__.startswith("jboost.")


def _one_number(value: Any) -> jax.Array:
    value = jnp.asarray(value, float)
    if value.size != 1:
        raise ValueError(
            f"the loss must return one number, got shape {value.shape}: "
            "sum over the action, and check the target's shape"
        )
    return value.reshape(())
