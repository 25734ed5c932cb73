"""What Algorithm 3 leaves open, chosen from the data: h⁰, δ, the step sizes and the curvatures."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.types import PyTree
from jboost._core.vectors import divide, dot, norm, polar
from jboost.batch._rows import DataSet
from jboost.extension import CostRegression, Gauge, Surrogate
from jboost.losses import (
    Linear,
    Logistic,
    Loss,
    NegativeLogWealth,
    SoftmaxCrossEntropy,
    Squared,
)
from jboost.sets import ConvexSet

_CONSTANT_STEPS = 80
# Lengths are searched on the grid 4⁰, 4⁻¹ … 4⁻²⁴.
_GRID = 0.25 ** np.arange(25.0)
# The diagonals of the Hessians that are known.
_DIAGONALS: dict[type, Callable[[jax.Array], jax.Array]] = {
    Logistic: lambda mixes: jax.nn.sigmoid(mixes) * jax.nn.sigmoid(-mixes),
    SoftmaxCrossEntropy: lambda mixes: jax.nn.softmax(mixes) * (1 - jax.nn.softmax(mixes)),
}


def empty_gauge(loss: Loss, decision_set: ConvexSet, num_features: int) -> Gauge | None:
    """Even if the loss has nothing to show, a gauge holds the plane that the set lies in."""
    gauge = Gauge.empty(loss, decision_set, num_features) or Gauge.empty(Linear(), decision_set)
    return gauge and gauge._replace(cushion=None)  # a stage weighs the rows' curvatures itself


def measured(surrogate: Surrogate, rows: DataSet) -> Surrogate:
    """Reads how nearly linear and how steep the loss is, and fits the base of a regression."""
    if not (surrogate.loss.may_be_nearly_linear or surrogate.loss.may_be_steep):
        return surrogate
    return surrogate.fit(rows.targets, rows.weights, rows.contexts)


def constant_and_step(surrogate: Surrogate, rows: DataSet) -> tuple[jax.Array, jax.Array]:
    """The best constant action, and the typical step from it."""
    loss, decision_set = surrogate.loss, surrogate.decision_set

    def by_descent() -> tuple[jax.Array, jax.Array]:
        start = _best_constant(loss, decision_set, rows)
        return start, _typical_step(loss, surrogate.flat_set, rows, start)

    def by_corners() -> tuple[jax.Array, jax.Array]:
        """Frank-Wolfe steps, of which a linear loss needs one."""

        def step(i: jax.Array, action: jax.Array) -> jax.Array:
            slope = rows.mean(jax.vmap(loss.gradient_at, (None, 0))(action, rows.targets))
            corner = jnp.asarray(decision_set.minimize_linear(slope), float)
            return action + 2 / (i.astype(float) + 2) * (corner - action)

        count = 1 if surrogate.regresses is True else _CONSTANT_STEPS
        center = jnp.asarray(decision_set.center, float)
        return jax.lax.fori_loop(0, count, step, center), jnp.ones(())

    if isinstance(surrogate.regresses, bool):
        return by_corners() if surrogate.regresses else by_descent()
    return jax.lax.cond(surrogate.regresses, by_corners, by_descent)


def mean_aim(surrogate: Surrogate, rows: DataSet) -> jax.Array:
    """The mix that a regression starts from. With a linear base it is close to the centre."""
    center = jnp.asarray(surrogate.decision_set.center, float)
    if not isinstance(surrogate, CostRegression):
        return center
    centers = jnp.broadcast_to(center, (len(rows.weights), *center.shape))
    return rows.mean(surrogate.aims(centers, rows.targets, rows.contexts))


def _best_constant(loss: Loss, decision_set: ConvexSet, rows: DataSet) -> jax.Array:
    """The action with the least mean loss, by projected gradient steps that never overshoot."""

    def slope(action: jax.Array) -> jax.Array:
        return rows.mean(jax.vmap(loss.gradient_at, (None, 0))(action, rows.targets))

    def descend(carry: PyTree, _: None) -> tuple[PyTree, None]:
        action, gradient, step = carry
        size = norm(gradient)
        longest = decision_set.diameter / jnp.where(size > 1e-30, size, 1)
        step = jax.lax.stop_gradient(jnp.minimum(step, longest))
        trial = decision_set.project(action - step * gradient)
        there = slope(trial)
        better = (dot(there, action - trial) >= 0) & jnp.any(trial != action)
        action, gradient = jnp.where(better, trial, action), jnp.where(better, there, gradient)
        return (action, gradient, step * jnp.where(better, 1.5, 0.5)), None

    center = jnp.asarray(decision_set.center, float)
    first = (center, slope(center), jnp.full((), jnp.inf, float))
    return jax.lax.scan(descend, first, length=_CONSTANT_STEPS)[0][0]


def _typical_step(
    loss: Loss, decision_set: ConvexSet, rows: DataSet, start: jax.Array
) -> jax.Array:
    """The t for which x − t·g takes a typical row from the start to its own best action.

    A row whose loss could fall by e along a gradient g is about e/‖g‖ from there. A capped
    mean of square roots keeps an outlier from stretching t, and a wide set does not stretch it.
    """

    def measure(target: jax.Array) -> tuple[jax.Array, jax.Array]:
        size, direction = polar(decision_set.parallel_part(loss.gradient_at(start, target)))
        across = decision_set.diameter * direction

        def lower(least: jax.Array, share: jax.Array) -> tuple[jax.Array, None]:
            there = loss.value_at(decision_set.project(start - share * across), target)
            return jnp.where(there < least, there, least), None

        here = loss.value_at(start, target)
        fall = here - jax.lax.scan(lower, here, jnp.asarray(_GRID, float))[0]
        return jnp.where(fall > 0, jnp.sqrt(jnp.where(fall > 0, fall, 1)), 0), size

    root_falls, sizes = jax.vmap(measure)(rows.targets)
    root_fall, size = rows.mean(root_falls), rows.mean(sizes)
    root_fall = jax.lax.fori_loop(
        0, 4, lambda _, mean: rows.mean(jnp.minimum(root_falls, 16 * mean)), root_fall
    )
    return jnp.where(root_fall > 0, divide(root_fall, size), 1) ** 2


def default_delta(loss: Loss, step: jax.Array) -> jax.Array:
    """Narrow, so as not to move a kink. Where the only kink is the set's edge, wider is faster."""
    return step * (0.3 if isinstance(loss, Linear | NegativeLogWealth) else 0.03)


def line_search(
    slope: Callable[[jax.Array], jax.Array], gap: jax.Array, hint: jax.Array
) -> jax.Array:
    """The η in [0, 1] where `slope`, the derivative of a convex function, rises from −gap to 0.

    It walks along the grid from `hint` to bracket the root, and interpolates. The answer is exact
    for a quadratic, does not depend on the hint, and is continuous in the data.
    """
    grid, end = jnp.asarray(np.append(_GRID, 0), float), len(_GRID)

    def walk(bracket: PyTree) -> PyTree:
        past, short, probe = bracket
        falling = slope(grid[probe]) < 0
        past, short = jnp.where(falling, past, probe), jnp.where(falling, probe, short)
        return past, short, jnp.where(falling, probe - 1, probe + 1)

    past = jnp.where(gap > 0, -1, end - 1).astype(jnp.int32)
    probe = jnp.where(hint > 0, jnp.sum(grid[1:-1] > hint), 0).astype(jnp.int32)
    bracket = (past, jnp.int32(end), probe)
    past, short, _ = jax.lax.while_loop(lambda b: b[1] - b[0] > 1, walk, bracket)

    # The loop yields indices only, so derivatives come from these two evaluations.
    ends = grid[jnp.stack([short, jnp.maximum(past, 0)])]
    low, high = jax.lax.map(slope, ends)
    crosses = (high > low) & jnp.isfinite(high)
    share = jnp.where(crosses, -low / jnp.where(crosses, high - low, 1), 0)
    return jnp.where(gap > 0, ends[0] + jnp.clip(share, 0, 1) * (ends[1] - ends[0]), 0)


def curvatures(
    surrogate: Surrogate,
    rows: DataSet,
    mixes: jax.Array,
    gradients: jax.Array,
    gradients_after: Callable[[float], jax.Array],
) -> jax.Array | None:
    """How sharply each row's loss bends, scaled to mean 1, so that one η can suit all rows.

    `gradients_after(s)` are the gradients once each row has gone s typical steps down its own.
    """
    kind, decision_set = type(surrogate.loss), surrogate.flat_set
    if kind is Squared or surrogate.regresses is True:
        return None
    if diagonal_at := _DIAGONALS.get(kind, surrogate.loss.curvature_at):
        diagonal = jax.vmap(diagonal_at)(mixes) + 1e-6
        return diagonal / jnp.maximum(jnp.mean(rows.mean(diagonal)), 1e-6)

    def secant(gradient: jax.Array, later: jax.Array) -> jax.Array:
        size, direction = polar(decision_set.parallel_part(gradient))
        return jnp.maximum(dot(gradient - later, direction), 0) / jnp.where(size > 1e-18, size, 1)

    # A secant sees a nearby kink or edge, which a second derivative would miss.
    secants = jax.vmap(secant)(gradients, gradients_after(0.3))
    mean = rows.mean(secants)
    is_uneven = (mean > 1e-4) & jnp.logical_not(surrogate.regresses)
    return jnp.where(is_uneven, 0.1 + 0.9 * secants / jnp.maximum(mean, 1e-4), 1)


def unit_gradients(surrogate: Surrogate, rows: DataSet, gradients: jax.Array) -> jax.Array:
    """Gradients that rank hypotheses as these do, and of which the longest has norm 1."""
    in_plane = jax.vmap(surrogate.flat_set.parallel_part)(gradients)
    gradients = jnp.where(surrogate.regresses, gradients, in_plane)
    flat = jnp.where(rows.weights[:, None] > 0, gradients.reshape(len(gradients), -1), 0)
    square = jnp.max(jnp.sum(flat**2, axis=1))
    return (flat * jax.lax.rsqrt(jnp.where(square > 0, square, 1))).reshape(gradients.shape)
