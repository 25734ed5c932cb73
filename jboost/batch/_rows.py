"""A weighted data set: its checks, its means and its random subsets."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.types import PyTree, Target
from jboost._core.vectors import divide
from jboost.losses import Linear, Loss
from jboost.sets import ConvexSet


class DataSet(NamedTuple):
    contexts: jax.Array
    targets: Target  # screened, so safe to differentiate at
    weights: jax.Array  # the positive ones average 1; a bad row has 0
    skipped: jax.Array
    prepared: PyTree = None  # what the optimiser's `prepare` made of them

    def mean(self, values: jax.Array) -> jax.Array:
        """The weighted mean over the leading axis."""
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
        return divide(jnp.sum(weights * jnp.where(weights > 0, values, 0), axis=0), weights.sum())

    def mean_dot(self, left: jax.Array, right: jax.Array) -> jax.Array:
        """The weighted mean of the rows' inner products."""
        return self.mean(jnp.sum((left * right).reshape(len(left), -1), axis=1))


def read(
    loss: Loss, decision_set: ConvexSet, data: PyTree, source: str, shape: tuple[int, ...] | None
) -> DataSet:
    """Checks (contexts, targets) or (contexts, targets, weights). `source` prefixes their names."""
    if not isinstance(data, tuple | list) or len(data) not in (2, 3):
        raise TypeError(
            f"{source}data must be (contexts, targets) or (contexts, targets, weights), "
            f"got {type(data).__name__}"
        )
    contexts = checks.floats(f"{source}contexts", data[0])
    targets = checks.arrays(f"{source}targets", data[1])
    count = checks.num_rows(**{f"{source}contexts": contexts, f"{source}targets": targets})
    if not count:
        raise ValueError(f"{source}contexts must have at least one row, got zero rows")
    if not contexts.size:
        raise ValueError(f"{source}contexts must have a feature, got shape {contexts.shape}")
    if shape is not None:
        contexts = checks.floats(f"{source}contexts", contexts, (count, *shape))
    weights = jnp.ones(count) if len(data) == 2 or data[2] is None else data[2]
    weights = checks.floats(f"{source}weights", weights, (count,))

    rows, good_weights, good_targets = _screen(loss, decision_set, contexts, targets, weights)
    checks.refuse_unless(good_weights, f"{source}weights", "finite and at least 0")
    requirement = f"{loss.target_requirement} (never NaN)"
    checks.refuse_unless(good_targets, f"{source}targets", requirement)
    if not checks.is_traced(rows.weights) and not jax.device_get(rows.weights).any():
        raise ValueError(f"{source}weights must not all be zero")
    loss.check_decision_set(decision_set)
    loss.warn_about_targets(targets)
    return rows._replace(targets=loss.tame_targets(rows.targets, rows.weights))


@jax.jit
def _screen(
    loss: Loss, decision_set: ConvexSet, contexts: jax.Array, targets: Target, weights: jax.Array
) -> tuple[DataSet, jax.Array, jax.Array]:
    center = decision_set.center

    def screen(target: Target) -> tuple[Target, jax.Array]:
        target, valid = loss.screen_target(target, center.shape)
        value, gradient = loss.value_at(center, target), loss.gradient_at(center, target)
        if isinstance(loss, Linear):  # the centre may be forbidden
            value = jnp.zeros(())
        return target, valid & jnp.isfinite(value + jnp.sum(gradient**2))

    targets, good_targets = jax.vmap(screen)(targets)
    good_weights = jnp.isfinite(weights) & (weights >= 0)
    good = good_targets & good_weights
    # A bad row borrows a good row's target, so that nothing computed from it overflows.
    source = jnp.where(good, jnp.arange(len(good)), jnp.argmax(good))
    targets = jax.tree.map(lambda part: part[source], targets)

    weights = jnp.where(good, weights, 0)
    weights = divide(weights, jax.lax.stop_gradient(jnp.max(weights)))
    weights *= divide(jnp.sum(weights > 0, dtype=float), jnp.sum(weights))
    rows = DataSet(contexts, targets, weights, jnp.sum(~good, dtype=jnp.int32))
    return rows, good_weights, good_targets


def subsample(key: jax.Array, rows: PyTree, fraction: float) -> PyTree:
    """Takes a share of the rows of a pytree, without replacement and without a sort.

    The rows are cut, from a random start, into as many runs as are wanted, and each gives one.
    """
    count = len(jax.tree.leaves(rows)[0])
    wanted = math.ceil(fraction * count)
    if wanted == count:
        return rows
    length, longer = divmod(count, wanted)
    runs = jnp.arange(wanted, dtype=jnp.int32)
    first, size = runs * length + jnp.minimum(runs, longer), length + jnp.int32(runs < longer)
    draws = (jax.random.bits(key, (wanted + 1,), jnp.uint32) >> 1).astype(jnp.int32)
    chosen = (first + draws[1:] % size + draws[0] % count) % count
    return jax.tree.map(lambda part: part[chosen], rows)
