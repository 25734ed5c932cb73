"""Drives an algorithm over a stream with `lax.scan`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks, flatness, memory
from jboost._core.types import Algorithm, ArrayLike, PyTree, Scalar, State, Target
from jboost._kernels import chunks, xla
from jboost._kernels.loop import Row
from jboost.learners import AdaptiveTrees
from jboost.online import OnlineBooster
from jboost.run import delay as _delay
from jboost.run import rounds
from jboost.run.delay import Waiting

_LONGEST_DEFAULT_CHUNK = 10_000
_PROGRESS_STEPS = 50
_LIGHT_STATE_BYTES = 2**24  # trees with more than this have enough work in a round to share


class RunInterrupted(KeyboardInterrupt):
    """What Ctrl-C raises in `run`. It holds the work of the chunks that were finished.

    Attributes:
        state: The state after `num_rows` rows.
        trace: The trace of those rows.
        num_rows: How many rows were learnt. Go on from `contexts[num_rows:]`.
        waiting: With a `delay`, those of them that were played only. Pass it on to `run`.
    """

    def __init__(
        self, state: State, trace: PyTree, num_rows: int, waiting: Waiting | None = None
    ) -> None:
        super().__init__(state, trace, num_rows, waiting)
        self.state, self.trace, self.num_rows, self.waiting = state, trace, num_rows, waiting

    def __str__(self) -> str:
        return f"stopped after {self.num_rows:,} rows; .state and .trace hold their results"


class _Carry(NamedTuple):
    """What one chunk hands to the next."""

    state: State
    waiting: Waiting | None


def run(
    algorithm: Algorithm,
    state: State,
    contexts: ArrayLike,
    targets: Target,
    *,
    key: jax.Array | None = None,
    weights: ArrayLike = None,
    masks: ArrayLike = None,
    batch_size: int = 1,
    chunk_size: int | None = None,
    progress: bool = False,
    first_row: Scalar = 0,
    delay: int = 0,
    waiting: Waiting | None = None,
) -> tuple[Any, ...]:
    """Plays each row and then learns it, in one compiled loop.

    It works under `jit`, `vmap` and `grad`. A gradient through T rounds keeps about √T states and
    computes the others again.

    Args:
        algorithm: An `OnlineBooster`, a bandit, or any pytree with the same public methods.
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
        delay: Row t is learnt just after row t + delay is played, so the last `delay` rows are
            not learnt in this call. Static under `jit`.
        waiting: The rows that an earlier call played and did not learn, or `Waiting()` for none.
            Those that have waited `delay` rows already are learnt first.

    Returns:
        The new state, and a `Trace` or, for a bandit, a `BanditTrace`. If `waiting` is given,
        the rows that are waiting now follow as a third item.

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
    rounds.check_algorithm(algorithm)
    rows = _check_rows(algorithm, state, contexts, targets, weights, masks)
    batch_size = checks.integer("batch_size", batch_size)
    chunk_size = _choose_chunk_size(chunk_size, len(rows.weight), batch_size, progress)
    if not checks.is_traced(first_row):
        first_row = np.uint32(checks.integer("first_row", first_row, least=0) % 2**32)
    if not rounds.is_bandit(algorithm):
        key = None
    elif key is None:
        raise TypeError("a bandit draws its actions at random: pass key=jax.random.key(seed)")
    else:
        checks.key(key)

    delay, returns_waiting = checks.integer("delay", delay, least=0), waiting is not None
    if returns_waiting and not isinstance(waiting, Waiting):
        raise TypeError(f"waiting must be jboost.Waiting() or one from run, got {waiting!r}")
    if delay and not returns_waiting:
        delay, waiting = min(delay, max(len(rows.weight), chunk_size)), Waiting()  # saves memory
    if waiting is not None:
        rows = rows._replace(is_real=np.ones(len(rows.weight), bool))

    carry = _Carry(state, waiting)
    if checks.is_staged() or checks.is_traced(algorithm, carry, rows, key, first_row):
        carry, trace = _scan(algorithm, key, batch_size, delay, carry, rows, first_row)
    else:
        placed, key, carry = _to_device((algorithm, key, carry))
        program = _light_scan if _has_light_rounds(algorithm, carry.state, batch_size) else _scan

        def scan(carry: _Carry, chunk: Row, done: int = 0) -> tuple[_Carry, PyTree]:
            number = np.uint32((int(first_row) + done) % 2**32)
            return program(placed, key, batch_size, delay, carry, *_to_device((chunk, number)))

        carry, trace = _scan_chunks(algorithm, scan, carry, rows, chunk_size, progress)
    return (carry.state, trace, carry.waiting) if returns_waiting else (carry.state, trace)


def _check_rows(
    algorithm: Algorithm,
    state: State,
    contexts: ArrayLike,
    targets: Target,
    weights: ArrayLike,
    masks: ArrayLike,
) -> Row:
    contexts, targets = checks.floats("contexts", contexts), checks.arrays("targets", targets)
    count = checks.num_rows(contexts=contexts, targets=targets)
    if hasattr(state, "context_shape"):
        if contexts.shape == (0,):
            contexts = contexts.reshape(0, *(size or 1 for size in state.context_shape))
        contexts = checks.floats("contexts", contexts, (count, *state.context_shape))
        contexts = flatness.watch(algorithm, state, contexts)  # the loop's trace may be cached
    weights = checks.floats("weights", np.ones(count) if weights is None else weights, (count,))
    if masks is not None:
        rounds.check_takes_masks(algorithm)
        masks = rounds.check_masks(masks, targets)
    return Row(contexts, targets, weights, masks)


def _choose_chunk_size(chunk_size: int | None, count: int, batch_size: int, progress: bool) -> int:
    if chunk_size is None:
        num_chunks = max(-(-count // _LONGEST_DEFAULT_CHUNK), _PROGRESS_STEPS if progress else 1)
        chunk_size = max(-(-count // num_chunks), 1)
    return -(-checks.integer("chunk_size", chunk_size) // batch_size) * batch_size


def _has_light_rounds(algorithm: Algorithm, state: State, batch_size: int) -> bool:
    return (
        batch_size == 1
        and isinstance(algorithm, OnlineBooster)
        and isinstance(algorithm.learner, AdaptiveTrees)
        and memory.size_in_bytes(state) <= _LIGHT_STATE_BYTES
    )


def _scan_chunks(
    algorithm: Algorithm,
    scan: Callable[..., tuple[_Carry, PyTree]],
    carry: _Carry,
    rows: Row,
    chunk_size: int,
    progress: bool,
) -> tuple[_Carry, PyTree]:
    if not len(rows.weight):
        return scan(carry, rows)
    if carry.waiting is not None and carry.waiting.weights is None:
        # Empty rows in its place give the first chunk the shapes, and the compilation, of the rest.
        shapes = jax.eval_shape(scan, carry, next(chunks.cut(rows, chunk_size))[1])[0].waiting
        lessons = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes.lessons)
        weights = np.zeros(shapes.weights.shape, shapes.weights.dtype)
        carry = carry._replace(waiting=_to_device(Waiting(lessons, weights)))
    done, traces = 0, []
    try:
        with chunks.progress_bar(progress, len(rows.weight), "row") as advance:
            for count, chunk in chunks.cut(rows, chunk_size):
                following, trace = scan(carry, chunk, done)
                if checks.is_traced(following, trace):  # a loss closes over a traced value
                    return scan(carry, rows)
                traces.append(jax.device_get(trace))  # this waits for the chunk
                if traces[-1].skipped[:count].any():
                    skipped = chunks.join(traces, done + count).skipped
                    weights = jax.device_get(rows.weight)[: done + count]
                    rounds.raise_if_skipped(algorithm, skipped, weights)
                carry, done = following, done + count
                advance(count)
            return carry, jax.device_put(chunks.join(traces, done))
    except KeyboardInterrupt:
        if not traces:
            shapes = jax.eval_shape(scan, carry, next(chunks.cut(rows, chunk_size))[1])[1]
            traces.append(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))
        trace = jax.device_put(chunks.join(traces, done))
        raise RunInterrupted(carry.state, trace, done, carry.waiting) from None


def _to_device(tree: PyTree) -> PyTree:
    """Transfers what is on the host explicitly, as `jax.transfer_guard` asks."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def _play(
    algorithm: Algorithm,
    key: ArrayLike,
    batch_size: int,
    delay: int,
    carry: _Carry,
    rows: Row,
    first_row: Scalar,
) -> tuple[_Carry, PyTree]:
    state, waiting = carry
    if key is not None:  # a row's key depends on its number alone, however the rows are grouped
        numbers = jnp.uint32(first_row) + jnp.arange(len(rows.weight), dtype=jnp.uint32)
        rows = rows._replace(key=jax.vmap(jax.random.fold_in, (None, 0))(key, numbers))
    if waiting is None:
        state, trace = rounds.play_rows(algorithm, state, rows, batch_size)
    else:
        state, waiting, trace = _delay.play_rows_late(
            algorithm, state, waiting, rows, batch_size, delay
        )
    return _Carry(state, waiting), trace


_scan = jax.jit(_play, static_argnums=(2, 3))
_light_scan = xla.tuned_jit(_play, [xla.FEW_THREADS], static_argnums=(2, 3))
