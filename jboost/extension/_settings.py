"""How a booster's `delta` and `kappa` settings become one round's extension."""

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.types import Scalar, Setting, Target
from jboost.extension._operator import Extension, NarrowExtension
from jboost.extension._splitting import NARROW_STIFFNESS
from jboost.learners import Mixer
from jboost.losses import Loss

# The default δ rounds a kink off over this fraction of the set's diameter.
_NARROW = 1e-4


def check_delta(value: Setting) -> Setting:
    """Returns a booster's `delta` if it is `None`, `"theorem"` or a positive number."""
    return checks.positive("delta", value) if _is_number(value) else _named("delta", value)


def check_kappa(value: Setting) -> Setting:
    """Returns a booster's `kappa` if it is `None`, `"theorem"` or a number, at least 0."""
    return checks.non_negative("kappa", value) if _is_number(value) else _named("kappa", value)


def extend_for_round(
    loss: Loss, target: Target, mixer: Mixer, delta: Setting, kappa: Setting
) -> Extension:
    """Returns the extension for one screened target, deriving the settings that are not numbers."""
    decision_set, is_narrow = mixer.decision_set, delta is None
    if not (_is_number(delta) and _is_number(kappa)):
        bound = loss.gradient_bound(target, decision_set)
    if not _is_number(delta):
        width = _NARROW if delta is None else 1 / (mixer.gamma * mixer.num_learners**0.5)
        delta = width * _ratio(decision_set.diameter, bound)
    if is_narrow and loss.hessian_bound is not None and not loss.is_quadratic:
        delta = jnp.minimum(delta, NARROW_STIFFNESS / jnp.maximum(loss.hessian_bound, 1e-30))
    if kappa is None:
        # Only the loss on the set matters, so continue it in the way that needs least penalty.
        loss = loss.continued_outside(target, decision_set)
        kappa = loss.exit_penalty(target, decision_set)
    elif not _is_number(kappa):
        kappa = bound
    return (NarrowExtension if is_narrow else Extension)(loss, decision_set, delta, kappa)


def _ratio(diameter: Scalar, bound: Scalar) -> jax.Array:
    """D/G. If either is 0 there is nothing to learn, and any δ that can be divided by will do."""
    ratio = jnp.where(diameter > 0, diameter, 1) / jnp.where(bound > 1e-18, bound, 1)
    return jnp.maximum(ratio, 1e-30)


def _is_number(value: Setting) -> bool:
    return value is not None and not isinstance(value, str)


def _named(name: str, value: str | None) -> str | None:
    if value not in (None, "theorem"):
        raise ValueError(f"{name} must be None, 'theorem' or a number, got {value!r}")
    return value
