"""Projection and linear programming over {x : rows·x ≤ bounds}, by a primal active-set method.

The point starts inside the polytope and never leaves it. It moves along the constraints that it
has met, and lets one go when its multiplier says that it holds the point back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.struct import select
from jboost._core.vectors import norm
from jboost.sets._iterative import inverse_gram, matmul, split_by_span

# Rows have length 1. One that is within eps to this power of the others' span depends on them.
_DEPENDENT = 0.7


class Constraints(NamedTuple):
    rows: jax.Array  # (count, size)
    bounds: jax.Array
    is_equation: jax.Array  # an equation is a pair of rows, and is never let go


class Walk(NamedTuple):
    point: jax.Array
    active: jax.Array  # (size,) indices of rows, of which the first `held` count
    held: jax.Array
    arrived: jax.Array  # at the best point that holds those rows
    stuck: jax.Array  # the last move had no length
    done: jax.Array
    unbounded: jax.Array
    steps: jax.Array


def solve(
    constraints: Constraints, start: jax.Array, aim: jax.Array, linear: bool, max_iterations: int
) -> Walk:
    """Finds the point nearest to `aim`, or if `linear` the point farthest in that direction."""
    walk = _walk(*jax.lax.stop_gradient((constraints, start, aim)), linear, max_iterations)

    # The derivatives are those of the projection onto the plane of the rows that are held.
    held = jnp.arange(start.size) < walk.held
    rows = jnp.where(held[:, None], constraints.rows[walk.active], 0)
    origin = walk.point if linear else aim
    bounds, solver = jnp.where(held, constraints.bounds[walk.active], 0), inverse_gram(rows)
    # A Newton step from the right multipliers changes nothing, but has their derivative.
    multipliers = jax.lax.stop_gradient(matmul(solver, matmul(rows, origin) - bounds))
    nearest = origin - matmul(multipliers, rows)
    onto_plane = nearest - matmul(matmul(solver, matmul(rows, nearest) - bounds), rows)
    return walk._replace(point=_with_derivative_of(walk.point, onto_plane))


@jax.custom_jvp
def _with_derivative_of(value: jax.Array, twin: jax.Array) -> jax.Array:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (_with_derivative_of(*primals), tangents[1]))


def _walk(
    constraints: Constraints, start: jax.Array, aim: jax.Array, linear: bool, max_iterations: int
) -> Walk:
    rows, bounds, is_equation = constraints
    eps, slots = float(jnp.finfo(start.dtype).eps), jnp.arange(start.size, dtype=jnp.int32)

    def step(at: Walk) -> Walk:
        pull = aim if linear else aim - at.point
        multipliers, free = split_by_span(rows[at.active], at.held, pull)
        move, noise = matmul(free, matmul(pull, free)), 4 * eps * norm(pull)
        at = at._replace(steps=at.steps + 1)
        is_still = at.arrived | (norm(move) <= noise)
        return select(is_still, let_go(at, multipliers, noise), advance(at, move, free))

    def let_go(at: Walk, multipliers: jax.Array, noise: jax.Array) -> Walk:
        hinders = (multipliers < -4 * noise) & ~is_equation[at.active]
        # Bland's rule, the lowest index first, keeps a corner of many rows from being circled.
        rank = jnp.where(at.stuck, at.active.astype(start.dtype), multipliers)
        slot = jnp.argmin(jnp.where(hinders, rank, jnp.inf))
        active = jnp.where(slots < slot, at.active, jnp.roll(at.active, -1))
        freed = at._replace(active=active, held=at.held - 1, arrived=jnp.array(False))
        return select(hinders.any(), freed, at._replace(done=jnp.array(True)))

    def advance(at: Walk, move: jax.Array, free: jax.Array) -> Walk:
        rates, slack = matmul(rows, move), bounds - matmul(rows, at.point)
        slack = jnp.where(slack > 2 * eps * matmul(jnp.abs(rows), jnp.abs(at.point)), slack, 0)
        blocks = (rates > 0) & (jnp.linalg.norm(matmul(rows, free), axis=1) > eps**_DEPENDENT)
        if linear:  # else rounding would bound a ray that runs beside a face
            blocks &= rates > 16 * eps * norm(move)
        room = jnp.where(blocks, slack / jnp.where(blocks, rates, 1), jnp.inf)
        row, length = jnp.argmin(room).astype(jnp.int32), jnp.min(room)
        is_blocked = length < (jnp.inf if linear else 1)
        return at._replace(
            point=at.point + jnp.where(is_blocked, length, 0 if linear else 1) * move,
            active=jnp.where(slots == at.held, row, at.active),
            held=at.held + is_blocked.astype(jnp.int32),
            arrived=~is_blocked,
            stuck=length == 0,
            unbounded=~is_blocked & linear,
        )

    def unfinished(at: Walk) -> jax.Array:
        return ~(at.done | at.unbounded | jnp.isnan(aim).any()) & (at.steps < max_iterations)

    no, none = jnp.array(False), jnp.int32(0)
    return jax.lax.while_loop(unfinished, step, Walk(start, 0 * slots, none, no, no, no, no, none))
