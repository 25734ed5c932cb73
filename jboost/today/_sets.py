"""Reads today's set from a user, and checks that it is a subset of the booster's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.types import ArrayLike
from jboost._core.vectors import dot, norm
from jboost.sets import CappedSimplex, ConvexSet, Face, Simplex

_PROBED_AXES = 32
_SLACK = 1e-4  # of the booster's diameter, by which a solver may miss a boundary


def read_sets(
    decision_set: ConvexSet | None,
    within: ConvexSet | None,
    masks: ArrayLike,
    rows: tuple[int, ...],
) -> ConvexSet | None:
    """One set whose leaves have these leading axes, from a user's `within` and `masks`."""
    if within is not None:
        checks.instance("within", within, ConvexSet, "jboost.sets.ConvexSet")
        if any(np.shape(leaf)[: len(rows)] != rows for leaf in jax.tree.leaves(within)):
            raise ValueError(
                f"within must have {rows[0]} rows in each of its arrays: build it with jax.vmap"
            )
        found = _center.eval_shape(jax.tree.map(lambda x: _one_of(x, rows), within)).shape
        if decision_set is not None and found != (shape := _center.eval_shape(decision_set).shape):
            raise ValueError(f"within must hold actions of shape {shape}, got {found}")
    if masks is None:
        return within
    simplex = check_takes_masks(decision_set if within is None else within)
    masks = checks.floats_in_place("mask", masks, (*rows, simplex.dim))
    checks.refuse_unless(((masks == 0) | (masks == 1)).all(axis=-1), "mask", "true or false")
    return Face(jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, rows), simplex), masks != 0)


def check_takes_masks(simplex: ConvexSet | None) -> Simplex | CappedSimplex:
    if not isinstance(simplex, Simplex | CappedSimplex):
        raise TypeError(
            f"a booster takes no masks on a {type(simplex).__name__}, only masks on a Simplex or a "
            "CappedSimplex: pass today's set as within="
        )
    return simplex


class Soundness(NamedTuple):
    """What the extreme points of today's set show. They settle it for boxes and simplices."""

    has_points: jax.Array
    is_inside: jax.Array

    @classmethod
    def of(cls, decision_set: ConvexSet, within: ConvexSet, action: jax.Array) -> "Soundness":
        """`action` is one more point of today's set to try."""
        decision_set, within, action = jax.lax.stop_gradient((decision_set, within, action))
        center = decision_set.center
        slack = _SLACK * decision_set.diameter + 8 * jnp.finfo(action.dtype).eps * norm(center)
        if isinstance(within, Face):
            has_points = jnp.sum(within.minimize_linear(jnp.zeros_like(action))) > 1 - _SLACK
            cap, most = (getattr(one, "cap", 1.0) for one in (within.simplex, decision_set))
            if isinstance(decision_set, Simplex | CappedSimplex):
                return cls(has_points, jnp.minimum(cap, 1) <= most + _SLACK)

        is_costly = decision_set.projection_is_costly or within.projection_is_costly
        axes = np.eye(0 if is_costly else min(action.size, _PROBED_AXES), action.size)
        outwards = within.center - center + _SLACK * slack
        fixed = np.vstack([axes, np.ones(action.size)]).reshape(-1, *action.shape)
        directions = jnp.concatenate([jnp.asarray(fixed, float), outwards[None]])
        least, most = jax.vmap(jax.vmap(within.minimize_linear))(
            jnp.stack([directions, -directions])
        )
        points = jnp.concatenate([least, most, action[None]])
        gaps = jax.vmap(lambda point: norm(point - decision_set.project(point)))(points)
        widths = jax.vmap(lambda v, width: dot(v, width) + _SLACK * slack * norm(v))
        is_inverted = jnp.any(widths(directions, most - least) < (-slack if is_costly else 0))
        return cls(jnp.isfinite(points).all() & ~is_inverted, jnp.all(gaps <= slack))

    @property
    def holds(self) -> jax.Array:
        return self.has_points & self.is_inside

    def require(self) -> None:
        """Raises the `ValueError` that says what is wrong, if the flags can be read."""
        name = "today's set (within or mask)"
        checks.refuse_unless(self.has_points, name, "finite and not empty")
        checks.refuse_unless(self.is_inside, name, "inside the booster's decision_set")


_center = jax.jit(lambda one: jnp.asarray(one.center))


def _one_of(leaf: ArrayLike, rows: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf)[len(rows) :], jnp.result_type(leaf))
