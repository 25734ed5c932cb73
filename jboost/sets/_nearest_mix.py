"""The projection onto a set of which only the linear minimiser is known, by Wolfe's method.

The point is always a mix of a few points of the set, its atoms. Once it is the nearest such mix,
the minimiser supplies the atom that leads most steeply towards x. On a polytope this ends exactly.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jboost._core.struct import select
from jboost._core.types import ArrayLike, PyTree, Scalar
from jboost._core.vectors import dot, norm
from jboost.sets._iterative import inverse_gram, matmul, split_by_span, within_reach

_STEPS_PER_ATOM = 200
_CURVED_ERROR = 1e-7  # in diameters; on a curved set the method never ends exactly


class _Oracle(Protocol):
    """What this module asks of a `ConvexSet`."""

    @property
    def center(self) -> ArrayLike: ...
    @property
    def diameter(self) -> Scalar: ...
    def minimize_linear(self, gradient: jax.Array) -> jax.Array: ...
    def parallel_part(self, vector: jax.Array) -> jax.Array: ...
    def find_plane(self) -> jax.Array | None: ...


class _Mix(NamedTuple):
    atoms: jax.Array  # (size + 1, size), with those in use first
    directions: jax.Array  # the gradient that gave each atom, or 0 for the centre
    weights: jax.Array
    used: jax.Array

    @property
    def point(self) -> jax.Array:
        return matmul(self.weights, self.atoms)

    def with_atom(self, atom: jax.Array, direction: jax.Array) -> "_Mix":
        atoms, directions, weights, count = self
        return _Mix(
            atoms.at[count].set(atom), directions.at[count].set(direction), weights, count + 1
        )

    def towards(self, x: jax.Array) -> tuple["_Mix", jax.Array]:
        """Moves to the point of the atoms' plane nearest to x, or until an atom drops out."""
        edges = self.atoms[1:] - self.atoms[:1]
        gains = split_by_span(edges, self.used - 1, x - self.point)[0]
        move = jnp.concatenate([-jnp.sum(gains)[None], gains])
        room = jnp.where(move < 0, self.weights / jnp.where(move < 0, -move, 1), jnp.inf)
        length = jnp.minimum(jnp.min(room), 1)
        weights = jnp.where(room <= length, 0, jnp.maximum(self.weights + length * move, 0))
        order = jnp.argsort(weights == 0)
        count = jnp.sum(weights > 0, dtype=jnp.int32)
        weights = weights[order] / jnp.sum(weights)
        return _Mix(self.atoms[order], self.directions[order], weights, count), length == 1


class _Search(NamedTuple):
    mix: _Mix
    is_nearest: jax.Array  # whether no mix of these atoms is nearer
    best: _Mix  # the last mix of which that was true
    done: jax.Array
    steps: jax.Array


@jax.custom_jvp
@jax.jit
def nearest_mix(decision_set: _Oracle, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The projection of x, and whether it converged."""
    found = _search(decision_set, x)
    return found.best.point.reshape(x.shape), found.done & ~jnp.isnan(x).any()


@nearest_mix.defjvp
def _nearest_mix_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """Nearby, the projection is that onto the plane of the same atoms."""
    fixed_set, fixed_x = jax.lax.stop_gradient(primals)
    _, directions, weights, count = _search(fixed_set, fixed_x).best
    in_use, plane = jnp.arange(len(directions)) < count, fixed_set.find_plane()
    # A mix that holds the centre is on no face, so it is free to move in the set's whole plane.
    is_inside = jnp.any(in_use & ~directions.any(axis=1))

    def onto_face(decision_set: _Oracle, x: jax.Array) -> jax.Array:
        atoms = jax.lax.map(decision_set.minimize_linear, directions.reshape(-1, *x.shape))
        atoms = atoms.reshape(directions.shape)
        edges = jnp.where(in_use[1:, None], atoms[1:] - atoms[:1], 0)
        # A Newton step from the right weights changes nothing, but has their derivative.
        miss = x.ravel() - atoms[0] - matmul(weights[1:], edges)
        shares = weights[1:] + matmul(inverse_gram(edges), matmul(edges, miss))
        offset = x - decision_set.center
        along = decision_set.parallel_part(offset).ravel()
        inside = jnp.ravel(decision_set.center) + (along if plane is None else matmul(plane, along))
        return jnp.where(is_inside, inside, atoms[0] + matmul(shares, edges)).reshape(x.shape)

    point, done = nearest_mix(*primals)
    no_change = jnp.zeros((), jax.dtypes.float0)
    return (point, done), (jax.jvp(onto_face, primals, tangents)[1], no_change)


def _search(decision_set: _Oracle, x: jax.Array) -> _Search:
    shape, center = x.shape, jnp.asarray(decision_set.center, float).ravel()
    x, eps = within_reach(x.ravel(), center, decision_set.diameter), jnp.finfo(x.dtype).eps
    enough = _CURVED_ERROR * decision_set.diameter + 2 * eps * norm(center)

    def add_atom(at: _Search) -> _Search:
        point, last = at.mix.point, at.best.point
        gradient = point - x
        atom = jnp.asarray(decision_set.minimize_linear(gradient.reshape(shape)), float).ravel()
        # The squared distance to the true projection is at most the gap.
        gap, rounding = dot(gradient, point - atom), eps * norm(gradient) * norm(point - atom)
        nearer = (dot(last - point, gradient + last - x) > 0) | (at.steps == 0)
        done = (gap <= jnp.maximum(enough**2, rounding)) | (at.mix.used > x.size)
        # Only rounding can keep a new atom from helping, and then no better answer can be had.
        done = (done | ~nearer) & jnp.isfinite(gap)
        best = select(nearer, at.mix, at.best)
        return at._replace(mix=at.mix.with_atom(atom, gradient), best=best, done=done)

    def step(at: _Search) -> _Search:
        at = jax.lax.cond(at.is_nearest, add_atom, lambda same: same, at)
        mix, is_nearest = at.mix.towards(x)
        is_finite = jnp.isfinite(mix.weights).all()  # or the atom was in the others' plane
        mix = select(is_finite, mix, at.best)
        return _Search(mix, is_nearest | ~is_finite, at.best, at.done, at.steps + 1)

    def unfinished(at: _Search) -> jax.Array:
        return ~at.done & (at.steps < _STEPS_PER_ATOM * (x.size + 1)) & ~jnp.isnan(x).any()

    atoms = jnp.broadcast_to(center, (x.size + 1, x.size))
    first = _Mix(atoms, jnp.zeros_like(atoms), jnp.eye(1, x.size + 1)[0], jnp.int32(1))
    start = _Search(first, jnp.array(True), first, jnp.array(False), jnp.int32(0))
    return jax.lax.while_loop(unfinished, step, start)
