"""One cell of the grid: a run from a seed, played in stretches of rows that are summarised."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.struct import Struct, select, static
from jboost._core.types import Algorithm, ArrayLike, PyTree, Scalar, State
from jboost._kernels import loop
from jboost._kernels.loop import Row
from jboost.run import BanditTrace, Trace, delay, upkeep
from jboost.run.plan import Carry, Plan
from jboost.simulate._comparators import Comparators
from jboost.simulate._feed import Feed
from jboost.simulate._keys import is_key_data, with_keys, without_keys
from jboost.simulate._settings import Case
from jboost.today import LimitedBooster, Soundness, read_sets

NEVER = 2**31 - 1


class Stretch(NamedTuple):
    """Consecutive rows of a run."""

    first: ArrayLike
    count: ArrayLike
    marks: ArrayLike  # the rows to summarise at, from `first`; the last mark is the last row


class Progress(NamedTuple):
    """A run between two rounds."""

    carry: Carry
    scene: PyTree  # an environment's, or the last action for an adversary
    recent: PyTree = None  # the comparators' last actions, under a loss with memory


class CellResult(NamedTuple):
    """What a stretch, or a whole run, hands back."""

    rows: PyTree  # the trace, the reports and the records, if they are kept
    met: PyTree  # what the best mixture of the comparators needs, and cannot draw again
    totals: PyTree  # at each mark: the losses, the comparators', the reports and the records
    samples: PyTree  # the records at each mark, unless all are kept
    num_skipped: ArrayLike
    first_skipped: ArrayLike  # a round, or NEVER
    state: State = None
    soundness: Soundness | None = None  # of today's set in the first skipped row


class Cell(Struct):
    """What all cells share. Nothing here depends on T, so another T compiles nothing."""

    feed: Feed
    comparators: Comparators
    record: Callable[..., PyTree] | None
    batch_size: int = static()
    keep_trace: bool = static()
    keep_states: bool = static()
    capacity: int = static()  # the most rows in a stretch, a multiple of batch_size
    # A loop that may end at any round has no gradient, and makes an accelerator's host wait.
    stops_early: bool = static(default=False)
    pauses_for_upkeep: bool = static(default=False)

    def start(self, case: Case, seed: Scalar, source: PyTree) -> Progress:
        return without_keys(self.example(case, seed, source)[0])

    def example(self, case: Case, seed: Scalar, source: PyTree) -> tuple[Progress, Row]:
        """The run before its first round, and the shapes of one row."""
        scene, context = self.feed.begin(case, seed, source)
        state = jax.tree.map(jnp.asarray, case.algorithm.init(jax.random.key(seed), context))
        scene, row = self.feed.example(case, seed, source, state, scene)
        plan, queue = self._plan(case), None
        a_round = jax.tree.map(lambda x: jax.ShapeDtypeStruct(plan.batch + x.shape, x.dtype), row)
        if case.delay:
            queue = delay.empty_queue(case.algorithm, state, a_round, case.delay)
        carry = Carry(state, queue)
        if any(jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(carry)):
            later = jax.eval_shape(plan.play, carry, a_round)[0]  # a Python 0 may become a float
            carry = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), carry, later)
        recent = self.comparators.first_actions(case.algorithm, self.feed.center)
        return Progress(carry, scene, recent), row

    def advance(
        self, case: Case, seed: Scalar, source: PyTree, progress: Progress, stretch: Stretch
    ) -> tuple[Progress, CellResult]:
        """Plays a stretch. For arrays, `source` holds its rows alone."""
        progress, numbers = with_keys(progress), jnp.arange(self.capacity, dtype=jnp.int32)
        last, recent = stretch.first + stretch.count - 1, progress.recent
        rows = self.feed.rows(case, seed, source, stretch.first + numbers, last)

        def step(before: tuple[Progress, Scalar], row: Row) -> tuple[PyTree, PyTree]:
            (carry, scene, _), t = before
            played = jnp.minimum(t + numbers[: self.batch_size].reshape(row.weight.shape), last)
            following, drawn, reports = self.feed.complete(
                case, seed, source, carry.state, scene, played, row
            )
            carry, entry = self._plan(case).play(carry, drawn)
            following = self.feed.after(following, entry.actions, self.batch_size)
            if not self.stops_early:
                following = select(row.is_real.any(), following, scene)
            met = _met(drawn, bool(self.comparators.policies)) if row.context is None else None
            after = Progress(carry, following), t + jnp.sum(row.is_real, dtype=jnp.int32)
            return after, (without_keys(entry), reports, met)

        (progress, _), (trace, reports, met) = self._loop(
            case, step, (progress._replace(recent=None), stretch.first), rows, stretch.count
        )
        if met is not None:
            rows = met._replace(weight=rows.weight, is_real=rows.is_real)
        shape = trace.actions.shape[1:]
        rivals, recent = self.comparators.losses(case.algorithm, rows, shape, recent)
        result = self._summarise(case, stretch, rows, trace, reports, rivals)
        return without_keys(progress._replace(recent=recent)), result

    def _plan(self, case: Case) -> Plan:
        return Plan(case.algorithm, self.batch_size, case.delay, self.record)

    def _loop(
        self, case: Case, step: loop.Step, carry: PyTree, rows: Row, count: Scalar
    ) -> tuple[PyTree, PyTree]:
        """Plays the rows. A round is quicker if the loop pauses for upkeep than if it holds it."""
        algorithm, batch = case.algorithm, self._plan(case).batch
        if not self.stops_early:
            return loop.scan_rows(step, carry, rows, *batch)
        step, inputs = jax.jit(step), loop.in_rounds(rows, *batch)
        stop = jnp.uint32(-(-count // self.batch_size))

        def is_due(carry: PyTree) -> Scalar:
            return upkeep.is_due(algorithm, carry[0].carry.state)

        def tend(carry: PyTree) -> PyTree:
            ((state, queue), scene, _), t = carry
            return Progress(Carry(upkeep.done(algorithm, state), queue), scene), t

        def play_and_tend(so_far: PyTree) -> PyTree:
            carry, results, start = so_far
            with upkeep.postponed(True):
                carry, *rest = loop.play_rounds(step, carry, inputs, start, stop, is_due, results)
            return jax.lax.while_loop(is_due, tend, carry), *rest

        if self.pauses_for_upkeep and upkeep.applies(algorithm, carry[0].carry.state):
            with upkeep.postponed(True):
                results = jax.eval_shape(lambda: jax.lax.scan(step, carry, inputs)[1])
            start = carry, jax.tree.map(jnp.zeros_like, results), jnp.uint32(0)
            carry, results, _ = jax.lax.while_loop(lambda it: it[2] < stop, play_and_tend, start)
        else:
            carry, results, _ = loop.play_rounds(step, carry, inputs, 0, stop)
        return carry, loop.flatten(results, 1 + len(batch), self.capacity)

    def _summarise(
        self,
        case: Case,
        stretch: Stretch,
        rows: Row,
        trace: PyTree,
        reports: PyTree,
        rivals: PyTree,
    ) -> CellResult:
        records, skipped = trace.records, trace.skipped & rows.is_real
        trace = (BanditTrace if isinstance(trace, BanditTrace) else Trace)(*trace)
        total = functools.partial(_totals, rows.is_real & ~skipped, stretch.marks)
        met = (skipped, _met(rows) if self.feed.reacts else None)
        return CellResult(
            (trace, reports, records) if self.keep_trace else None,
            met if len(self.comparators.policies) > 1 else None,
            jax.tree.map(total, (trace.losses, rivals, reports, records), is_leaf=is_key_data),
            None if self.keep_trace else jax.tree.map(lambda leaf: leaf[stretch.marks], records),
            jnp.sum(skipped, dtype=jnp.int32),
            jnp.where(skipped.any(), stretch.first + jnp.argmax(skipped).astype(jnp.int32), NEVER),
            soundness=_soundness(case.algorithm, rows, jnp.argmax(skipped)),
        )


def _met(rows: Row, is_scored: bool = True) -> Row:
    """What is needed of some rows after they were played."""
    context, target = (rows.context, rows.target) if is_scored else (None, None)
    return Row(context, target, None, rows.mask, within=rows.within)


def _soundness(algorithm: Algorithm, rows: Row, at: jax.Array) -> Soundness | None:
    if not isinstance(algorithm, LimitedBooster):
        return None
    within, mask = jax.tree.map(lambda leaf: leaf[at], (rows.within, rows.mask))
    if (within := read_sets(algorithm.decision_set, within, mask, ())) is None:
        return None
    return Soundness.of(algorithm.decision_set, within, within.center)


def _totals(is_counted: jax.Array, marks: jax.Array, terms: PyTree) -> jax.Array | None:
    if is_key_data(terms):
        return None
    is_counted = jnp.expand_dims(is_counted, range(1, terms.ndim))
    return jnp.cumsum(jnp.where(is_counted, terms.astype(float), 0), axis=0)[marks]
