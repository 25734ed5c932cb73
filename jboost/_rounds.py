"""One round of any algorithm, through `update` and `act` alone. The drivers are built on it."""

import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jboost import _checks, _memory
from jboost._stored import stored_as

_SMALL_STATE_BYTES = 2**18


@stored_as("jboost.Trace")
class Trace(NamedTuple):
    """What happened in each row of a run. Every field has one entry per row."""

    actions: jax.Array
    """The actions, each chosen before its target was seen."""
    losses: jax.Array
    """Their losses, unweighted. 0 in a skipped row."""
    skipped: jax.Array
    """Whether a bad target or weight left the state as it was."""


@stored_as("jboost.BanditTrace")
class BanditTrace(NamedTuple):
    """What happened in each row of a bandit's run: a log for off-policy evaluation."""

    actions: jax.Array
    """The points played."""
    losses: jax.Array
    """Their costs, the only ones that the bandit saw. 0 in a skipped row."""
    skipped: jax.Array
    """Whether a bad cost, mask or weight left the state as it was."""
    arms: jax.Array
    """The arms played."""
    probabilities: jax.Array
    """The probability that each arm had of being played, shape (rows, arms)."""


class Row(NamedTuple):
    """The inputs of a round, or of many along leading axes."""

    context: Any
    target: Any  # for a bandit, the cost of every arm
    weight: Any
    mask: Any = None
    key: Any = None


def is_bandit(algorithm: Any) -> bool:
    return hasattr(algorithm, "act")


def check_algorithm(algorithm: Any) -> None:
    if isinstance(algorithm, type) or not hasattr(algorithm, "raise_if_skipped"):
        raise TypeError(
            f"algorithm must be an OnlineBooster or a bandit, got {type(algorithm).__name__}"
        )


def check_takes_masks(algorithm: Any) -> None:
    if not is_bandit(algorithm) or "mask" not in inspect.signature(algorithm.act).parameters:
        raise TypeError(f"{type(algorithm).__name__} takes no masks")


def check_masks(algorithm: Any, masks: Any, costs: Any) -> Any:
    """Returns the arms allowed in each row, as booleans."""
    check_takes_masks(algorithm)
    masks = _checks.arrays("masks", masks)
    if jnp.shape(masks) != jnp.shape(costs):
        raise ValueError(f"masks must have the costs' shape {costs.shape}, got {jnp.shape(masks)}")
    _checks.refuse_unless(((masks == 0) | (masks == 1)).all(axis=-1), "masks", "true or false")
    _checks.refuse_unless(masks.any(axis=-1), "masks", "true for at least one arm")
    return masks != 0


def round_keys(key: jax.Array, rounds: jax.Array) -> jax.Array:
    """A key for each round that depends on its number alone, however the rounds are grouped."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, rounds)


def play(algorithm: Any, state: Any, row: Row) -> tuple[Any, Any]:
    """Plays one row and learns from it. Returns the new state and one entry of a trace."""
    if is_bandit(algorithm):
        return _learn_decision(algorithm, state, row, _decide(algorithm, state, row))
    state, info = algorithm.update(state, row.context, row.target, row.weight)
    return state, Trace(info.action, info.loss, info.skipped)


def play_batch(algorithm: Any, state: Any, rows: Row) -> tuple[Any, Any]:
    """Plays several rows with one state, then learns from them all."""
    if is_bandit(algorithm):
        decisions = jax.vmap(lambda row: _decide(algorithm, state, row))(rows)
        return jax.lax.scan(
            lambda state, played: _learn_decision(algorithm, state, *played),
            state,
            (rows, decisions),
        )
    state, info = algorithm.update_batch(state, rows.context, rows.target, rows.weight)
    return state, Trace(info.action, info.loss, info.skipped)


def replay_if_small(play_round: Any, state: Any) -> Any:
    """Has a gradient save each round's state, if small, in place of its many intermediate values.

    Playing the round again is then quicker than storing them, and takes less memory.
    """
    is_small = _memory.size_in_bytes(state) <= _SMALL_STATE_BYTES
    return jax.checkpoint(play_round, prevent_cse=False) if is_small else play_round


def flatten_rounds(tree: Any, num_axes: int, count: int) -> Any:
    """Merges the leading axes that nested scans leave, and drops the padding after `count`."""
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, num_axes)[:count], tree)


def pad_rows(rows: Row, count: int, xp: Any = jnp) -> Row:
    """Lengthens to `count` rows with copies of the last at weight 0, which change no state."""

    def pad(leaf: Any, mode: str = "edge") -> Any:
        return xp.pad(leaf, [(0, count - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), mode)

    if len(rows.weight) == count:
        return rows
    padded = jax.tree.map(pad, rows._replace(weight=None))
    return padded._replace(weight=pad(rows.weight, "constant"))


def _decide(bandit: Any, state: Any, row: Row) -> Any:
    options = {} if row.mask is None else {"mask": row.mask}
    return bandit.act(state, row.key, row.context, **options)


def _learn_decision(bandit: Any, state: Any, row: Row, decision: Any) -> tuple[Any, BanditTrace]:
    cost = bandit._played_cost(decision, row.target)
    state, info = bandit.update(state, row.context, decision, cost, weight=row.weight)
    return state, BanditTrace(
        info.action, info.loss, info.skipped, decision.arm, decision.probabilities
    )
