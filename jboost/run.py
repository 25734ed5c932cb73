"""Drives an algorithm over a stream with `lax.scan`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jboost import _checks


class Trace(NamedTuple):
    """What happened in each round of a run."""

    actions: jax.Array
    losses: jax.Array
    skipped: jax.Array


def run(
    algorithm: Any, state: Any, contexts: Any, targets: Any, *, weights: Any = None
) -> tuple[Any, Trace]:
    """Predicts each row and then learns it, in one compiled loop."""
    contexts, targets = _checks.floats("contexts", contexts), _checks.arrays("targets", targets)
    rows = _checks.num_rows(contexts=contexts, targets=targets)
    weights = jnp.ones(rows) if weights is None else _checks.floats("weights", weights, (rows,))
    state, trace = _scan(algorithm, state, contexts, targets, weights)
    algorithm._refuse_skipped(trace.skipped, weights)
    return state, trace


@jax.jit
def _scan(algorithm: Any, state: Any, *rows: Any) -> tuple[Any, Trace]:
    state, infos = jax.lax.scan(lambda state, row: algorithm.update(state, *row), state, rows)
    return state, Trace(*infos)
