"""Projection and linear programming over {x : rows·x ≤ bounds}, by a primal active-set method.

The point starts inside the polytope and never leaves it. It moves along the constraints that it
has met, and lets one go when its multiplier says that it holds the point back.

No test compares one coordinate or row with another. Each number is compared with the rounding error
of its own terms, so neither the units nor one huge cost can hide the rest.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.struct import select
from jboost._core.types import Scalar
from jboost._core.vectors import divide, polar
from jboost.sets._iterative import matmul

_ROUNDING = 4.0  # in units of eps, for a sum of products
_LARGEST = 1e25  # entry of an aim, which leaves room to multiply it in float32


class Constraints(NamedTuple):
    rows: jax.Array  # (count, size)
    bounds: jax.Array
    is_equation: jax.Array  # an equation is a pair of rows, and is never let go


class HeldRows(NamedTuple):
    """The rows that are held, and a direction for each of `size` slots.

    The free slots' directions are an orthonormal basis of the face. A held slot's is at right
    angles to those, and raises its own row by 1 and no other. They are the rows' pseudo-inverse.
    """

    directions: jax.Array  # (size, slots)
    is_held: jax.Array  # (slots,)
    indices: jax.Array  # (slots,): the row that each holds

    @classmethod
    def whole(cls, size: int) -> Self:
        return cls(jnp.eye(size), jnp.zeros(size, bool), jnp.zeros(size, jnp.int32))

    @property
    def inverse(self) -> jax.Array:
        return jnp.where(self.is_held[None], self.directions, 0)

    def held(self, constraints: Constraints) -> tuple[jax.Array, jax.Array]:
        """Each slot's row and bound, which are 0 for a free one."""
        rows, bounds = constraints.rows[self.indices], constraints.bounds[self.indices]
        return jnp.where(self.is_held[:, None], rows, 0), jnp.where(self.is_held, bounds, 0)

    def refined(self, rows: jax.Array) -> tuple["HeldRows", jax.Array]:
        """Corrects the directions for the held `rows`, and bounds their error, as Skeel does.

        An entry within its error becomes exactly 0, or a huge cost would multiply the noise.
        """
        wanted = jnp.diag(self.is_held.astype(rows.dtype))
        directions = self.directions - matmul(self.inverse, matmul(rows, self.directions) - wanted)
        misses, sizes = jnp.abs(matmul(rows, directions) - wanted), jnp.abs(directions)
        doubts = 2 * misses + _rounding(matmul(jnp.abs(rows), sizes))
        errors = _rounding(sizes) + matmul(jnp.where(self.is_held[None], sizes, 0), doubts)
        return self._replace(directions=_beyond(directions, errors)), errors

    def holding(self, index: jax.Array, rates: jax.Array) -> "HeldRows":
        """Holds one more row, which rises at these `rates` along the directions.

        Householder's reflection leaves the row to one free direction. It mixes only those that
        the row depends on, so unrelated coordinates stay apart.
        """
        length, unit = polar(jnp.where(self.is_held, 0, rates))
        is_new = jnp.arange(len(rates)) == jnp.argmax(jnp.abs(unit))
        mirror = polar(unit + jnp.where(is_new, jnp.sign(unit), 0))[1]
        reflected = self.directions - 2 * jnp.outer(matmul(self.directions, mirror), mirror)
        own = divide(matmul(self.directions, unit), length)
        others = reflected - jnp.outer(own, jnp.where(self.is_held, rates, 0))
        directions = jnp.where(is_new[None], own[:, None], others)
        return HeldRows(directions, self.is_held | is_new, jnp.where(is_new, index, self.indices))

    def freeing(self, slot: jax.Array) -> "HeldRows":
        own, is_freed = self.directions[:, slot], jnp.arange(len(self.is_held)) == slot
        free = self.directions - self.inverse
        for _ in range(2):  # rounding in a coordinate with large units may outweigh all the rest
            own = polar(own - matmul(free, matmul(own, free)))[1]
        others = self.directions - jnp.outer(own, matmul(own, self.inverse))
        directions = jnp.where(is_freed[None], own[:, None], others)
        return HeldRows(directions, self.is_held & ~is_freed, self.indices)


class Walk(NamedTuple):
    point: jax.Array
    face: HeldRows
    arrivals: jax.Array  # moves in a row that met no constraint
    stuck: jax.Array  # the last move had no length
    done: jax.Array
    unbounded: jax.Array
    steps: jax.Array

    def magnitudes(self, constraints: Constraints) -> jax.Array:
        """The size of the terms that decided each coordinate. Its error is a few eps of that."""
        rows, bounds = self.face.held(constraints)
        terms = matmul(jnp.abs(rows), jnp.abs(self.point)) + jnp.abs(bounds)
        return jnp.abs(self.point) + matmul(jnp.abs(self.face.inverse), terms)


def solve(
    constraints: Constraints, start: jax.Array, aim: jax.Array, linear: bool, max_iterations: int
) -> Walk:
    """Finds the point nearest to `aim`, or if `linear` the point farthest in that direction."""
    aim = aim if linear else jnp.clip(aim, -_LARGEST, _LARGEST)
    walk = _walk(*jax.lax.stop_gradient((constraints, start, aim)), linear, max_iterations)

    # The derivatives are those of the projection onto the plane of the rows that are held.
    (rows, bounds), inverse = walk.face.held(constraints), walk.face.inverse
    origin = walk.point if linear else aim
    # A Newton step from the right multipliers changes nothing, but has their derivative.
    nearest = origin - matmul(jax.lax.stop_gradient(matmul(origin - walk.point, inverse)), rows)
    onto_plane = nearest - matmul(inverse, matmul(rows, nearest) - bounds)
    return walk._replace(point=_with_derivative_of(walk.point, onto_plane))


@jax.custom_jvp
def _with_derivative_of(value: jax.Array, twin: jax.Array) -> jax.Array:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (_with_derivative_of(*primals), tangents[1]))


def _walk(
    constraints: Constraints, start: jax.Array, aim: jax.Array, linear: bool, max_iterations: int
) -> Walk:
    rows, bounds, is_equation = constraints
    finite = jnp.where(jnp.isinf(aim), 0, aim)
    finite /= jnp.maximum(jnp.max(jnp.abs(finite)) / _LARGEST, 1)

    def step(at: Walk) -> Walk:
        held_rows, held_bounds = at.face.held(constraints)
        face, errors = at.face.refined(held_rows)
        point = at.point - matmul(face.inverse, matmul(held_rows, at.point) - held_bounds)
        at = at._replace(point=point, face=face, steps=at.steps + 1)

        def along(pull: jax.Array, blur: Scalar = 0.0) -> jax.Array:
            noise = matmul(jnp.abs(pull), jnp.where(face.directions == 0, 0, errors))
            return _beyond(matmul(pull, face.directions), noise + blur)

        if linear:  # the finite costs count only where the infinite ones are indifferent
            first = along(jnp.where(jnp.isinf(aim), jnp.sign(aim), 0))
            gains = jnp.where(first != 0, first, along(finite))
        else:  # a pull within the point's own rounding would let rows go and meet them for ever
            blur = matmul(_rounding(at.magnitudes(constraints)), jnp.abs(face.inverse))
            gains = along(aim - point, blur)
        shares = jnp.where(face.is_held, 0, gains)
        row, length, move = ratio_test(at, polar(shares)[1] if linear else shares, errors)
        rates = _beyond(matmul(rows[row], face.directions), matmul(jnp.abs(rows[row]), errors))
        advanced = advance(at, length, move, face.holding(row, rates))
        # The second move takes out what a long first one lost to rounding.
        return select((at.arrivals >= 2) | ~shares.any(), let_go(at, gains), advanced)

    def let_go(at: Walk, multipliers: jax.Array) -> Walk:
        face = at.face
        hinders = face.is_held & (multipliers < 0) & ~is_equation[face.indices]
        # Bland's rule, the lowest index first, keeps a corner of many rows from being circled.
        slopes = divide(multipliers, jnp.max(jnp.abs(face.directions), axis=0))
        rank = jnp.where(at.stuck, face.indices.astype(start.dtype), slopes)
        freed = face.freeing(jnp.argmin(jnp.where(hinders, rank, jnp.inf)))
        going_on = at._replace(face=freed, arrivals=0 * at.arrivals)
        return select(hinders.any(), going_on, at._replace(done=jnp.array(True)))

    def ratio_test(at: Walk, shares: jax.Array, errors: jax.Array) -> tuple[jax.Array, ...]:
        """The first row that a move along the face would meet, at what length, and the move."""
        move = matmul(at.face.directions, shares)
        rates = matmul(rows, move)
        blocks = rates > 2 * matmul(jnp.abs(rows), matmul(errors, jnp.abs(shares)))
        rounding = _rounding(matmul(jnp.abs(rows), jnp.abs(at.point))) / 2
        slack = jnp.maximum(_beyond(bounds - matmul(rows, at.point), rounding), 0)
        room = jnp.where(blocks, divide(slack, rates), jnp.inf)
        return jnp.argmin(room).astype(jnp.int32), jnp.min(room), move

    def advance(at: Walk, length: jax.Array, move: jax.Array, narrower: HeldRows) -> Walk:
        is_blocked = length < (jnp.inf if linear else 1)
        return at._replace(
            point=at.point + jnp.where(is_blocked, length, 0 if linear else 1) * move,
            face=select(is_blocked, narrower, at.face),
            arrivals=jnp.where(is_blocked, 0, at.arrivals + 1),
            stuck=length == 0,
            unbounded=~is_blocked & linear,
        )

    def unfinished(at: Walk) -> jax.Array:
        return ~(at.done | at.unbounded | jnp.isnan(aim).any()) & (at.steps < max_iterations)

    no, none = jnp.array(False), jnp.int32(0)
    first = Walk(start, HeldRows.whole(start.size), none, no, no, no, none)
    return jax.lax.while_loop(unfinished, step, first)


def _rounding(sizes: jax.Array) -> jax.Array:
    return _ROUNDING * float(jnp.finfo(sizes.dtype).eps) * sizes


def _beyond(values: jax.Array, errors: jax.Array) -> jax.Array:
    """The values, or 0 where they may be rounding error alone."""
    return jnp.where(jnp.abs(values) > errors, values, 0)
