"""A stream with a state that answers the action, and calls to it that check what it returns."""

import abc
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core import checks, pytree_contexts
from jboost._core.struct import Struct
from jboost._core.types import ArrayLike, PyTree, State, Target
from jboost.sets import ConvexSet


class Environment(Struct, abc.ABC):
    """A closed loop for `simulate`: a stream with a state, which sees each action and answers it.

    Annotated fields are its settings. They can be swept, as `settings={"environment.leak": ...}`,
    and differentiated. The methods must be pure JAX functions.

    Example:
        >>> import jax, jboost
        >>> from jboost import learners, losses, sets
        >>> class Tank(jboost.Environment):
        ...     leak: float
        ...     def init(self, key):
        ...         return 0.0, [0.0]
        ...     def step(self, level, key, inflow):
        ...         left = (1 - self.leak) * level
        ...         level = left + inflow
        ...         return level, 1 - left, [level], {"level": level}
        >>> booster = jboost.OnlineBooster(sets.Box(0, 1), losses.Squared(), learners.Ridge(), 8)
        >>> result = jboost.simulate(booster, Tank(leak=0.3), num_rounds=300)
        >>> round(float(result.reports["level"].select(round=300)), 1)
        1.0
    """

    @abc.abstractmethod
    def init(self, key: jax.Array) -> tuple[State, ArrayLike]:
        """Returns the first state, which is any pytree of arrays, and the first context."""

    @abc.abstractmethod
    def step(self, state: State, key: jax.Array, action: jax.Array) -> tuple[PyTree, ...]:
        """Returns the next state, this round's target and the next context.

        A dict of further quantities, such as `{"cost": cost}`, may follow as a fourth item, and
        `simulate` reports them. A bandit's action is the basis vector of its arm, and its target
        is the cost of every arm, or one number: the cost of what it played.
        """

    def allowed_arms(self, state: State) -> ArrayLike:
        """Returns the coming round's mask for a bandit or a simplex, or `None` to allow all."""
        return None

    def allowed_set(self, state: State) -> ConvexSet | None:
        """Returns a booster's set for the coming round, or `None` to allow all of its own."""
        return None


class Scene(NamedTuple):
    """An environment between two rounds."""

    state: State
    context: PyTree


def begin(environment: Environment, key: jax.Array, integers: bool = False) -> Scene:
    name = f"{type(environment).__name__}.init"
    returned = environment.init(key)
    if not isinstance(returned, tuple) or len(returned) != 2:
        raise TypeError(f"{name} must return (state, first context), got {_describe(returned)}")
    context = pytree_contexts.of_stream(
        f"the first context that {name} returns", returned[1], integers
    )
    return Scene(_as_arrays(f"the state that {name} returns", returned[0]), context)


def answer(
    environment: Environment, scene: Scene, key: jax.Array, action: jax.Array
) -> tuple[Scene, Target, dict[str, jax.Array]]:
    """Returns the next scene, the target and the reports."""
    name = f"{type(environment).__name__}.step"
    returned = environment.step(scene.state, key, action)
    if isinstance(returned, tuple) and len(returned) == 3:
        returned = (*returned, {})
    if not isinstance(returned, tuple) or len(returned) != 4 or not _is_reports(returned[3]):
        raise TypeError(
            f"{name} must return (state, this round's target, next context), and may add a dict "
            f"of numbers by name, got {_describe(returned)}"
        )
    state, target, context, reports = returned
    state = _like(name, _as_arrays(f"the state that {name} returns", state), scene.state)
    target = checks.arrays(f"the target that {name} returns", target)
    context = _context_like(f"the next context that {name} returns", context, scene.context)
    reports = {k: checks.floats(f"the {k!r} that {name} reports", v) for k, v in reports.items()}
    return Scene(state, context), jax.tree.map(jnp.asarray, target), reports


def typed_like(scene: Scene, later: Scene) -> Scene:
    """Gives Python numbers in the first state, such as a stock of 0, the types of later states."""
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), scene, later)


def _context_like(name: str, context: PyTree, before: PyTree) -> PyTree:
    def check(old: jax.Array, new: ArrayLike) -> jax.Array:
        floats = checks.floats(name, new, old.shape)
        if old.dtype == floats.dtype:
            return floats
        if jnp.issubdtype(jnp.asarray(new).dtype, jnp.floating):
            raise TypeError(f"{name} has floats where the first context has {old.dtype}")
        return jnp.asarray(new, old.dtype)

    if not pytree_contexts.is_tree(before):
        return check(before, context)
    context = checks.arrays(name, context)
    if len({jax.tree.structure(context), jax.tree.structure(before)}) > 1:
        raise TypeError(f"{name} must have the first one's structure, {jax.tree.structure(before)}")
    return jax.tree.map(check, before, context)


def _like(name: str, state: State, before: State) -> State:
    rule = f"{name} must return a state with the structure, shapes and types of the one from init"
    if len({jax.tree.structure(state), jax.tree.structure(before)}) > 1:
        raise TypeError(f"{rule}, {jax.tree.structure(before)}, got {jax.tree.structure(state)}")

    def check(path: jax.tree_util.KeyPath, new: jax.Array, old: jax.Array) -> jax.Array:
        if jax.typeof(new).weak_type and jnp.result_type(new, old) == old.dtype:
            new = new.astype(old.dtype)
        if new.shape != old.shape or (new.dtype != old.dtype and not jax.typeof(old).weak_type):
            raise ValueError(
                f"{rule}, but state{jax.tree_util.keystr(path)} changes from shape {old.shape} "
                f"({old.dtype}) to {new.shape} ({new.dtype})"
            )
        return new

    return jax.tree.map_with_path(check, state, before)


def _as_arrays(name: str, state: State) -> State:
    try:
        return jax.tree.map(jnp.asarray, state)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a pytree of numbers and arrays: {error}") from None


def _is_reports(value: object) -> bool:
    return isinstance(value, Mapping) and all(isinstance(name, str) for name in value)


def _describe(value: object) -> str:
    if isinstance(value, tuple):
        return f"a tuple of {len(value)}"
    return "one array" if isinstance(value, jax.Array) else type(value).__name__
