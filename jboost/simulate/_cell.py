"""One cell of the grid: a whole run from a seed, summarised as it goes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost import _checks, _loop, _rounds
from jboost._loop import Row
from jboost._struct import Struct, static
from jboost._types import Algorithm, PyTree, Scalar, State
from jboost.simulate._streams import Generated, Recorded, first_action

NEVER = 2**31 - 1


class CellResult(NamedTuple):
    """What a cell hands back."""

    window_losses: jax.Array  # (windows, 1 + comparators): the algorithm's, then each comparator's
    num_skipped: jax.Array
    first_skipped: jax.Array  # a round, or NEVER
    trace: PyTree
    state: State


class _Tally(NamedTuple):
    """Running sums. Kahan's correction keeps a float32 sum of millions of losses accurate."""

    losses: jax.Array
    correction: jax.Array
    num_skipped: jax.Array
    first_skipped: jax.Array

    def add(self, losses: jax.Array, skipped: jax.Array, rounds: jax.Array) -> "_Tally":
        corrected = losses - self.correction
        total = self.losses + corrected
        correction = jnp.where(jnp.isfinite(total), (total - self.losses) - corrected, 0)
        return _Tally(
            total,
            correction,
            self.num_skipped + jnp.sum(skipped, dtype=jnp.int32),
            jnp.minimum(self.first_skipped, jnp.min(jnp.where(skipped, rounds, NEVER))),
        )


class Cell(Struct):
    """What all cells share. The rounds are played in windows, each of which gives one summary."""

    streams: Recorded | Generated
    comparators: tuple[PyTree, ...]
    num_rounds: int = static()
    window: int = static()  # rows, a multiple of batch_size
    batch_size: int = static()
    keep_trace: bool = static()
    keep_states: bool = static()

    def start(self, algorithm: Algorithm, seed: jax.Array, source: PyTree) -> PyTree:
        key = jax.random.key(seed)
        context = self.streams.draw(source, key, jnp.int32(0), first_action(algorithm))[0]
        return algorithm.init(key, context)

    def run(self, algorithm: Algorithm, seed: jax.Array, source: PyTree) -> CellResult:
        stream_key, play_key = _draw_keys(seed)

        def draw(t: jax.Array, last_action: jax.Array) -> Row:
            played = jnp.minimum(t, self.num_rounds - 1)
            context, target, mask = self.streams.draw(source, stream_key, played, last_action)
            key = jax.random.fold_in(play_key, t) if _rounds.is_bandit(algorithm) else None
            return Row(context, target, (t == played).astype(float), mask, key)

        def play_round(carry: PyTree, _: None) -> tuple[PyTree, PyTree]:
            state, t, last_action, tally = carry
            batched = self.batch_size > 1
            rounds = t + jnp.arange(self.batch_size, dtype=jnp.int32) if batched else t
            row = (jax.vmap(draw, (0, None)) if batched else draw)(rounds, last_action)
            state, entry = _rounds.play(algorithm, state, row)
            losses = _rounds.each(functools.partial(self._losses, algorithm), row)(row, entry)
            losses = losses.sum(axis=0) if batched else losses
            tally = tally.add(losses, entry.skipped & (row.weight > 0), rounds)
            last_action = entry.actions[-1] if batched else entry.actions
            carry = state, t + self.batch_size, None if center is None else last_action, tally
            return carry, entry if self.keep_trace else None

        def end_window(carry: PyTree) -> tuple[PyTree, jax.Array]:
            *rest, tally = carry
            return (*rest, tally._replace(losses=zeros, correction=zeros)), tally.losses

        zeros, center = jnp.zeros(1 + len(self.comparators)), first_action(algorithm)
        tally = _Tally(zeros, zeros, jnp.int32(0), jnp.int32(NEVER))
        first = self.start(algorithm, seed, source), jnp.int32(0), center, tally
        shape = -(-self.num_rounds // self.window), self.window // self.batch_size
        (state, _, _, tally), (trace, window_losses) = _loop.scan_blocks(
            play_round, first, None, shape, end_window
        )
        trace = _loop.flatten(trace, 2 if self.batch_size == 1 else 3, self.num_rounds)
        state = state if self.keep_states else None
        return CellResult(window_losses, tally.num_skipped, tally.first_skipped, trace, state)

    def _losses(self, algorithm: Algorithm, row: Row, entry: PyTree) -> jax.Array:
        """The algorithm's loss and each comparator's. All are 0 in a skipped or padding row."""
        rivals = [_comparator_loss(algorithm, one, row, entry.actions) for one in self.comparators]
        return jnp.where((row.weight > 0) & ~entry.skipped, jnp.stack([entry.losses, *rivals]), 0)


def _draw_keys(seed: Scalar) -> jax.Array:
    """The stream's key and the bandit's, far from any that `init` derives from the same seed."""
    return jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**31 - 1))


def _comparator_loss(
    algorithm: Algorithm, comparator: PyTree, row: Row, played: jax.Array
) -> jax.Array:
    action = jnp.asarray(comparator(row.context) if callable(comparator) else comparator)
    if not _rounds.is_bandit(algorithm):
        action = _checks.floats("a comparator's action", action, played.shape)
        return algorithm.loss(action, algorithm.loss.screen_target(row.target, action.shape)[0])
    costs = jnp.asarray(row.target, float)
    if not action.ndim and jnp.issubdtype(action.dtype, jnp.integer):
        return costs.at[action].get(mode="fill", wrap_negative_indices=False)  # NaN if no such arm
    return _rounds.cost_of(_checks.floats("a comparator's action", action, costs.shape), costs)
