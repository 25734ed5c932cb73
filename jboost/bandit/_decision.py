"""What a bandit hands out when it acts, and takes back with the cost."""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import ArrayLike, PyTree, Scalar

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
    """A row as `update` is told of it, or B rows along a leading axis."""

    context: jax.Array
    decision: Decision
    cost: jax.Array
    weight: jax.Array


def uniform(allowed: jax.Array) -> jax.Array:
    """Equal probabilities for the arms allowed."""
    return allowed.astype(float) / jnp.sum(allowed, dtype=float)


def draw(key: jax.Array, probabilities: jax.Array) -> jax.Array:
    """An arm drawn with these probabilities. One of probability 0 is never drawn."""
    logits = jnp.log(jax.lax.stop_gradient(probabilities))
    return jax.random.categorical(key, logits).astype(jnp.int32)


def check_decision(
    decision: object, shape: tuple[int, ...], rows: tuple[int, ...] = ()
) -> Decision:
    """Returns a decision with array fields, as it may have been stored as lists meanwhile."""
    if not isinstance(decision, Decision):
        raise TypeError(f"decision must be the Decision from act, got {type(decision).__name__}")
    arm, probabilities, action, importance = decision
    if isinstance(importance, float):  # the default serves any number of rows
        importance = np.full(rows, importance)
    arm = on_host_if_possible(arm)[1]  # JAX would convert it with a program of its own
    return Decision(
        checks.floats("decision.arm", arm, rows),  # so that 1.5 is refused, not rounded
        checks.floats("decision.probabilities", probabilities, (*rows, math.prod(shape))),
        checks.floats("decision.action", action, rows + shape),
        checks.floats("decision.importance", importance, rows),
    )


def on_host_if_possible(tree: PyTree) -> tuple[ModuleType, PyTree]:
    """NumPy and the tree in NumPy arrays, which need no compilation. Under `jit`, JAX's own."""
    return (jnp, tree) if checks.is_traced(tree) else (np, jax.tree.map(_to_numpy, tree))


def _to_numpy(leaf: ArrayLike) -> ArrayLike:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


# These take NumPy's arrays or JAX's, with any leading axes.
def one_hot(arms: ArrayLike, num_arms: int) -> ArrayLike:
    """True at each arm, and nowhere for a number that is no arm."""
    return arms[..., None] == np.arange(num_arms, dtype=arms.dtype)[(None,) * arms.ndim]


def played_arm(decision: Decision) -> ArrayLike:
    return one_hot(decision.arm, decision.probabilities.shape[-1])


def is_playable(decision: Decision) -> ArrayLike:
    """Whether the decision names an arm that could have been drawn."""
    chances = decision.probabilities
    return (
        (played_arm(decision) & (chances > 0)).any(axis=-1)
        & ((chances >= 0) & (chances <= 1)).all(axis=-1)
        & is_non_negative(decision.importance)
    )


def is_non_negative(value: ArrayLike) -> ArrayLike:
    return (value >= 0) & (value < np.inf)
