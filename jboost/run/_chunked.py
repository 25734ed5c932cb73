"""Plays a stream from the host, in chunks of one shape, so that no length compiles again."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks, memory
from jboost._core.types import ArrayLike, PyTree, Scalar, State
from jboost._kernels import chunks, loop, programs
from jboost._kernels.loop import Row
from jboost.run import rounds, upkeep
from jboost.run.delay import Waiting
from jboost.run.plan import Carry, Plan, play_all, row_keys

_MOST_ROWS, _MOST_BYTES = 8192, 2**20  # of a chunk, unless the user says
_STATE_OVER_CHUNK = 8
_PROGRESS_STEPS = 50
_ROWS_A_WAIT = 64  # an accelerator makes the host wait each time that a loop may end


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


class _ClosesOverTracer(Exception):
    """A part, such as a loss, closes over a traced value, so the whole run must be traced."""


def play(
    plan: Plan,
    state: State,
    waiting: Waiting | None,
    rows: Row,
    key: ArrayLike,
    first_row: Scalar,
    chunk_size: int | None,
    progress: bool,
) -> tuple[State, PyTree, Waiting | None]:
    """`play_all` for concrete arguments. It raises at a bad row, and keeps its work on Ctrl-C."""
    given = state, waiting, rows, key, first_row
    algorithm, (plan, state, waiting, key) = plan.algorithm, _to_device((plan, state, waiting, key))
    on_cpu, count = programs.is_on_one_cpu((plan, state)), len(rows.weight)
    unit = plan.batch_size * (1 if on_cpu else max(_ROWS_A_WAIT // plan.batch_size, 1))

    def chunk_at(start: int, stop: int, size: int) -> Row:
        chunk = _to_device(chunks.part(rows, start, stop, size))
        if key is None:
            return chunk
        number = _to_device(np.uint32((int(first_row) + start) % 2**32))
        return chunk._replace(key=row_keys(key, number, size))

    def results(carry: Carry) -> tuple[State, PyTree, Waiting | None]:
        trace = jax.device_put(
            chunks.join(traces or [_blank_trace(plan, carry, first, False)], done)
        )
        return carry.state, trace, None if carry.queue is None else plan.waiting(carry.queue)

    size = _chunk_rows(plan, state, rows, chunk_size, unit)
    step = min(size, _round_up(count / _PROGRESS_STEPS, unit)) if progress else size
    first = chunk_at(0, min(step, count), size)
    carry = Carry(state, None) if waiting is None else plan.begin(state, waiting, first)
    done, traces = 0, []
    try:
        with chunks.progress_bar(progress, count, "row") as advance:
            while done < count:
                stop = min(done + step, count)
                chunk = chunk_at(done, stop, size) if done else first
                following, trace = _play_chunk(plan, carry, chunk, stop - done, unit, on_cpu)
                traces.append(trace)
                if trace.skipped.any():
                    skipped = chunks.join(traces, stop).skipped
                    so_far = chunks.part(rows._replace(context=None, target=None), 0, stop)
                    rounds.raise_if_skipped(algorithm, skipped, so_far.weight, so_far)
                advance(stop - done)
                carry, done = following, stop
            return results(carry)
    except _ClosesOverTracer:
        return play_all(plan, *given)
    except KeyboardInterrupt:
        state, trace, waiting = results(carry)
        raise RunInterrupted(state, trace, done, waiting) from None


def _play_chunk(
    plan: Plan, carry: Carry, chunk: Row, count: int, unit: int, on_cpu: bool
) -> tuple[Carry, PyTree]:
    """Plays the first `count` rows. On a CPU it stops whenever upkeep is due, and does it apart."""
    if checks.is_traced(carry):
        raise _ClosesOverTracer
    has_upkeep = on_cpu and upkeep.applies(plan.algorithm, carry.state)
    # The programs write over this copy. A transfer compiles nothing, but cannot span processes.
    carry = jax.device_put(carry, may_alias=False) if on_cpu else jax.tree.map(jnp.copy, carry)
    trace = _blank_trace(plan, carry, chunk, has_upkeep)
    span = _to_device(np.array([0, -(-count // unit), 0], np.uint32))
    # The rounds take longer to compile, so they start first.
    ready = _advance(unit, has_upkeep).start(
        plan, carry, trace, chunk, span, in_background=has_upkeep
    )
    tend = upkeep.prepare(plan.algorithm, carry.state) if has_upkeep else None
    advance = ready()
    while True:
        carry, trace, span = advance(plan, carry, trace, chunk, span)
        if not advance.is_compiled and checks.is_traced(carry, trace, span):
            raise _ClosesOverTracer
        if tend is None or not jax.device_get(span)[2]:
            return carry, chunks.part(trace, 0, count)
        carry = Carry(tend(carry.state), carry.queue)


@functools.cache
def _advance(unit: int, has_upkeep: bool) -> programs.Program:
    def play_rounds(plan: Plan, carry: Carry, trace: PyTree, chunk: Row, span: jax.Array) -> PyTree:
        """`span` is a start and a stop, in units of so many rows, and whether upkeep is due."""

        def is_due(carry: Carry) -> Scalar:
            return has_upkeep and upkeep.is_due(plan.algorithm, carry.state)

        step: Callable = plan.play
        shape = plan.batch
        if unit > plan.batch_size:
            step, shape = functools.partial(jax.lax.scan, step), (unit // plan.batch_size, *shape)
        rows, trace = loop.in_rounds((chunk, trace), *shape)
        with upkeep.postponed(has_upkeep):
            carry, trace, start = loop.play_rounds(
                step, carry, rows, span[0], span[1], is_due, trace
            )
        span = jnp.array([start, span[1], is_due(carry)], span.dtype)
        return carry, loop.flatten(trace, 1 + len(shape), len(chunk.weight)), span

    return programs.Program(play_rounds, donate_argnums=(1, 2))


def _blank_trace(plan: Plan, carry: Carry, chunk: Row, has_upkeep: bool) -> PyTree:
    """Room for a chunk's trace. JAX keeps the round that it traces here, for `_advance`."""
    with upkeep.postponed(has_upkeep):
        shapes = Plan.play.eval_shape(plan, carry, plan.one_round(chunk))[1]  # type: ignore[attr-defined]
    size, axes = len(chunk.weight), len(plan.batch)
    zeros = jax.tree.map(lambda leaf: np.zeros((size, *leaf.shape[axes:]), leaf.dtype), shapes)
    return jax.device_put(zeros, may_alias=False)


def _chunk_rows(plan: Plan, state: State, rows: Row, chunk_size: int | None, unit: int) -> int:
    if chunk_size is not None:
        longest = max(1 << len(rows.weight).bit_length(), _MOST_ROWS)
        return _round_up(min(chunk_size, longest), unit)
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    row_bytes = memory.size_in_bytes(row)
    if plan.record is not None:
        record = functools.partial(rounds.recorded, plan.record)
        row_bytes += memory.size_in_bytes(jax.eval_shape(record, plan.algorithm, state, row))
    # Each chunk copies the state, so a large state has large chunks.
    most_bytes = max(_MOST_BYTES, memory.size_in_bytes(state) // _STATE_OVER_CHUNK)
    return _round_up(min(_MOST_ROWS, most_bytes // row_bytes), unit)


def _round_up(rows: float, unit: int) -> int:
    return max(math.ceil(rows / unit), 1) * unit


def _to_device(tree: PyTree) -> PyTree:
    """Transfers what is on the host explicitly, as `jax.transfer_guard` asks."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)
