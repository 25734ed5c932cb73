"""One cell of the grid: a whole run from a seed, summarised as it goes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jboost import _checks, _rounds
from jboost._rounds import Row
from jboost._struct import Struct, static

NEVER = 2**31 - 1


class Outcome(NamedTuple):
    """What a cell hands back."""

    window_losses: jax.Array  # (windows, 1 + comparators): the algorithm's, then each comparator's
    num_skipped: jax.Array
    first_skipped: jax.Array  # a round, or NEVER
    trace: Any
    state: Any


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

    streams: Any
    comparators: tuple[Any, ...]
    num_rounds: int = static()
    window: int = static()  # rows, a multiple of batch_size
    batch_size: int = static()
    keep_trace: bool = static()
    keep_states: bool = static()

    def start(self, algorithm: Any, seed: jax.Array, source: Any) -> Any:
        key = jax.random.key(seed)
        context = self.streams.draw(source, key, jnp.int32(0), algorithm.decision_set.center)[0]
        return algorithm.init(key, context)

    def run(self, algorithm: Any, seed: jax.Array, source: Any) -> Outcome:
        stream_key, play_key = _draw_keys(seed)

        def draw(t: jax.Array, last_action: jax.Array) -> Row:
            played = jnp.minimum(t, self.num_rounds - 1)
            context, target, mask = self.streams.draw(source, stream_key, played, last_action)
            key = jax.random.fold_in(play_key, t) if _rounds.is_bandit(algorithm) else None
            return Row(context, target, (t == played).astype(float), mask, key)

        def play_round(carry: Any, _: None) -> tuple[Any, Any]:
            state, t, last_action, tally = carry
            if self.batch_size == 1:
                rounds, row = t, draw(t, last_action)
                state, entry = _rounds.play(algorithm, state, row)
                losses, last_action = self._losses(algorithm, row, entry), entry.actions
            else:
                rounds = t + jnp.arange(self.batch_size, dtype=jnp.int32)
                row = jax.vmap(draw, (0, None))(rounds, last_action)
                state, entry = _rounds.play_batch(algorithm, state, row)
                losses = jax.vmap(self._losses, (None, 0, 0))(algorithm, row, entry).sum(axis=0)
                last_action = entry.actions[-1]
            tally = tally.add(losses, entry.skipped & (row.weight > 0), rounds)
            carry = state, t + self.batch_size, last_action, tally
            return carry, entry if self.keep_trace else None

        def play_window(carry: Any, _: None) -> tuple[Any, Any]:
            play, length = (
                _rounds.replay_if_small(play_round, carry),
                self.window // self.batch_size,
            )
            (*rest, tally), entries = jax.lax.scan(play, carry, length=length)
            return (*rest, tally._replace(losses=zeros, correction=zeros)), (tally.losses, entries)

        zeros = jnp.zeros(1 + len(self.comparators))
        (state, _, _, tally), (window_losses, trace) = jax.lax.scan(
            jax.checkpoint(play_window, prevent_cse=False),
            (
                self.start(algorithm, seed, source),
                jnp.int32(0),
                algorithm.decision_set.center,
                _Tally(zeros, zeros, jnp.int32(0), jnp.int32(NEVER)),
            ),
            length=-(-self.num_rounds // self.window),
        )
        trace = _rounds.flatten_rounds(trace, 2 if self.batch_size == 1 else 3, self.num_rounds)
        state = state if self.keep_states else None
        return Outcome(window_losses, tally.num_skipped, tally.first_skipped, trace, state)

    def _losses(self, algorithm: Any, row: Row, entry: Any) -> jax.Array:
        """The algorithm's loss and each comparator's. All are 0 in a skipped or padding row."""
        rivals = [_comparator_loss(algorithm, one, row, entry.actions) for one in self.comparators]
        return jnp.where((row.weight > 0) & ~entry.skipped, jnp.stack([entry.losses, *rivals]), 0)


def _draw_keys(seed: Any) -> jax.Array:
    """The stream's key and the bandit's, far from any that `init` derives from the same seed."""
    return jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**31 - 1))


def _comparator_loss(algorithm: Any, comparator: Any, row: Row, played: jax.Array) -> jax.Array:
    action = jnp.asarray(comparator(row.context) if callable(comparator) else comparator)
    if not _rounds.is_bandit(algorithm):
        action = _checks.floats("a comparator's action", action, played.shape)
        return algorithm.loss(action, algorithm.loss._screen(row.target, action.shape)[0])
    costs = jnp.asarray(row.target, float)
    if not action.ndim and jnp.issubdtype(action.dtype, jnp.integer):
        return costs.at[action].get(mode="fill", wrap_negative_indices=False)  # NaN if no such arm
    action = _checks.floats("a comparator's action", action, costs.shape)
    return jnp.sum(action * jnp.where(action == 0, 0, costs))
