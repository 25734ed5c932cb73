"""Actions as offsets from the centre of the set, flattened to (B, N, action size)."""

import jax
import jax.numpy as jnp

from jboost._kernels import copies
from jboost.sets import ConvexSet


def flat(array: jax.Array, axes: int = 1) -> jax.Array:
    """Keeps the first axes, and joins the others into one."""
    return array.reshape(*array.shape[:axes], -1)


def to_actions(decision_set: ConvexSet, offsets: jax.Array) -> jax.Array:
    """The points of the set nearest to (..., action size) offsets, shape (..., *action)."""
    center = decision_set.center
    points = jax.vmap(decision_set.project)(center[None] + offsets.reshape(-1, *center.shape))
    return points.reshape(offsets.shape[:-1] + center.shape)


def to_offsets(decision_set: ConvexSet, actions: jax.Array) -> jax.Array:
    center = decision_set.center
    offsets = actions.reshape(-1, center.size) - center.reshape(1, -1)
    return offsets.reshape(*actions.shape[: actions.ndim - center.ndim], -1)


def project_offsets(decision_set: ConvexSet, offsets: jax.Array) -> jax.Array:
    return to_offsets(decision_set, to_actions(decision_set, offsets))


def project_columns(decision_set: ConvexSet, offsets: jax.Array) -> jax.Array:
    """`project_offsets` for the shape (k, action size, N), which has the copies last."""
    center, corners = decision_set.center, decision_set.box_bounds()
    if corners is not None:  # `vmap` would move the copies to the front
        return copies.clip(offsets, *((corner - center).reshape(1, -1, 1) for corner in corners))

    def project(offset: jax.Array) -> jax.Array:
        return (decision_set.project(center + offset.reshape(center.shape)) - center).ravel()

    return jax.vmap(jax.vmap(project, 1, 1))(offsets)


def half_width(decision_set: ConvexSet) -> jax.Array:
    """Half the side of the cube that has the set's diameter."""
    return jnp.asarray(decision_set.diameter, float) / (2 * decision_set.center.size**0.5)
