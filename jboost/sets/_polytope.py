"""Sets given by linear inequalities and equations."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import ArrayLike, Scalar
from jboost._core.vectors import divide, norm, polar
from jboost.sets._active_set import Constraints, HeldRows, Walk, solve
from jboost.sets._base import ConvexSet
from jboost.sets._iterative import matmul, probe_plane, reported

_STEPS_PER_ROW = 20
_INFEASIBLE = 1e-6  # of a row's terms, so that equations rounded to float32 still agree
_FLATTEST = 0.01  # of the coordinates' own widths: a set that is any thicker lies in no plane


@stored_as("sets.Polytope")
class Polytope(ConvexSet):
    """{x : A·x ≤ b, A_eq·x = b_eq}, which must be bounded and not empty.

    Making one solves a few linear programmes for each coordinate. They find the centre, the
    diameter of the box around the set, and the plane that the set lies in.

    Attributes:
        A: Shape (inequalities, size). Actions have shape (size,).
        b: Shape (inequalities,).
        A_eq: `None`, or shape (equations, size). Redundant equations do no harm.
        b_eq: `None`, or shape (equations,).
        max_iterations: The most steps for one call. `None` is 20 for each constraint.

    Example:
        >>> from jboost import sets
        >>> triangle = sets.Polytope([[-1, 0], [0, -1], [1, 2]], [0, 0, 4])
        >>> round(float(triangle.minimize_linear([-1.0, -1.0])[0]), 4)
        4.0
    """

    A: ArrayLike
    b: ArrayLike
    A_eq: ArrayLike = None
    b_eq: ArrayLike = None
    max_iterations: int | None = static(default=None)
    center: ArrayLike = dataclasses.field(init=False, repr=False)
    diameter: Scalar = dataclasses.field(init=False, repr=False)
    _plane: ArrayLike = dataclasses.field(init=False, repr=False)
    _widths: ArrayLike = dataclasses.field(init=False, repr=False, default=None)

    projection_is_costly: ClassVar[bool] = True
    minimizer_is_costly: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(**_checked("A", self.A, "b", self.b, None))
        if (self.A_eq is None) != (self.b_eq is None):
            raise ValueError("A_eq and b_eq must be given together")
        if self.A_eq is not None:
            self._set(**_checked("A_eq", self.A_eq, "b_eq", self.b_eq, self.A.shape[1]))
        if self.max_iterations is not None:
            checks.integer("max_iterations", self.max_iterations, most=2**31 - 1)

        if checks.is_traced(self.A, self.b, self.A_eq, self.b_eq):
            found = _survey(self._constraints())
            center = jnp.where(found.is_empty | ~found.converged, jnp.nan, found.center)
        else:
            with jax.ensure_compile_time_eval(), jax.enable_x64(True):
                found = jax.device_get(_survey(self._constraints()))
            _refuse_faults(found)
            center = found.center
        self._set(center=center, diameter=found.diameter, _plane=found.plane, _widths=found.widths)

    def project(self, x: jax.Array) -> jax.Array:
        return reported("Polytope.project", *self._solve(self._point("x", x), False))

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        downhill = -self._point("gradient", gradient)
        return reported("Polytope.minimize_linear", *self._solve(downhill, True))

    def parallel_part(self, vector: jax.Array) -> jax.Array:
        return matmul(jnp.asarray(self._plane, float), vector)

    def coordinate_widths(self) -> jax.Array:
        if self._widths is None:  # an earlier release saved it
            return super().coordinate_widths()
        return jnp.asarray(self._widths, float)

    @jax.jit(static_argnames="linear")
    def _solve(self, aim: jax.Array, linear: bool) -> tuple[jax.Array, jax.Array]:
        constraints, center = self._constraints(), jnp.asarray(self.center, float)
        limit = self.max_iterations or _STEPS_PER_ROW * len(constraints.rows)
        walk = solve(constraints, center, aim, linear, limit)
        rows, bounds, _ = constraints
        terms = matmul(jnp.abs(rows), walk.magnitudes(constraints) + jnp.abs(center))
        allowed = max(_INFEASIBLE, 200 * float(jnp.finfo(aim.dtype).eps)) * terms
        is_met = matmul(rows, walk.point) <= jnp.maximum(bounds, matmul(rows, center)) + allowed
        return walk.point, walk.done & is_met.all()

    def _constraints(self) -> Constraints:
        rows, bounds = jnp.asarray(self.A, float), jnp.asarray(self.b, float)
        if self.A_eq is not None:
            left, right = jnp.asarray(self.A_eq, float), jnp.asarray(self.b_eq, float)
            rows = jnp.concatenate([rows, left, -left])
            bounds = jnp.concatenate([bounds, right, -right])
        lengths, rows = jax.vmap(polar)(rows)
        is_equation = jnp.arange(len(rows)) >= len(self.A)
        return Constraints(rows, bounds / jnp.where(lengths > 0, lengths, 1), is_equation)


class _Survey(NamedTuple):
    center: jax.Array
    diameter: jax.Array
    widths: jax.Array
    plane: jax.Array
    is_empty: jax.Array
    unbounded: jax.Array  # (2, size): whether each coordinate can rise, and fall, without end
    converged: jax.Array


@jax.jit
def _survey(constraints: Constraints) -> _Survey:
    rows, bounds, _ = constraints
    (count, size), limit = rows.shape, _STEPS_PER_ROW * (len(rows) + 1)

    # A first point: the least t ≥ 0 with rows·x − t ≤ bounds is 0 unless the set is empty.
    down = -jnp.eye(size + 1)[-1]
    lifted = jnp.concatenate([jnp.pad(rows, ((0, 1), (0, 0))), -jnp.ones((count + 1, 1))], axis=1)
    eased = Constraints(lifted, jnp.pad(bounds, (0, 1)), jnp.zeros(count + 1, bool))
    first = solve(eased, down * jnp.min(eased.bounds), down, True, limit)
    start, rounding = first.point[:-1], 64 * float(jnp.finfo(rows.dtype).eps)
    shortfall = divide(first.point[-1], first.magnitudes(eased)[-1])  # of the terms that clash
    is_empty = shortfall > max(_INFEASIBLE, rounding)

    axes = jnp.concatenate([jnp.eye(size), -jnp.eye(size)])

    def farthest(direction: jax.Array) -> Walk:
        return solve(constraints, start, direction, True, limit)

    def reach(axis: jax.Array) -> tuple[Walk, jax.Array]:
        walk = farthest(axis)
        return walk._replace(face=HeldRows.whole(0)), walk.magnitudes(constraints)  # it is large

    walks, magnitudes = jax.lax.map(reach, axes)
    widths = jnp.diag(walks.point[:size]) - jnp.diag(walks.point[size:])
    blurs = (rounding + 4 * jnp.abs(shortfall)) * jnp.max(magnitudes, axis=0)
    units = jnp.where(widths > blurs, widths, 0)
    flatness = jnp.minimum(norm(divide(blurs, units)), _FLATTEST)
    plane, middle = probe_plane(lambda direction: farthest(direction).point, units, flatness)
    center = (middle + jnp.mean(walks.point, axis=0)) / 2
    converged = first.done & walks.done.all()
    unbounded = walks.unbounded.reshape(2, size)
    return _Survey(center, norm(widths), units, plane, is_empty, unbounded, converged)


def _refuse_faults(found: _Survey) -> None:
    if found.is_empty:
        raise ValueError("the polytope is empty: no point meets all of its constraints")
    if found.unbounded.any():
        falls, index = np.argwhere(found.unbounded)[0]
        side = "lower" if falls else "upper"
        raise ValueError(f"the polytope is unbounded: x[{index}] has no {side} bound")
    reported("The search for the polytope's centre", found.center, found.converged)


def _checked(
    left_name: str, left: ArrayLike, right_name: str, right: ArrayLike, size: int | None
) -> dict[str, ArrayLike]:
    left = checks.real(left_name, left, scalar=False)
    right = checks.real(right_name, right, scalar=False)
    shape = np.shape(left)
    if len(shape) != 2 or not shape[1] or size not in (None, shape[1]):
        raise ValueError(f"{left_name} must have shape (rows, {size or 'size'}), got {shape}")
    if size is None and not shape[0]:
        raise ValueError("A must have at least one row, or the polytope is unbounded or one point")
    if np.shape(right) != shape[:1]:
        raise ValueError(
            f"{right_name} must have shape {shape[:1]}, one entry for each row of {left_name}, "
            f"got {np.shape(right)}"
        )
    return {left_name: left, right_name: right}
