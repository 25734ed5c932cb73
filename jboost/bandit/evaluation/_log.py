"""Reads and checks logged rows, masks and policies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.types import ArrayLike
from jboost.bandit._decision import on_host_if_possible, one_hot


class Log(NamedTuple):
    """Logged rows. Arms are floats, so that 1.5 and NaN are refused and not rounded."""

    arms: jax.Array
    costs: jax.Array
    probabilities: jax.Array  # of the arm that was played
    valid: jax.Array


def read_log(arms: ArrayLike, costs: ArrayLike, probabilities: ArrayLike, num_arms: int) -> Log:
    """Refuses bad rows, or under `jit` flags them. Probabilities may be given for every arm."""
    arms, costs = checks.floats("arms", arms), checks.floats("costs", costs)
    probabilities = checks.floats("probabilities", probabilities)
    rows = checks.num_rows(arms=arms, costs=costs, probabilities=probabilities)
    arms, costs = checks.floats("arms", arms, (rows,)), checks.floats("costs", costs, (rows,))
    if probabilities.shape not in ((rows,), (rows, num_arms)):
        raise ValueError(
            f"probabilities must have shape {(rows,)} or {(rows, num_arms)}, "
            f"got {probabilities.shape}"
        )
    probabilities, is_arm, is_probability, is_cost = _screen(arms, costs, probabilities, num_arms)
    checks.refuse_unless(is_arm, "arms", f"whole numbers from 0 to {num_arms - 1}")
    checks.refuse_unless(is_probability, "probabilities", "in (0, 1] for the arm played")
    checks.refuse_unless(is_cost, "costs", "finite")
    return Log(arms, costs, probabilities, is_arm & is_probability & is_cost)


def read_rows(name: str, value: ArrayLike, rows: int, shape: tuple[int | None, ...]) -> jax.Array:
    """An array with a row for each of the log's. An empty list counts as no rows."""
    array = checks.floats(name, value)
    array = array.reshape(0, *(side or 1 for side in shape)) if array.shape == (0,) else array
    return checks.floats(name, array, (rows, *shape))


def read_mask(name: str, mask: ArrayLike, shape: tuple[int, ...]) -> ArrayLike:
    """The allowed arms as booleans. Under `jit` a bad mask allows none."""
    if mask is None:
        return np.ones(shape, bool)
    mask = checks.floats(name, on_host_if_possible(mask)[1], shape)
    mask = on_host_if_possible(mask)[1]
    is_boolean = ((mask == 0) | (mask == 1)).all(axis=-1)
    checks.refuse_unless(is_boolean, name, "true or false for each arm")
    checks.refuse_unless((mask == 1).any(axis=-1), name, "true for at least one arm")
    return (mask == 1) & is_boolean[..., None]


@jax.jit(static_argnames="num_arms")
def _screen(
    arms: jax.Array, costs: jax.Array, probabilities: jax.Array, num_arms: int
) -> tuple[jax.Array, ...]:
    played = one_hot(arms, num_arms)
    if probabilities.ndim == 2:
        probabilities = jnp.sum(jnp.where(played, probabilities, 0), axis=1)
    is_probability = (probabilities > 0) & (probabilities <= 1)
    return probabilities, played.any(axis=1), is_probability, jnp.isfinite(costs)
