"""The doubly stochastic matrices, whose corners are the assignments."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import PyTree
from jboost._core.vectors import dot
from jboost._kernels.xla import one_at_a_time
from jboost.sets._base import ConvexSet
from jboost.sets._iterative import matmul, reported, within_reach

_STEPS_PER_ROW = 100
# Newton's method is slow from afar, so a far point is shrunk and then grown back by this factor.
_GROWTH = 30.0


@stored_as("sets.Birkhoff")
class Birkhoff(ConvexSet):
    """{X : X ≥ 0, and each row and each column sums to 1}: the mixes of n × n assignments.

    Attributes:
        n: The number of rows and of columns. Actions have shape (n, n).
        max_iterations: The most steps for one projection. `None` is 100·n.

    Example:
        >>> from jboost import sets
        >>> sets.Birkhoff(2).minimize_linear([[5.0, 1.0], [2.0, 3.0]]).tolist()
        [[0.0, 1.0], [1.0, 0.0]]
    """

    n: int = static()
    max_iterations: int | None = static(default=None)

    projection_is_costly: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(n=checks.integer("n", self.n))
        if self.max_iterations is not None:
            checks.integer("max_iterations", self.max_iterations, most=2**31 - 1)

    @property
    def center(self) -> jax.Array:
        """Equal shares."""
        return jnp.full((self.n, self.n), 1 / self.n, float)

    @property
    def diameter(self) -> jax.Array:
        """√(2n), the distance between two assignments that share nothing, or 0 if n is 1."""
        return jnp.asarray((2 * self.n) ** 0.5 if self.n > 1 else 0, float)

    def project(self, x: jax.Array) -> jax.Array:
        return reported("Birkhoff.project", *_project(self, self._point("x", x)))

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        return self._assign(jax.lax.stop_gradient(self._point("gradient", gradient)))

    def parallel_part(self, vector: jax.Array) -> jax.Array:
        vector = vector - jnp.mean(vector, axis=0, keepdims=True)
        return vector - jnp.mean(vector, axis=1, keepdims=True)

    @jax.jit
    def _assign(self, costs: jax.Array) -> jax.Array:
        is_known = ~jnp.isnan(costs).any()  # on NaN the Hungarian method would never end
        costs = _reduced(jnp.where(is_known, costs, 0))
        with jax.numpy_dtype_promotion("standard"):
            rows, columns = optax.assignment.hungarian_algorithm(costs)
        best = jnp.zeros_like(costs).at[rows, columns].set(1)
        return jnp.where(is_known, jnp.where(costs.any(), best, self.center), jnp.nan)


def _reduced(costs: jax.Array) -> jax.Array:
    """Finite costs with the same best assignments, and a 0 as the least of each row and column.

    An infinite cost becomes one that no choice among the finite ones could make up for.
    """
    is_finite = jnp.abs(costs) < jnp.finfo(costs.dtype).max / (16 * costs.size)
    largest = jnp.max(jnp.where(is_finite, jnp.abs(costs), 0))
    forbidding = jnp.where(largest > 0, 2 * len(costs) * largest, 1)
    costs = jnp.where(is_finite, costs, jnp.sign(costs) * forbidding)
    costs -= jnp.min(costs, axis=1, keepdims=True)
    return costs - jnp.min(costs, axis=0, keepdims=True)


@jax.custom_jvp
@jax.jit
def _project(birkhoff: Birkhoff, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The projection is max(x − uᵢ − vⱼ, 0). Newton's method finds the u and v that fit the sums.

    Each step is taken out of x itself, so the sums end exact however far away x began.
    """
    limit = birkhoff.max_iterations or _STEPS_PER_ROW * birkhoff.n
    eps = float(jnp.finfo(x.dtype).eps)

    def excess(shifted: jax.Array) -> jax.Array:
        return _sums(jnp.maximum(shifted, 0)) - 1

    def error(shifted: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(excess(shifted)))

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        shifted, shrinkage, steps = state
        growth = jnp.where(error(shifted) < 0.01, jnp.minimum(shrinkage, _GROWTH), 1)
        shifted *= growth
        # Damping by the error gives a step where the positive entries fall into separate blocks.
        damping = jnp.clip(0.01 * error(shifted), eps**0.5, 0.01)
        shifts = one_at_a_time(jnp.linalg.solve)(_hessian(shifted > 0, damping), excess(shifted))
        move = _spread(shifts)
        length = _best_length(shifted, move, dot(shifts, excess(shifted)))
        return shifted - length * move, shrinkage / growth, steps + 1

    def converged(state: tuple[jax.Array, ...]) -> jax.Array:
        return (error(state[0]) <= 4 * eps * birkhoff.n**0.5) & (state[1] <= 1 + eps)

    offset = birkhoff.parallel_part(within_reach(_tamed(x), birkhoff.center, 1.0))
    shrinkage = jnp.maximum(jnp.max(jnp.abs(offset)) / _GROWTH, 1)
    start: tuple[jax.Array, ...] = birkhoff.center + offset / shrinkage, shrinkage, jnp.int32(0)
    found = jax.lax.while_loop(
        lambda state: ~converged(state) & (state[2] < limit) & ~jnp.isnan(shrinkage), step, start
    )
    return jnp.maximum(found[0], 0), converged(found)


@_project.defjvp
def _project_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """The positive entries move with x, less the shifts that keep the sums."""
    point, converged = _project(*primals)
    free = point > 0
    moved = jnp.where(free, tangents[1], 0)
    invert = one_at_a_time(lambda matrix: jnp.linalg.pinv(matrix, rtol=1e-5, hermitian=True))
    shifts = matmul(invert(_hessian(free, 0.0)), _sums(moved))
    no_change = jnp.zeros((), jax.dtypes.float0)
    return (point, converged), (moved - jnp.where(free, _spread(shifts), 0), no_change)


def _tamed(x: jax.Array) -> jax.Array:
    """A point with the same projection, in which a few extreme entries no longer drown the rest.

    An entry that alone is further below 0 than a whole assignment, and n more, gets no share.
    """
    n, limit = len(x), jnp.finfo(x.dtype).max / (32 * x.size)
    costs, rows = _reduced(-jnp.clip(x, -limit, limit)), np.arange(n)
    diagonals = costs[rows[None], (rows[None] + rows[:, None]) % n]
    return -jnp.minimum(costs, jnp.min(jnp.sum(diagonals, axis=1)) + n + 1)


def _sums(matrix: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.sum(matrix, axis=1), jnp.sum(matrix, axis=0)])


def _spread(shifts: jax.Array) -> jax.Array:
    by_row, by_column = jnp.split(shifts, 2)
    return by_row[:, None] + by_column[None]


def _hessian(free: jax.Array, damping: jax.Array | float) -> jax.Array:
    links = free.astype(float)
    crossed = jnp.block([[0 * links, links], [links.T, 0 * links]])
    return crossed + jnp.diag(_sums(links) + damping)


def _best_length(shifted: jax.Array, move: jax.Array, first_slope: jax.Array) -> jax.Array:
    """The step along `move` at which the dual stops falling. Its slope is linear between kinks."""

    def slope(length: jax.Array) -> jax.Array:
        change = jnp.where(
            shifted > 0,
            jnp.minimum(length * move, shifted),
            jnp.minimum(length * move - shifted, 0),
        )
        return first_slope - dot(change, move)

    kinks = jnp.where(shifted * move > 0, shifted / jnp.where(move == 0, 1, move), 0).ravel()
    kinks = jnp.sort(jnp.concatenate([jnp.zeros(1), kinks, 2 * jnp.max(kinks)[None] + 1]))

    def halve(_: jax.Array, ends: jax.Array) -> jax.Array:
        middle = (ends[0] + ends[1]) // 2
        return jnp.where(slope(kinks[middle]) > 0, ends.at[0].set(middle), ends.at[1].set(middle))

    ends = jnp.array([0, len(kinks) - 1], jnp.int32)
    low, high = kinks[jax.lax.fori_loop(0, len(kinks).bit_length(), halve, ends)]
    fall = slope(low) - slope(high)
    return low + jnp.where(fall > 0, slope(low) / jnp.where(fall > 0, fall, 1), 0) * (high - low)
