"""What a bandit hands out when it acts, and takes back with the cost."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost import _checks
from jboost._stored import stored_as
from jboost._types import Scalar

NO_ARM = -1


@stored_as("bandit.Decision")
class Decision(NamedTuple):
    """One choice. It holds all that `update` needs besides the context, however late that is."""

    arm: jax.Array
    """The arm to play. −1 if the action is no arm, or if under `jit` the mask allowed none."""
    probabilities: jax.Array
    """The probability that each arm had of being played, shape (arms,)."""
    action: jax.Array
    """The point to play. For an arm it is that arm's basis vector."""
    importance: Scalar = 0.0
    """Algorithm 2's factor on the cost: d/η if the round explored, and 0 otherwise."""


@stored_as("bandit.BanditInfo")
class BanditInfo(NamedTuple):
    """What happened in a round."""

    action: jax.Array
    """The decision's action."""
    loss: jax.Array
    """Its cost, unweighted. 0 in a skipped round."""
    skipped: jax.Array
    """Whether a bad cost, decision or weight left the state as it was."""


class Played(NamedTuple):
    """A round as `update` is told of it."""

    context: jax.Array
    decision: Decision
    cost: jax.Array
    weight: jax.Array


def draw(key: jax.Array, probabilities: jax.Array) -> jax.Array:
    """An arm drawn with these probabilities. One of probability 0 is never drawn."""
    logits = jnp.log(jax.lax.stop_gradient(probabilities))
    return jax.random.categorical(key, logits).astype(jnp.int32)


def check_decision(decision: object, shape: tuple[int, ...]) -> Decision:
    """Returns a decision with array fields, as it may have been stored as lists meanwhile."""
    if not isinstance(decision, Decision):
        raise TypeError(f"decision must be the Decision from act, got {type(decision).__name__}")
    return Decision(
        _checks.floats("decision.arm", decision.arm, ()),  # so that 1.5 is refused, not rounded
        _checks.floats("decision.probabilities", decision.probabilities, (math.prod(shape),)),
        _checks.floats("decision.action", decision.action, shape),
        _checks.floats("decision.importance", decision.importance, ()),
    )


def played_arm(decision: Decision) -> jax.Array:
    """True at the decision's arm, and nowhere if it has none."""
    return jnp.arange(len(decision.probabilities)) == decision.arm


def is_playable(decision: Decision) -> jax.Array:
    """Whether the decision names an arm that could have been drawn."""
    chances = decision.probabilities
    return (
        jnp.any(played_arm(decision) & (chances > 0))
        & jnp.all((chances >= 0) & (chances <= 1))
        & is_non_negative(decision.importance)
    )


def is_non_negative(value: jax.Array) -> jax.Array:
    return jnp.isfinite(value) & (value >= 0)
