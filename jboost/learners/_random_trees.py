"""Oblivious trees with fixed random splits and projected AdaGrad in each leaf."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jboost import _checks
from jboost._mixing import Mixer
from jboost._struct import static
from jboost.learners._protocol import Feedback, Stack, StackedLearner

_CUT_ROWS = 64


class _Shared(NamedTuple):
    cuts: jax.Array  # (_CUT_ROWS, features): the first contexts, NaN until seen
    rows_seen: jax.Array  # stops at _CUT_ROWS
    gradient_size: jax.Array


class _Trees(NamedTuple):
    splits: jax.Array  # (N, depth) indices into the flattened cuts
    values: jax.Array  # (N·leaves, action size) offsets from the centre
    energies: jax.Array  # (N·leaves,) summed squared gradients


class RandomTrees(StackedLearner):
    """The simplest and fastest tree learner."""

    depth: int = static(default=6)
    step: Any = 1.0

    def __post_init__(self) -> None:
        self._set(
            depth=_checks.integer("depth", self.depth, most=20),
            step=_checks.positive("step", self.step),
        )

    def _init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        cuts = jnp.full((_CUT_ROWS, context.size), jnp.nan, float)
        splits = jax.random.randint(key, (mixer.num_learners, self.depth), 0, cuts.size, jnp.int32)
        leaves = mixer.num_learners << self.depth
        values = jnp.zeros((leaves, mixer.decision_set.center.size))
        return Stack(
            _Shared(cuts, jnp.int32(0), jnp.zeros(())), _Trees(splits, values, jnp.zeros(leaves))
        )

    def _slots(self, stack: Stack, context: jax.Array) -> jax.Array:
        above = (context.reshape(1, -1) > stack.shared.cuts).ravel().astype(jnp.int32)
        splits = stack.copies.splits
        slots = jnp.arange(len(splits), dtype=jnp.int32)
        for level in range(self.depth):
            slots = 2 * slots + above.at[splits[:, level]].get(mode="promise_in_bounds")
        return slots

    def _predict_stack(self, stack: Stack, context: jax.Array, mixer: Mixer) -> jax.Array:
        center = mixer.decision_set.center
        values = stack.copies.values[self._slots(stack, context)]
        return jax.vmap(mixer.decision_set.project)(center[None] + values.reshape(-1, *center.shape))

    def _update_stack(
        self, stack: Stack, context: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (cuts, seen, size), trees = stack
        slots, live = self._slots(stack, context), feedback.weight > 0
        gradients = feedback.weight * feedback.gradients.reshape(len(slots), -1)
        energies = trees.energies[slots] + jnp.sum(gradients**2, axis=1)
        step = self.step * mixer.decision_set.diameter * mixer.gamma * 0.01
        step *= min(mixer.num_learners, 1000) ** 0.5
        values = trees.values[slots] - step * gradients * jax.lax.rsqrt(energies + 1e-30)[:, None]
        cuts = cuts.at[jnp.where(live, seen, _CUT_ROWS)].set(context.ravel(), mode="drop")
        return Stack(
            _Shared(cuts, jnp.minimum(seen + live, _CUT_ROWS), size),
            _Trees(
                trees.splits, trees.values.at[slots].set(values), trees.energies.at[slots].set(energies)
            ),
        )
