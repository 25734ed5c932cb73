"""Where a simulation's rows come from: arrays, or functions of a key and the round."""

import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks, pytree_contexts
from jboost._core.struct import Struct, static
from jboost._core.types import ArrayLike, PyTree
from jboost.losses import Loss
from jboost.run import rounds
from jboost.sets import ConvexSet
from jboost.simulate._labelled import as_labels
from jboost.simulate.environment import Environment
from jboost.today import read_sets

_FORMS = "a tuple (contexts, targets), a function (key, t) -> (context, target) or an Environment"


class Recorded(Struct):
    """Streams held as arrays. A stream's `source` is its rows."""

    sees_last_action = False

    def draw(self, source: PyTree, key: jax.Array, t: jax.Array, last_action: ArrayLike) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[t], source)


class Generated(Struct):
    """Streams computed a row at a time. A stream's `source` is the index of its function."""

    functions: tuple[Callable[..., PyTree], ...]
    are_adversaries: tuple[bool, ...] = static()
    has_integers: bool = static(default=False)

    @property
    def sees_last_action(self) -> bool:
        return any(self.are_adversaries)

    def draw(self, source: PyTree, key: jax.Array, t: jax.Array, last_action: ArrayLike) -> PyTree:
        return jax.lax.switch(source, self.branches(), jax.random.fold_in(key, t), t, last_action)

    def branches(self) -> list[Callable[..., PyTree]]:
        def branch(function: Callable[..., PyTree], sees: bool) -> Callable[..., PyTree]:
            return lambda *arguments: _tidy(function(*arguments[: 2 + sees]), self.has_integers)

        return list(map(branch, self.functions, self.are_adversaries))


class StreamSet(NamedTuple):
    """Streams that run in one program: all the arrays or functions, or one environment."""

    positions: list[int]
    draws: Recorded | Generated | None
    sources: PyTree  # stacked, one for each stream
    environment: Environment | None = None
    limits: PyTree = None  # the masks or the sets, or their shapes


def gather(
    streams: Any, num_rounds: int | None, center: ArrayLike, integers: bool
) -> tuple[list[StreamSet], np.ndarray, int]:
    """Returns the sets of streams, the streams' labels, and T."""
    if not isinstance(streams, Mapping):
        streams = dict(enumerate(streams if isinstance(streams, list) else [streams]))
    if not streams:
        raise ValueError("streams is empty")
    if num_rounds is not None:
        num_rounds = checks.integer("num_rounds", num_rounds)
    labels, sets, plain = as_labels(list(streams)), [], {}
    for position, (name, one) in enumerate(streams.items()):
        if isinstance(one, type) and issubclass(one, Environment):
            raise TypeError(f"stream {name!r} must be an instance of {one.__name__}, not the class")
        if isinstance(one, Environment):
            sets.append(StreamSet([position], None, None, one))
        else:
            plain[name] = one
    positions = [position for position, name in enumerate(streams) if name in plain]
    if plain and not any(map(callable, plain.values())):
        rows = {name: _read(name, one, num_rounds, integers) for name, one in plain.items()}
        _check_alike(rows, "; num_rounds cuts them to one length")
        xp = jnp if checks.is_traced(list(rows.values())) else np
        stacked = jax.tree.map(lambda *leaves: xp.stack(leaves), *rows.values())
        recorded = StreamSet(positions, Recorded(), stacked, limits=stacked[2])
        return [recorded, *sets], labels, jax.tree.leaves(stacked)[0].shape[1]
    if not all(map(callable, plain.values())):
        raise TypeError("streams must be all arrays or all functions, apart from environments")
    if num_rounds is None:
        raise TypeError("num_rounds is needed when streams are functions or environments")
    if plain:
        sets.insert(0, _generate(positions, plain, center, integers))
    return sets, labels, num_rounds


def review(stream_sets: list[StreamSet], algorithms: list[Any]) -> None:
    """Lets each loss see its set and the recorded targets, which it cannot once they are traced."""
    targets = [
        jax.tree.map(operator.itemgetter(index), one.sources[1])
        for one in stream_sets
        if isinstance(one.draws, Recorded)
        for index in range(len(one.positions))
    ]
    for algorithm in algorithms:
        if not isinstance(loss := getattr(algorithm, "loss", None), Loss):
            continue
        if hasattr(algorithm, "decision_set"):
            loss.check_decision_set(algorithm.decision_set)
        for rows in targets:
            loss.warn_about_targets(rows)


def _generate(
    positions: list[int],
    functions: dict[Any, Callable[..., PyTree]],
    center: ArrayLike,
    integers: bool,
) -> StreamSet:
    generated = Generated(
        tuple(map(as_pytree, functions.values())),
        tuple(map(_sees_last_action, functions.values())),
        integers,
    )
    if generated.sees_last_action and center is None:
        raise TypeError(
            "an adversary starts from the centre of a decision_set, and the algorithm has none: "
            "write the stream as a jboost.Environment"
        )
    arguments = jax.random.key(0), np.int32(0), center
    shapes = [jax.eval_shape(branch, *arguments) for branch in generated.branches()]
    _check_alike(dict(zip(functions, shapes, strict=True)), "")
    sources = np.arange(len(functions), dtype=np.int32)
    return StreamSet(positions, generated, sources, limits=shapes[0][2])


def as_pytree(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function that `jit` takes as an argument. Those that are pytrees keep their leaves."""
    is_pytree = isinstance(function, jax.tree_util.Partial | Struct)
    return function if is_pytree else jax.tree_util.Partial(function)


def _sees_last_action(function: Callable[..., PyTree]) -> bool:
    signature = inspect.signature(function)
    try:
        signature.bind("key", "t")
    except TypeError:
        return True
    return "last_action" in signature.parameters


def _split(stream: Any, name: str) -> tuple[PyTree, ...]:
    if not isinstance(stream, tuple) or len(stream) not in (2, 3):
        raise TypeError(f"{name} must be {_FORMS}, got {type(stream).__name__}")
    return stream[0], stream[1], stream[2] if len(stream) == 3 else None


def limits_of(limit: PyTree) -> dict[str, PyTree]:
    """A stream's third item, which is a mask or a set, as fields of a `Row`."""
    is_set = isinstance(limit, ConvexSet)
    return {"mask": None if is_set else limit, "within": limit if is_set else None}


def _tidy(row: PyTree, integers: bool) -> tuple[PyTree, ...]:
    """Gives every function's row the same types, whatever mix of ints and floats it returns."""
    context, target, mask = _split(row, "each stream")
    target = jax.tree.map(jnp.asarray, checks.arrays("a stream's target", target))
    if mask is not None:
        mask = (
            jax.tree.map(jnp.asarray, mask)
            if isinstance(mask, ConvexSet)
            else jnp.asarray(mask, bool)
        )
    return pytree_contexts.of_stream("a stream's context", context, integers), target, mask


def _read(name: Any, stream: Any, num_rounds: int | None, integers: bool) -> tuple[PyTree, ...]:
    contexts, targets, masks = _split(stream, f"stream {name!r}")
    contexts = pytree_contexts.of_stream("contexts", contexts, integers)
    targets = checks.arrays("targets", targets)
    count = checks.num_rows(contexts=contexts, targets=targets)
    if count < (num_rounds or 1):
        raise ValueError(f"stream {name!r} has {count} rows and needs {num_rounds or 1} or more")
    if isinstance(masks, ConvexSet):
        read_sets(None, masks, None, (count,))
    elif masks is not None:
        masks = rounds.check_masks(
            masks, targets if getattr(targets, "ndim", 0) == 2 else None, count
        )
    rows = contexts, targets, masks
    rows = rows if checks.is_traced(rows) else jax.device_get(rows)
    return jax.tree.map(lambda leaf: leaf[:num_rounds], rows)


def _check_alike(rows: dict[Any, Any], hint: str) -> None:
    def layout(context: PyTree, target: PyTree, limit: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(limit)
        return *jax.tree.map(lambda leaf: list(leaf.shape), (context, target, leaves)), structure

    shapes = {name: layout(*row) for name, row in rows.items()}
    first = next(iter(shapes))
    for name, shape in shapes.items():
        if shape != shapes[first]:
            raise ValueError(
                f"streams must have the same shapes, but {first!r} has {shapes[first][:2]} and "
                f"{name!r} has {shape[:2]}{hint}"
            )
