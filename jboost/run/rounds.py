"""One round of any algorithm, through its public methods alone. The drivers are built on it."""

import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.struct import select
from jboost._core.types import Algorithm, ArrayLike, PyTree, State, Target
from jboost._kernels.loop import Row
from jboost.run.traces import BanditTrace, Trace
from jboost.today import filled


def is_bandit(algorithm: Algorithm) -> bool:
    return hasattr(algorithm, "act")


def check_algorithm(algorithm: Algorithm) -> None:
    methods = "init", "act" if is_bandit(algorithm) else "predict", "update"
    has_methods = not isinstance(algorithm, type) and all(hasattr(algorithm, m) for m in methods)
    if not has_methods or _takes(algorithm.init, "decision_set"):  # a weak learner has them too
        raise TypeError(
            "algorithm must be an OnlineBooster, a bandit, or a pytree with the same init, update "
            f"and predict or act, got {type(algorithm).__name__}"
        )
    if any(leaf is algorithm for leaf in jax.tree.leaves(algorithm)):
        raise TypeError(f"{type(algorithm).__name__} must be a pytree, such as a jboost.Struct")


def has_memory(algorithm: Algorithm) -> bool:
    """Whether its loss takes the last `memory` actions, so that it must know of every real row."""
    return hasattr(algorithm, "after_playing")


def check_takes_limits(algorithm: Algorithm, masks: ArrayLike, within: PyTree) -> None:
    method = algorithm.act if is_bandit(algorithm) else algorithm.predict
    for name, given, plural in ("mask", masks, "masks"), ("within", within, "set `within`"):
        if given is not None and not _takes(method, name):
            raise TypeError(f"{type(algorithm).__name__} takes no {plural}")


def check_masks(masks: ArrayLike, costs: ArrayLike, count: int) -> ArrayLike:
    """Returns the arms allowed in each row, as booleans. `costs` are a bandit's, or `None`."""
    masks = checks.arrays("masks", masks)
    masks = masks if checks.is_traced(masks) else jax.device_get(masks)
    if costs is None and (masks.ndim != 2 or len(masks) != count):
        raise ValueError(f"masks must have shape ({count}, arms), got {masks.shape}")
    if costs is not None and masks.shape != jnp.shape(costs):
        raise ValueError(f"masks must have the costs' shape {jnp.shape(costs)}, got {masks.shape}")
    checks.refuse_unless(
        (masks.astype(bool).astype(masks.dtype) == masks).all(axis=-1), "masks", "true or false"
    )
    checks.refuse_unless(masks.any(axis=-1), "masks", "true for at least one arm")
    return masks.astype(bool)


def raise_if_skipped(
    algorithm: Algorithm, skipped: ArrayLike, weights: ArrayLike, rows: Row | None = None
) -> None:
    weights = jax.device_get(weights)
    if rows is not None and _takes(getattr(algorithm, "raise_if_skipped", id), "within"):
        algorithm.raise_if_skipped(skipped, weights, rows.within, rows.mask)
    elif hasattr(algorithm, "raise_if_skipped"):
        algorithm.raise_if_skipped(skipped, weights)
    checks.refuse_unless((weights >= 0) & (weights < jnp.inf), "weight", "finite and at least 0")
    checks.refuse_unless(~skipped, "cost" if is_bandit(algorithm) else "target", "finite")


def play(algorithm: Algorithm, state: State, row: Row) -> tuple[State, PyTree]:
    """Plays a row, or a mini-batch with one state, and learns it. Returns that part of a trace."""
    lesson, action = _prepare(algorithm, state, row)
    state, played = learn(algorithm, state, lesson, row.weight)
    if not is_bandit(algorithm):
        return state, played
    return state, BanditTrace(action, *played[1:], lesson[1].arm, lesson[1].probabilities)


def rehearse(algorithm: Algorithm, state: State, row: Row) -> tuple[PyTree, PyTree]:
    """Plays without learning. Returns the arguments for a later `learn`, and that part of a trace.

    Only `update` knows the loss, so it is called, and the compiler drops the unused new state.
    """
    lesson, _ = _prepare(algorithm, state, row)
    decided = row._replace(decision=lesson[1]) if is_bandit(algorithm) else row
    entry = play(algorithm, state, decided)[1]
    if has_memory(algorithm):
        lesson = (*lesson[:2], lesson[2] | {"played": entry.actions})
    return lesson, entry


def recorded(record: Callable[..., PyTree], algorithm: Algorithm, state: State, row: Row) -> PyTree:
    """What a user's `record` says of a row, or of each row of a mini-batch."""

    def one(context: ArrayLike, target: Target) -> PyTree:
        return checks.arrays("what record returns", record(algorithm, state, context, target))

    return jax.tree.map(jnp.asarray, each(one, row)(row.context, row.target))


def choose(algorithm: Algorithm, state: State, row: Row) -> tuple[PyTree, jax.Array]:
    """Returns one row's decision, which is `None` for a booster, and its action."""
    check_takes_limits(algorithm, row.mask, row.within)
    if not is_bandit(algorithm):
        return None, jnp.asarray(algorithm.predict(state, row.context, **_limits(row)))
    decision = row.decision
    if decision is None:
        decision = algorithm.act(state, row.key, row.context, **_limits(row))
    if hasattr(decision, "action"):
        return decision, decision.action
    return decision, jax.nn.one_hot(decision.arm, len(decision.probabilities))


def each(function: Callable[..., PyTree], row: Row) -> Callable[..., PyTree]:
    """A function of one row, mapped over the rows if `row` is a mini-batch."""
    return jax.vmap(function) if jnp.ndim(row.weight) else function


def cost_of(action: jax.Array, costs: ArrayLike) -> jax.Array:
    """costs·action. What was not played may hold anything, even NaN."""
    costs = checks.floats("each row of costs", costs, action.shape)
    return jnp.sum(action * jnp.where(action == 0, 0, costs))


def screen(target: Target) -> tuple[Target, jax.Array]:
    """Returns a target that is safe to compute with, and whether the given one is finite."""
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(target)]).all()
    return select(finite, target, jax.tree.map(jnp.ones_like, target)), finite


def _limits(row: Row) -> dict[str, PyTree]:
    limits = {"mask": row.mask, "within": row.within}
    return {name: limit for name, limit in limits.items() if limit is not None}


def _prepare(algorithm: Algorithm, state: State, row: Row) -> tuple[PyTree, ArrayLike]:
    """Returns the arguments of `update` after the state, and a bandit's action.

    A booster's keyword arguments, if it has any, are a third item.
    """

    def decide(row: Row) -> tuple[PyTree, jax.Array]:
        decision, action = choose(algorithm, state, row)
        # Only an environment, which has seen the decision, can give the played cost alone.
        is_played_cost = row.decision is not None and jnp.ndim(row.target) == 0 < action.ndim
        cost = jnp.asarray(row.target, float) if is_played_cost else cost_of(action, row.target)
        return (row.context, decision, cost), action

    if is_bandit(algorithm):
        return each(decide, row)(row)
    options = _limits(row) | ({"is_real": row.is_real} if has_memory(algorithm) else {})
    return (row.context, row.target, options)[: 2 + bool(options)], None


def learn(
    algorithm: Algorithm, state: State, lesson: PyTree, weight: jax.Array, is_real: ArrayLike = True
) -> tuple[State, Trace]:
    """`update(state, *lesson)`, for one row or a mini-batch."""
    screens_itself = hasattr(algorithm, "raise_if_skipped")
    given, options = lesson, {}
    if not is_bandit(algorithm) and len(lesson) > 2:
        given, options = lesson[:2], dict(lesson[2])
    if has_memory(algorithm):
        options["is_real"] &= is_real
    if not weight.ndim and not screens_itself:
        return _learn_screened(algorithm, state, given, weight, options)
    if not weight.ndim:
        state, info = algorithm.update(state, *given, weight=weight, **options)
    elif screens_itself and hasattr(algorithm, "update_batch"):
        options = {"masks" if name == "mask" else name: value for name, value in options.items()}
        state, info = algorithm.update_batch(state, *given, weight, **options)
    else:
        played = jax.vmap(lambda *row: learn(algorithm, state, *row)[1])(lesson, weight)
        state, _ = jax.lax.scan(lambda s, row: learn(algorithm, s, *row), state, (lesson, weight))
        return state, played
    return state, Trace(info.action, info.loss, info.skipped)


def _learn_screened(
    algorithm: Algorithm, state: State, lesson: PyTree, weight: jax.Array, options: PyTree
) -> tuple[State, Trace]:
    """Keeps bad rows and padding from an algorithm that does not say that it handles them."""
    target = lesson[-1]
    if "mask" in options:
        target = filled(getattr(algorithm, "loss", None), target, options["mask"])
    target, valid = screen(target)
    valid &= jnp.isfinite(weight) & (weight >= 0)
    weight = jnp.where(valid, weight, 0)
    options |= {"weight": weight} if _takes(algorithm.update, "weight") else {}
    learnt, info = algorithm.update(state, *lesson[:-1], target, **options)
    if not is_bandit(algorithm) and not (hasattr(info, "action") and hasattr(info, "loss")):
        name = type(algorithm).__name__
        raise TypeError(f"{name}.update must return (state, info), with info.action and info.loss")
    action, loss = (None, target) if is_bandit(algorithm) else (info.action, info.loss)
    skipped = ~valid | getattr(info, "skipped", False)
    played = Trace(action, jnp.where(skipped, 0, loss), skipped)  # type: ignore[arg-type]
    return select((weight > 0) & ~skipped, learnt, state), played


def _takes(method: Callable[..., object], name: str) -> bool:
    return name in inspect.signature(method).parameters
