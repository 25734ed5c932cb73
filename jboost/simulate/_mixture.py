"""The best fixed convex combination of some comparators, in hindsight."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import ArrayLike, PyTree, Target
from jboost.losses import Custom, Loss
from jboost.simulate._comparators import screened_loss
from jboost.simulate._level_method import minimize_each

Scorer = Callable[[jax.Array, Target], jax.Array]  # a pytree

_WINDOW = 1024  # rows, few enough for an accurate sum in float32
_RIDGE = 1e-4  # of each comparator's own distance, since they may be linearly dependent


@stored_as("simulate.Mixture")
class Mixture(NamedTuple):
    """A convex combination of comparators. In a `Simulation` both fields are labelled."""

    weights: Any
    """Each comparator's share. They are at least 0 and sum to 1."""
    loss: Any
    """The total loss of playing Σₖ weightsₖ·actionₖ in every row."""


def best_mixture(
    loss: Loss | Scorer, actions: ArrayLike, targets: Target, skipped: ArrayLike = None
) -> Mixture:
    """Finds the fixed convex combination of K comparators whose total loss is least.

    This is the comparator of the paper's regret. The loss may have kinks. The solver stops once it
    has proved that no mixture is better by more than 0.001%.

    Args:
        loss: A `Loss`, or any convex JAX function of an action and a target.
        actions: Each comparator's action in each row, shape (T, K, *action).
        targets: An array, or a pytree of arrays, with T rows.
        skipped: The rows to leave out, such as `trace.skipped`, shape (T,).

    Example:
        >>> import jboost
        >>> best = jboost.best_mixture(jboost.losses.Squared(), [[0, 4], [0, 4]], [0.0, 2.0])
        >>> best.weights.round(2), round(best.loss, 3)
        (array([0.75, 0.25]), 2.0)
    """
    if checks.is_staged() or checks.is_traced(loss, actions, targets):
        raise TypeError("best_mixture needs concrete arrays: call it outside jit, vmap and grad")
    loss = loss if isinstance(loss, Loss) else Custom(loss)
    with jax.transfer_guard("allow"):
        actions, targets = checks.floats("actions", actions), checks.arrays("targets", targets)
        if actions.ndim < 2 or not actions.size:
            raise ValueError(f"actions must have shape (T, K, *action), got {actions.shape}")
        count = checks.num_rows(actions=actions, targets=targets)
        skipped = np.zeros(count) if skipped is None else skipped
        skipped = np.asarray(checks.floats("skipped", skipped, (count,)), bool)
        screen = functools.partial(loss.screen_target, action_shape=actions.shape[2:])
        is_valid = np.asarray(jax.vmap(screen)(targets)[1])
        checks.refuse_unless(is_valid | skipped, "target", loss.target_requirement)
        is_finite = np.isfinite(actions).reshape(count, -1).all(axis=1)
        checks.refuse_unless(is_finite | skipped, "actions", "finite")
        ends = np.minimum(np.arange(_WINDOW, count + _WINDOW, _WINDOW), count)
        scorer = jax.tree_util.Partial(screened_loss, loss)
        weights, totals = mixtures(scorer, actions, targets, ~skipped, ends, only_last=True)
    return Mixture(weights[-1], float(totals[-1]))


def mixtures(
    scorer: Scorer,
    actions: ArrayLike,
    targets: Target,
    is_counted: np.ndarray,
    ends: np.ndarray,
    only_last: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The best weights (P, K) and their total loss (P,) up to each of P evenly spaced ends."""
    actions, chosen = np.asarray(actions), slice(-1 if only_last else 0, None)
    # Mixing differences from one comparator loses nothing to an offset that all have in common.
    offsets = np.where(_rows(is_counted, actions), actions, 0).reshape(*actions.shape[:2], -1)
    order = np.argsort(np.nansum(np.abs(offsets - np.median(offsets, 1, keepdims=True)), (0, 2)))
    base, offsets = actions[:, order[0]], offsets[:, order] - offsets[:, order[:1]]
    rows = jax.device_put((base, offsets.transpose(1, 0, 2), targets, is_counted))

    def planes_at(weights: np.ndarray) -> np.ndarray:
        given = weights.astype(actions.dtype)
        sums = np.asarray(window_sums(scorer, given, *rows, int(ends[0])))
        totals = sums.cumsum(axis=0, dtype=float)[chosen]
        return totals[:, :1] + totals[:, 1:] - totals[:, 1:] @ given[:, None]

    others = np.nan_to_num(offsets[:, 1:].astype(float), posinf=0, neginf=0)
    metric = np.tensordot(others, others, ((0, 2), (0, 2)))
    distances = np.diag(metric)
    metric += np.diag(np.where(distances > 0, _RIDGE * distances, distances.max(initial=0) or 1))
    with np.errstate(invalid="ignore"):  # a loss may be infinite at a vertex
        weights, totals = minimize_each(planes_at, metric)
    return weights[:, np.argsort(order)], totals


@functools.partial(jax.jit, static_argnums=6)
def window_sums(
    scorer: Scorer,
    weights: jax.Array,
    base: jax.Array,
    offsets: jax.Array,
    targets: Target,
    is_counted: jax.Array,
    window: int,
) -> jax.Array:
    """Each window's loss at these weights, and then its gradient in them: (windows, 1 + K)."""

    def in_windows(terms: jax.Array) -> jax.Array:
        terms = jnp.pad(terms, ((0, 0), (0, -len(base) % window)))
        return terms.reshape(len(terms), -1, window).sum(axis=2)

    actions = base + jnp.tensordot(weights, offsets, 1, precision="highest").reshape(base.shape)
    values, slopes = jax.vmap(jax.value_and_grad(scorer))(actions, targets)
    # A norm has no gradient at its least, where 0 is a subgradient.
    slopes = jnp.where(_rows(is_counted, slopes) & ~jnp.isnan(slopes), slopes, 0)
    slopes = jnp.sum(offsets * slopes.reshape(1, len(base), -1), axis=2)
    values = jnp.where(is_counted, values, 0)[None]
    return jnp.concatenate([in_windows(values), in_windows(slopes)]).T


def _rows(flags: ArrayLike, like: PyTree) -> ArrayLike:
    return flags.reshape(-1, *[1] * (like.ndim - 1))
