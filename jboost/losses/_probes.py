"""Estimates of G and κ for a loss of which nothing is known, from the set's extreme points."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.vectors import divide, norm, polar
from jboost.sets import ConvexSet

_Map = Callable[[jax.Array], jax.Array]

_PROBED_AXES = 32
_JUST_OUTSIDE = 1e-3  # of the way from the centre, so that a kink on the edge counts as inside
_TRIAL_STEP = 1e-3  # diameters


def largest_gradient(slope: _Map, decision_set: ConvexSet) -> jax.Array:
    return _largest(lambda probe: norm(slope(probe)), _probes(slope, decision_set))


def steepest_exit(slope: _Map, decision_set: ConvexSet) -> jax.Array:
    """The largest part of a downhill gradient that leads out of the set."""
    center, bounds = checks.floats("center", decision_set.center), decision_set.box_bounds()
    step = _TRIAL_STEP * jnp.asarray(decision_set.diameter, float)

    def fall(probe: jax.Array) -> jax.Array:
        downhill = -slope(probe + _JUST_OUTSIDE * (probe - center))
        if bounds is not None:
            # The faces that a probe is on, with room for the error of a derived minimiser.
            side = (probe - center) * downhill
            leaves = (side > 0) & (jnp.abs(probe - center) > 0.49 * (bounds[1] - bounds[0]))
            return norm(jnp.where(leaves, downhill, 0))
        size, direction = polar(downhill)
        trial = probe + step * direction
        return size * divide(norm(trial - decision_set.project(trial)), step)

    return _largest(fall, _probes(slope, decision_set))


def _probes(slope: _Map, decision_set: ConvexSet) -> jax.Array:
    """The centre, and the extreme points along axes, diagonals and the centre's gradient."""
    center = checks.floats("center", decision_set.center)
    axes = np.eye(min(center.size, _PROBED_AXES), center.size)
    fixed = np.concatenate([axes, 2 * axes - 1, np.ones((1, center.size))])
    directions = jnp.asarray(fixed.reshape(-1, *center.shape), float)
    directions = jnp.concatenate([directions, jax.lax.stop_gradient(slope(center))[None]])
    probes = jax.vmap(decision_set.minimize_linear)(jnp.concatenate([directions, -directions]))
    return jnp.concatenate([center[None], probes])


def _largest(measure: _Map, probes: jax.Array) -> jax.Array:
    # Only the best probe is differentiated, so a pole at another one does no harm.
    sizes = jax.lax.stop_gradient(jax.vmap(measure)(probes))
    return measure(probes[jnp.argmax(jnp.where(jnp.isfinite(sizes), sizes, -1))])
