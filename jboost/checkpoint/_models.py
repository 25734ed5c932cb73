"""`save` and `load`."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

import jax

from jboost._core import checks, precision
from jboost._core.pytree_contexts import example_for
from jboost._core.struct import Struct
from jboost._core.types import Algorithm, ArrayLike, Node, PyTree, State
from jboost.checkpoint import _file
from jboost.checkpoint._decode import Decoder, Part
from jboost.checkpoint._encode import Encoder
from jboost.checkpoint._file import CheckpointError
from jboost.checkpoint._upgrades import upgrade

_SMALL_SIZE = 2**16


def save(path: str | os.PathLike[str], model: Algorithm, state: State = None) -> None:
    """Writes a booster or bandit with its state, an estimator or a simulation to one file.

    The write is atomic: if it fails or is killed, a file already at `path` stays whole.

    Args:
        path: The file, named exactly so. Its folder must exist.
        model: A booster, a bandit, a `Simulation`, or an estimator from `jboost.sklearn` or
            `jboost.river`.
        state: The state of a booster or bandit. It may be batched by `vmap`, or sharded.

    Example:
        >>> import jax, jboost, tempfile
        >>> from jboost import learners, losses, sets
        >>> booster = jboost.OnlineBooster(sets.Box(0, 4), losses.Squared(), learners.Ridge(), 10)
        >>> state = booster.init(jax.random.key(0), [0.0])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jboost.save(f"{folder}/model.jboost", booster, state)
        ...     booster, state = jboost.load(f"{folder}/model.jboost")
        >>> booster.num_learners
        10
    """
    _check_path(path)
    _check_model(model, state)
    encoder = Encoder()
    content = {"model": encoder.encode(model, "model"), "state": encoder.encode(state, "state")}
    if problem := checks.mismatch(precision.unmarked(state), _fresh_state(model, state)):
        raise ValueError(f"state does not belong to this {type(model).__name__}: {problem}")
    _file.write(path, content | {"x64": encoder.x64}, encoder.arrays)


def load(
    path: str | os.PathLike[str],
    *,
    max_bytes: int = 2**32,
    allow_rounding: bool = False,
    **parts: Part,
) -> Any:
    """Reads what `save` wrote: `(booster, state)`, an estimator or a simulation.

    No code in a file is ever run.

    Args:
        path: The file.
        max_bytes: A file that declares more than this, 4 GiB by default, is refused unread, and
            so is one that would unpack to more.
        allow_rounding: Whether a 64-bit state may be rounded to 32 bits when x64 is off.
        **parts: Your own code, under the name of the field that held it, such as `loss=`,
            `decision_set=`, `learner=`, `optimizer=` or `hypotheses=`. Only classes and
            functions are taken from a part: its settings come from the file.

    Raises:
        CheckpointError: The file is truncated, damaged, foreign, newer or too large, or a part
            is missing. The message says which.
    """
    _check_path(path)
    max_bytes = checks.integer("max_bytes", max_bytes)
    with _reading(path):
        content = upgrade(*_file.read(path, max_bytes))
        return _rebuild(content, Decoder(parts, content["x64"], allow_rounding, max_bytes))


def write_tree(path: str | os.PathLike[str], tree: PyTree) -> None:
    """Writes anything that a state may hold, in the format of `save` and as safely."""
    encoder = Encoder()
    content = {"model": None, "state": encoder.encode(tree, "tree")}
    _file.write(path, content | {"x64": encoder.x64}, encoder.arrays)


def read_tree(path: str | os.PathLike[str], **parts: Part) -> PyTree:
    """Reads what `write_tree` wrote, and raises as `load` does."""
    with _reading(path):
        content = upgrade(*_file.read(path, sys.maxsize))
        decoder = Decoder(parts, content["x64"], allow_rounding=False)
        tree = decoder.decode(content["state"])
        decoder.refuse_missing()
        return tree


@contextlib.contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Whatever is wrong with the file becomes a `CheckpointError` that names it."""
    try:
        yield
    except CheckpointError as error:
        raise CheckpointError(f"cannot load {os.fspath(path)!r}: {error}") from None
    except OSError:
        raise
    except ImportError as error:
        raise CheckpointError(f"cannot load {os.fspath(path)!r}: {error}") from error
    except Exception as error:
        # The checksums held, so it was written this way, and not by this release.
        reason = f"it is malformed: {type(error).__name__}: {error}"
        raise CheckpointError(f"cannot load {os.fspath(path)!r}: {reason}") from error


def _rebuild(content: Node, decoder: Decoder) -> object:
    model = decoder.decode(content["model"])
    state = decoder.decode(content["state"])
    decoder.refuse_missing()
    decoder.refuse_unused()
    if hasattr(model, "__to_checkpoint__"):
        return model
    if not isinstance(model, Struct):
        raise CheckpointError("it is malformed: it holds no model")

    # Even tracing `init` takes memory in proportion to the sizes that the file declares. Where
    # those are far beyond its arrays, the state is checked when it is first used.
    cells = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(state))
    fresh = _fresh_state(model, state) if decoder.largest_size <= cells + _SMALL_SIZE else None
    if problem := checks.mismatch(precision.unmarked(state), fresh):
        raise CheckpointError(f"its state does not suit the model with the parts given: {problem}")
    if fresh is not None and decoder.widens:
        leaves, layout = jax.tree.flatten(state)
        state = jax.tree.unflatten(layout, map(_typed_like, leaves, jax.tree.leaves(fresh)))
    return model, state


def _fresh_state(model: Algorithm, state: State) -> State:
    """The shapes that `model.init` gives, or `None` if it has none or its settings are batched."""
    if not (hasattr(model, "init") and hasattr(state, "context_shape")):
        return None
    try:
        return jax.eval_shape(lambda: model.init(jax.random.key(0), example_for(state)))
    except (TypeError, ValueError, MemoryError):
        return None


def _typed_like(leaf: ArrayLike, fresh: jax.ShapeDtypeStruct) -> ArrayLike:
    is_key = jax.dtypes.issubdtype(fresh.dtype, jax.dtypes.prng_key)
    if is_key or not hasattr(leaf, "dtype") or leaf.dtype.kind != fresh.dtype.kind:
        return leaf
    return leaf.astype(fresh.dtype)


def _check_model(model: Algorithm, state: State) -> None:
    if hasattr(type(model), "__to_checkpoint__"):
        if state is not None:
            raise TypeError("state must be left out: an estimator holds its own")
    elif not isinstance(model, Struct) or not {"init", "fit", "decision_set"} & {*dir(model)}:
        raise TypeError(
            f"model must be a jboost booster, bandit or estimator, got {type(model).__name__}"
        )
    elif state is None:
        raise TypeError(f"state is needed to save a {type(model).__name__}")


def _check_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, got {type(path).__name__}")
