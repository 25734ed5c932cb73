"""One cell of the grid: a whole run from a seed, summarised as it goes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.struct import Struct, static
from jboost._core.types import Algorithm, ArrayLike, PyTree, Scalar, State
from jboost._kernels import loop
from jboost._kernels.loop import Row
from jboost.losses import Loss
from jboost.run import delay as _delay
from jboost.run import rounds as _rounds
from jboost.simulate import environment
from jboost.simulate._settings import Case
from jboost.simulate._streams import Generated, Recorded

NEVER = 2**31 - 1


class CellResult(NamedTuple):
    """What a cell hands back."""

    window_losses: ArrayLike  # (windows, 1 + comparators): the algorithm's, then each comparator's
    window_reports: dict[str, ArrayLike]
    trace: PyTree
    reports: dict[str, ArrayLike]
    num_skipped: ArrayLike
    first_skipped: ArrayLike  # a round, or NEVER
    state: State


class _Total(NamedTuple):
    """A running sum. Kahan's correction keeps a float32 sum of millions of losses accurate."""

    value: jax.Array
    correction: jax.Array

    def add(self, term: jax.Array) -> "_Total":
        corrected = term - self.correction
        total = self.value + corrected
        return _Total(total, jnp.where(jnp.isfinite(total), (total - self.value) - corrected, 0))


class CellState(NamedTuple):
    """A run between two rounds."""

    state: State
    queue: _delay.Queue | None
    scene: PyTree  # an environment's, or else the last action
    t: jax.Array
    losses: _Total
    reports: dict[str, _Total]
    num_skipped: jax.Array
    first_skipped: jax.Array


class Cell(Struct):
    """What all cells share. The rounds are played in windows, each of which gives one summary."""

    streams: Recorded | Generated | None  # None with an environment
    comparators: tuple[PyTree, ...]
    # A baseline that has no set or no loss borrows those of another algorithm in the grid.
    center: ArrayLike
    loss: Loss | None
    num_rounds: int = static()
    window: int = static()  # rows, a multiple of batch_size
    batch_size: int = static()
    keep_trace: bool = static()
    keep_states: bool = static()

    @property
    def num_windows(self) -> int:
        return -(-self.num_rounds // self.window)

    def start(self, case: Case, seed: Scalar, source: PyTree) -> CellState:
        algorithm, t, key = case.algorithm, jnp.int32(0), _draw_keys(seed)[0]
        scene: PyTree
        if self.streams is None:
            assert case.environment is not None
            scene = environment.begin(case.environment, jax.random.fold_in(key, NEVER))
            context = scene.context
        else:
            decision_set = getattr(algorithm, "decision_set", None)
            scene = self.center if decision_set is None else decision_set.center
            scene = jnp.asarray(scene, float) if self.streams.sees_last_action else None
            context = self.streams.draw(source, key, t, scene)[0]
        state = jax.tree.map(jnp.asarray, algorithm.init(jax.random.key(seed), context))

        draw = functools.partial(self._draw, case, seed, source, state)
        if self.streams is None:
            scene = environment.typed_like(scene, jax.eval_shape(draw, scene, t)[0])
        row, reports = jax.eval_shape(lambda: self._draw_round(draw, scene, t))[1]
        delay = min(case.delay, self.num_rounds)
        queue = _delay.empty_queue(algorithm, state, row, delay) if delay else None
        totals = {name: _zero(leaf.shape[row.weight.ndim :]) for name, leaf in reports.items()}
        losses = _zero((1 + len(self.comparators),))
        return CellState(state, queue, scene, t, losses, totals, jnp.int32(0), jnp.int32(NEVER))

    def advance(
        self, case: Case, seed: Scalar, source: PyTree, progress: CellState, num_windows: int
    ) -> tuple[CellState, CellResult]:
        """Plays some windows. Rounds past the end of the run are padding."""

        def end_window(progress: CellState) -> tuple[CellState, PyTree]:
            totals = progress.losses, progress.reports
            losses, reports = jax.tree.map(jnp.zeros_like, totals)
            sums = totals[0].value, {name: total.value for name, total in totals[1].items()}
            return progress._replace(losses=losses, reports=reports), sums

        progress, (rows, sums) = loop.scan_blocks(
            lambda progress, _: self._play_round(case, seed, source, progress),
            progress,
            None,
            (num_windows, self.window // self.batch_size),
            end_window,
        )
        rows = loop.flatten(rows, 2 if self.batch_size == 1 else 3, self.num_rounds)
        ending = progress.num_skipped, progress.first_skipped, None
        return progress, CellResult(*sums, *rows, *ending)  # type: ignore[call-arg]

    def _play_round(
        self, case: Case, seed: Scalar, source: PyTree, progress: CellState
    ) -> tuple[CellState, PyTree]:
        algorithm, state, queue = case.algorithm, progress.state, progress.queue
        draw = functools.partial(self._draw, case, seed, source, state)
        scene, (row, reports) = self._draw_round(draw, progress.scene, progress.t)
        if self.streams is None:
            _check_target(case, state, row)
        if queue is None:
            state, entry = _rounds.play(algorithm, state, row)
        else:
            (state, queue), entry = _delay.play_late(algorithm, (state, queue), row)
        if self.streams is not None and scene is not None:
            scene = (entry.actions[-1] if self.batch_size > 1 else entry.actions).astype(float)

        def add(total: _Total, terms: jax.Array) -> _Total:
            counted = _rounds.each(jnp.where, row)(
                row.is_real & ~entry.skipped, terms, 0 * row.weight
            )
            return total.add(counted.sum(axis=0) if self.batch_size > 1 else counted)

        losses = _rounds.each(functools.partial(self._losses, algorithm), row)(row, entry)
        skipped = jnp.ravel(entry.skipped & row.is_real)
        rounds = progress.t + jnp.arange(self.batch_size, dtype=jnp.int32)
        progress = CellState(
            state,
            queue,
            scene,
            progress.t + self.batch_size,
            add(progress.losses, losses),
            {name: add(progress.reports[name], terms) for name, terms in reports.items()},
            progress.num_skipped + jnp.sum(skipped, dtype=jnp.int32),
            jnp.minimum(progress.first_skipped, jnp.min(jnp.where(skipped, rounds, NEVER))),
        )
        return progress, (entry, reports) if self.keep_trace else (None, {})

    def _draw_round(self, draw: loop.Step, scene: PyTree, t: jax.Array) -> tuple[PyTree, PyTree]:
        if self.batch_size == 1:
            return draw(scene, t)
        rounds = t + jnp.arange(self.batch_size, dtype=jnp.int32)
        if self.streams is None:  # each row's context answers the action before it
            return jax.lax.scan(draw, scene, rounds)
        return scene, jax.vmap(lambda t: draw(scene, t)[1])(rounds)

    def _draw(
        self, case: Case, seed: Scalar, source: PyTree, state: State, scene: PyTree, t: jax.Array
    ) -> tuple[PyTree, tuple[Row, PyTree]]:
        """Returns the next scene, and row t with its reports."""
        stream_key, play_key = _draw_keys(seed)
        played, is_bandit = jnp.minimum(t, self.num_rounds - 1), _rounds.is_bandit(case.algorithm)
        key = jax.random.fold_in(play_key, t) if is_bandit else None
        row = Row(None, None, (t == played).astype(float), key=key, is_real=t == played)
        if self.streams is not None:
            context, target, mask = self.streams.draw(source, stream_key, played, scene)
            return scene, (row._replace(context=context, target=target, mask=mask), {})

        assert case.environment is not None
        mask = case.environment.allowed_arms(scene.state)
        row = row._replace(context=scene.context, mask=None if mask is None else jnp.asarray(mask))
        decision, action = _rounds.choose(case.algorithm, state, row)
        step_key = jax.random.fold_in(stream_key, played)
        scene, target, reports = environment.answer(case.environment, scene, step_key, action)
        return scene, (row._replace(target=target, decision=decision), reports)

    def _losses(self, algorithm: Algorithm, row: Row, entry: PyTree) -> jax.Array:
        """The algorithm's loss and each comparator's."""
        rivals = [self._rival_loss(algorithm, one, row, entry.actions) for one in self.comparators]
        return jnp.stack([entry.losses.astype(float), *rivals])

    def _rival_loss(
        self, algorithm: Algorithm, comparator: PyTree, row: Row, played: jax.Array
    ) -> jax.Array:
        action = jnp.asarray(comparator(row.context) if callable(comparator) else comparator)
        is_arm = not action.ndim and played.ndim and jnp.issubdtype(action.dtype, jnp.integer)
        if is_arm:
            chosen = jax.nn.one_hot(action, played.size).reshape(played.shape)
            action = jnp.where(chosen.any(), chosen, jnp.nan)  # there may be no such arm
        action = checks.floats("a comparator's action", action, played.shape)
        if _rounds.is_bandit(algorithm):
            if not jnp.ndim(row.target) and played.ndim:
                raise ValueError("comparators need the cost of every arm, but step gives only one")
            return _rounds.cost_of(action, row.target)
        loss = getattr(algorithm, "loss", self.loss)
        if not callable(loss):
            raise TypeError(f"comparators need a loss, and {type(algorithm).__name__} has none")
        if isinstance(loss, Loss):
            return loss(action, loss.screen_target(row.target, action.shape)[0])
        return loss(action, _rounds.screen(row.target)[0])


def _check_target(case: Case, state: State, row: Row) -> None:
    """Names the environment if its target does not suit the algorithm."""
    try:
        jax.eval_shape(lambda: _rounds.rehearse(case.algorithm, state, row))
    except ValueError as error:
        if not str(error).startswith(("target", "each row of costs")):
            raise
        name = type(case.environment).__name__
        raise ValueError(f"the target that {name}.step returns is wrong: {error}") from None


def _zero(shape: tuple[int, ...]) -> _Total:
    return _Total(jnp.zeros(shape), jnp.zeros(shape))


def _draw_keys(seed: Scalar) -> jax.Array:
    """The stream's key and the bandit's, far from any that `init` derives from the same seed."""
    return jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**31 - 1))
