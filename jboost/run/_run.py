"""`run`: checks a stream, and plays it in one traced loop or from the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jboost._core import checks, flatness, pytree_contexts
from jboost._core.types import Algorithm, ArrayLike, PyTree, Scalar, State, Target
from jboost._kernels.loop import Row
from jboost.losses import Loss
from jboost.run import _chunked, rounds
from jboost.run.delay import Waiting
from jboost.run.plan import Plan, play_all
from jboost.today import LimitedBooster, check_takes_masks, read_sets

_SMALLEST_SHORTENED = 128  # rows; up to here short streams share the compilation of long ones


def run(
    algorithm: Algorithm,
    state: State,
    contexts: PyTree,
    targets: Target,
    *,
    key: jax.Array | None = None,
    weights: ArrayLike = None,
    masks: ArrayLike = None,
    within: PyTree = None,
    batch_size: int = 1,
    chunk_size: int | None = None,
    progress: bool = False,
    first_row: Scalar = 0,
    delay: int = 0,
    waiting: Waiting | None = None,
    record: Callable[..., PyTree] | None = None,
) -> tuple[Any, ...]:
    """Plays each row and then learns it, in one compiled loop.

    It works under `jit`, `vmap` and `grad`. A gradient through T rounds keeps about √T states and
    computes the others again.

    Args:
        algorithm: A booster, a bandit, or any pytree with the same public methods.
        state: Its state. It is not changed.
        contexts: Shape (T, *context), or a pytree of arrays with T rows.
        targets: An array, or a pytree of arrays, with T rows. For a bandit, the cost of every arm,
            shape (T, arms); it is shown only the cost of what it played.
        key: The source of a bandit's draws. Row t uses `fold_in(key, first_row + t)`.
        weights: Shape (T,). A row of weight 0 is played and not learnt.
        masks: The arms that a bandit may play in each row, or the coordinates of a booster's
            simplex that are on offer, shape (T, arms). The others' targets may be NaN.
        within: For a booster, the set that confines each row's action. It lies inside the
            booster's own, and its arrays have T rows, as `jax.vmap` builds them.
        batch_size: B. Each round plays B rows with one state and then learns them together. The
            last round may be short. Static under `jit`.
        chunk_size: The rows that are handed to the device at a time, rounded up to whole rounds.
            By default there are 8,192, or fewer if they are wide. Streams of any length share one
            compilation. Results do not depend on it, and under `jit`, `vmap` or `grad` there is
            only one chunk.
        progress: Whether to show a bar that moves after each chunk. Needs `jboost[progress]`.
        first_row: The rows already played with this `key`, so that a bandit's run in several
            calls draws what it would in one.
        delay: Row t is learnt just after row t + delay is played, so the last `delay` rows are
            not learnt in this call. Static under `jit`.
        waiting: The rows that an earlier call played and did not learn, or `Waiting()` for none.
            Those that have waited `delay` rows already are learnt first.
        record: A function `record(algorithm, state, context, target)`, which is called for each
            row with the state that plays it. The pytrees that it returns are stacked in
            `trace.records`. A new function compiles again.

    Returns:
        The new state, and a `Trace` or, for a bandit, a `BanditTrace`. If `waiting` is given,
        the rows that are waiting now follow as a third item.

    Raises:
        ValueError: A target, weight or set is bad. Under `jit`, where values cannot be read, the
            row is skipped and `trace.skipped` says so.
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
    rows = _check_rows(algorithm, state, contexts, targets, weights, masks, within)
    count = len(rows.weight)
    batch_size = min(checks.integer("batch_size", batch_size), _room_for(count))
    chunk_size = None if chunk_size is None else checks.integer("chunk_size", chunk_size)
    if record is not None and not callable(record):
        raise TypeError(f"record must be a function of four arguments, got {record!r}")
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
        delay, waiting = min(delay, _room_for(count)), Waiting()
    if waiting is not None or rounds.has_memory(algorithm):
        rows = rows._replace(is_real=np.ones(count, bool))

    plan = Plan(algorithm, batch_size, delay, record)
    if checks.is_staged() or checks.is_traced(plan, state, waiting, rows, key, first_row):
        results = play_all(plan, state, waiting, rows, key, first_row)
    else:
        results = _chunked.play(plan, state, waiting, rows, key, first_row, chunk_size, progress)
    return results if returns_waiting else results[:2]


def _room_for(count: int) -> int:
    """A mini-batch or a delay that is longer than the stream is cut to this, to save memory."""
    return max(1 << (count - 1).bit_length(), _SMALLEST_SHORTENED)


def _check_rows(
    algorithm: Algorithm,
    state: State,
    contexts: PyTree,
    targets: Target,
    weights: ArrayLike,
    masks: ArrayLike,
    within: PyTree,
) -> Row:
    has_shape = hasattr(state, "context_shape")
    if getattr(state, "context_form", None) is not None:
        pytree_contexts.read("contexts", state, contexts, (None,))
        contexts, has_shape = checks.arrays("contexts", contexts), False
    elif not has_shape and pytree_contexts.is_tree(contexts):
        contexts = pytree_contexts.as_arrays("contexts", contexts, integers=True)
    else:
        contexts = checks.floats_in_place("contexts", contexts)
    targets = checks.arrays("targets", targets)
    count = checks.num_rows(contexts=contexts, targets=targets)
    if has_shape:
        if contexts.shape == (0,):
            contexts = contexts.reshape(0, *(size or 1 for size in state.context_shape))
        contexts = checks.floats_in_place("contexts", contexts, (count, *state.context_shape))
    # Here too, since the loop's trace may be cached.
    contexts = jax.tree.map(lambda leaf: flatness.watch(algorithm, state, leaf), contexts)
    weights = np.ones(count) if weights is None else weights
    weights = checks.floats_in_place("weights", weights, (count,))
    if isinstance(loss := getattr(algorithm, "loss", None), Loss):
        loss.warn_about_targets(targets)
    rounds.check_takes_limits(algorithm, masks, within)
    if masks is not None:
        if isinstance(algorithm, LimitedBooster):
            check_takes_masks(algorithm.decision_set if within is None else within)
        masks = rounds.check_masks(masks, targets if rounds.is_bandit(algorithm) else None, count)
    if within is not None:
        read_sets(getattr(algorithm, "decision_set", None), within, None, (count,))
    return Row(contexts, targets, weights, masks, within=within)
