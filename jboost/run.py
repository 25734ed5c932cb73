"""Drives an algorithm over a stream with `lax.scan`."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks, _rounds
from jboost._progress import progress_bar
from jboost._rounds import BanditTrace, Row, Trace

__all__ = ["BanditTrace", "RunInterrupted", "Trace", "run"]

_LONGEST_DEFAULT_CHUNK = 10_000
_PROGRESS_STEPS = 50


class RunInterrupted(KeyboardInterrupt):
    """What Ctrl-C raises in `run`. It holds the work of the chunks that were finished.

    Attributes:
        state: The state after `num_rows` rows.
        trace: The trace of those rows.
        num_rows: How many rows were learnt. Go on from `contexts[num_rows:]`.
    """

    def __init__(self, state: Any, trace: Any, num_rows: int) -> None:
        super().__init__(state, trace, num_rows)
        self.state, self.trace, self.num_rows = state, trace, num_rows

    def __str__(self) -> str:
        return f"stopped after {self.num_rows:,} rows; .state and .trace hold their results"


def run(
    algorithm: Any,
    state: Any,
    contexts: Any,
    targets: Any,
    *,
    key: jax.Array | None = None,
    weights: Any = None,
    masks: Any = None,
    batch_size: int = 1,
    chunk_size: int | None = None,
    progress: bool = False,
    first_row: Any = 0,
) -> tuple[Any, Any]:
    """Plays each row and then learns it, in one compiled loop.

    It works under `jit`, `vmap` and `grad`. A gradient through T rounds keeps about √T states and
    computes the others again.

    Args:
        algorithm: An `OnlineBooster` or a bandit.
        state: Its state. It is not changed.
        contexts: Shape (T, *context).
        targets: An array, or a pytree of arrays, with T rows. For a bandit, the cost of every arm,
            shape (T, arms); it is shown only the cost of what it played.
        key: The source of a bandit's draws. Row t uses `fold_in(key, first_row + t)`.
        weights: Shape (T,). A row of weight 0 is played and not learnt.
        masks: For a bandit that takes them, the arms allowed in each row, shape (T, arms).
        batch_size: B. Each round plays B rows with one state and then learns them together. The
            last round may be short. Static under `jit`.
        chunk_size: The rows in one call of the compiled loop, rounded up to whole rounds. A short
            chunk is padded to this size, so streams of any length share one compilation. By
            default the rows are cut into equal chunks of at most 10,000. Results do not depend on
            it, and under `jit`, `vmap` or `grad` there is only one chunk.
        progress: Whether to show a bar that moves after each chunk. Needs `jboost[progress]`.
        first_row: The rows already played with this `key`, so that a bandit's run in several
            calls draws what it would in one.

    Returns:
        The new state, and a `Trace` or, for a bandit, a `BanditTrace`.

    Raises:
        ValueError: A target or weight is bad. Under `jit`, where values cannot be read, the row is
            skipped and `trace.skipped` says so.
        RunInterrupted: On Ctrl-C, with all the work but the chunk in hand.

    Example:
        >>> import jax, jboost, numpy as np
        >>> from jboost import learners, losses, sets
        >>> contexts = np.random.default_rng(0).random((200, 2))
        >>> booster = jboost.OnlineBooster(
        ...     sets.Box(0.0, 2.0), losses.Squared(), learners.Ridge(), num_learners=8
        ... )
        >>> state = booster.init(jax.random.key(0), contexts[0])
        >>> state, trace = jboost.run(booster, state, contexts, contexts.sum(axis=1))
        >>> trace.actions.shape, bool(trace.losses[100:].mean() < trace.losses[:20].mean())
        ((200,), True)
    """
    _rounds.check_algorithm(algorithm)
    rows = _check_rows(algorithm, state, contexts, targets, weights, masks)
    batch_size = _checks.integer("batch_size", batch_size)
    chunk_size = _choose_chunk_size(chunk_size, len(rows.weight), batch_size, progress)
    if not _checks.is_traced(first_row):
        first_row = _checks.integer("first_row", first_row, least=0)
    if not _rounds.is_bandit(algorithm):
        key = None
    elif key is None:
        raise TypeError("a bandit draws its actions at random: pass key=jax.random.key(seed)")
    else:
        _checks.key(key)

    def scan(state: Any, rows: Row, start: int = 0) -> tuple[Any, Any]:
        number = (
            first_row if _checks.is_traced(first_row) else np.uint32((first_row + start) % 2**32)
        )
        return _scan(algorithm, state, rows, key, number, batch_size)

    if len(rows.weight) and not _checks.is_traced(algorithm, state, rows, key, first_row):
        result = _scan_chunks(algorithm, scan, state, rows, chunk_size, progress)
        if result is not None:
            return result
    state, trace = scan(state, rows)
    algorithm.raise_if_skipped(trace.skipped, rows.weight)
    return state, trace


def _check_rows(
    algorithm: Any, state: Any, contexts: Any, targets: Any, weights: Any, masks: Any
) -> Row:
    shape = _checks.context_shape(state)
    contexts, targets = _checks.floats("contexts", contexts), _checks.arrays("targets", targets)
    count = _checks.num_rows(contexts=contexts, targets=targets)
    if contexts.shape == (0,):
        contexts = contexts.reshape(0, *shape)
    contexts = _checks.floats("contexts", contexts, (count, *shape))
    weights = _checks.floats("weights", np.ones(count) if weights is None else weights, (count,))
    if masks is not None:
        masks = _rounds.check_masks(algorithm, masks, targets)
    return Row(contexts, targets, weights, masks)


def _choose_chunk_size(chunk_size: int | None, count: int, batch_size: int, progress: bool) -> int:
    if chunk_size is None:
        num_chunks = max(-(-count // _LONGEST_DEFAULT_CHUNK), _PROGRESS_STEPS if progress else 1)
        chunk_size = max(-(-count // num_chunks), 1)
    return -(-_checks.integer("chunk_size", chunk_size) // batch_size) * batch_size


def _scan_chunks(
    algorithm: Any, scan: Any, state: Any, rows: Row, chunk_size: int, progress: bool
) -> tuple[Any, Any] | None:
    """Calls `scan` on one chunk after another. Returns None if the call turns out to be traced."""
    count, done = len(rows.weight), 0
    traces: list[Any] = []
    try:
        with progress_bar(progress, count, "row") as advance:
            for start in range(0, count, chunk_size):
                stop = min(start + chunk_size, count)
                following, trace = scan(state, _cut(rows, start, chunk_size), start)
                if _checks.is_traced(following, trace):  # under `jit`, with constant arguments
                    return None
                traces.append(trace)
                if np.asarray(trace.skipped).any():  # this waits for the chunk
                    algorithm.raise_if_skipped(_join(traces, stop).skipped, rows.weight[:stop])
                state, done = following, stop
                advance(stop - start)
            return state, _join(traces, count)
    except KeyboardInterrupt:
        if not traces:
            shapes = jax.eval_shape(scan, state, _cut(rows, 0, chunk_size))[1]
            traces.append(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))
        raise RunInterrupted(state, _join(traces, done), done) from None


def _cut(rows: Row, start: int, size: int) -> Row:
    """NumPy cuts, pads and joins, since JAX would compile each of these for each new length."""
    if len(rows.weight) == size:
        return rows
    chunk = jax.tree.map(lambda leaf: np.asarray(leaf)[start : start + size], rows)
    return _rounds.pad_rows(chunk, size, np)


def _join(traces: list[Any], count: int) -> Any:
    if len(traces[0].losses) == count:
        return traces[0]
    return jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)[:count]), *traces)


@functools.partial(jax.jit, static_argnames="batch_size")
def _scan(
    algorithm: Any, state: Any, rows: Row, key: Any, first_row: Any, batch_size: int
) -> tuple[Any, Any]:
    """A scan over blocks of rounds. `checkpoint` acts on gradients only, and is free otherwise."""
    count = len(rows.weight)
    shape = _square_blocks(-(-count // batch_size)) + ((batch_size,) if batch_size > 1 else ())
    rows = _rounds.pad_rows(rows, math.prod(shape))
    if key is not None:
        numbers = jnp.uint32(first_row) + jnp.arange(math.prod(shape), dtype=jnp.uint32)
        rows = rows._replace(key=_rounds.round_keys(key, numbers))
    blocks = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), rows)

    play = functools.partial(_rounds.play_batch if batch_size > 1 else _rounds.play, algorithm)
    play = _rounds.replay_if_small(play, state)
    play_block = jax.checkpoint(functools.partial(jax.lax.scan, play), prevent_cse=False)
    state, trace = jax.lax.scan(play_block, state, blocks)
    return state, _rounds.flatten_rounds(trace, len(shape), count)


def _square_blocks(num_rounds: int) -> tuple[int, ...]:
    """(blocks, rounds in each), both near √T, chosen to need the fewest rounds of padding."""
    root = max(math.isqrt(num_rounds), 1)
    length = min(range(root, root // 2, -1), key=lambda length: -num_rounds % length)
    return -(-num_rounds // length), length
