"""What a decision set is."""

import abc
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.struct import Struct
from jboost._core.types import ArrayLike, Scalar
from jboost._core.vectors import norm, polar
from jboost.sets._iterative import probe_plane, reported
from jboost.sets._nearest_mix import nearest_mix

_LARGEST_PROBED = 2048  # the matrix of a plane has the square of this many entries
_FORBIDDING = 32.0  # times the length of the finite costs; more would lose them to rounding


class ConvexSet(Struct, abc.ABC):
    """A closed, bounded, convex set. A subclass gives `center`, `diameter` and one of two methods.

    Either of `project` and `minimize_linear` is derived from the other. The remaining methods are
    optional: they tell the solver more. Annotated fields are settings, as in `jboost.Struct`.

    Attributes:
        center: A point well inside the set, as an array. Its shape is the shape of an action.
        diameter: The largest Euclidean distance between two points of the set, or a bound on it.
        projection_is_costly: Whether a booster should call `minimize_linear` in place of
            `project` when it has the choice. It is true where `project` is derived.
        minimizer_is_costly: Whether `minimize_linear` is so slow that a batch fit should estimate
            its stages' losses without it. It is true for a `Polytope`.

    Example:
        >>> import jax.numpy as jnp
        >>> from jboost import sets
        >>> class Diagonal(sets.ConvexSet):
        ...     length: float
        ...     def project(self, x):
        ...         return jnp.full(2, jnp.clip(jnp.mean(x), 0, self.length))
        ...     @property
        ...     def center(self):
        ...         return jnp.full(2, self.length / 2)
        ...     @property
        ...     def diameter(self):
        ...         return self.length * 2**0.5
        >>> Diagonal(3.0).minimize_linear(jnp.array([1.0, -2.0])).tolist()
        [3.0, 3.0]
    """

    # Hidden at run time, so that a subclass may make either one a field or a property.
    if TYPE_CHECKING:

        @property
        def center(self) -> ArrayLike: ...

        @property
        def diameter(self) -> Scalar: ...

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        has_minimiser = cls.minimize_linear is not ConvexSet.minimize_linear
        if has_minimiser and cls.project is ConvexSet.project:
            cls.project = _project_by_mixing  # type: ignore[method-assign]

    @property
    def projection_is_costly(self) -> bool:
        return type(self).project is _project_by_mixing

    @property
    def minimizer_is_costly(self) -> bool:
        return False

    @abc.abstractmethod
    def project(self, x: jax.Array) -> jax.Array:
        """Returns the point of the set nearest to one point `x` in Euclidean distance."""

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        """Returns a point of the set that minimises gradient·x. Ties go towards the centre.

        An infinite cost forbids: such entries are made as small as the set allows, and the finite
        costs decide the rest. The built-in sets are exact. This default takes a few long projected
        gradient steps.
        """
        gradient = self._point("gradient", gradient)
        _, direction = polar(jnp.where(jnp.isinf(gradient), 0, gradient))
        direction = jnp.where(jnp.isinf(gradient), _FORBIDDING * jnp.sign(gradient), direction)
        # Longer steps would lose more to rounding than they gain.
        step = self.diameter * float(jnp.finfo(direction.dtype).eps) ** (-1 / 3) * direction
        start = checks.floats("center", self.center)
        return jax.lax.fori_loop(0, 4, lambda _, x: self.project(x - step), start)

    def parallel_part(self, vector: jax.Array) -> jax.Array:
        """Returns `vector` less its part at right angles to the plane that the set lies in."""
        return vector

    def find_plane(self) -> jax.Array | None:
        """Returns the matrix that does the work of `parallel_part` for a set that lacks its own.

        It acts on flattened vectors, and takes two calls of the set for each coordinate. The
        result is `None` if the set has a `parallel_part`, or over 2,048 coordinates.
        """
        fixed = jax.lax.stop_gradient(self)
        center = checks.floats("center", fixed.center)
        is_known = type(self).parallel_part is not ConvexSet.parallel_part
        if is_known or not 1 < center.size <= _LARGEST_PROBED:
            return None

        def extreme(direction: jax.Array) -> jax.Array:
            direction = direction.reshape(center.shape)
            if type(self).minimize_linear is ConvexSet.minimize_linear:
                return fixed.project(center + fixed.diameter * direction).ravel()
            return jnp.asarray(fixed.minimize_linear(-direction), float).ravel()

        flatness = 64 * float(jnp.finfo(center.dtype).eps) * (fixed.diameter + norm(center))
        return probe_plane(extreme, jnp.ones(center.size), flatness)[0]

    def farthest_distance(self, point: jax.Array) -> jax.Array:
        """Returns a bound on the distance from `point` to any point of the set."""
        return norm(point - self.project(point)) + self.diameter

    def coordinate_widths(self) -> jax.Array:
        """Returns how far each coordinate ranges over the set, or a bound, in an action's shape."""
        return jnp.full(jnp.shape(self.center), self.diameter, float)

    def box_bounds(self) -> tuple[jax.Array, jax.Array] | None:
        """Returns the lower and upper bounds if the set is a box, as every interval is."""
        center = checks.floats("center", self.center)
        if center.size > 1:
            return None
        return self.project(center - self.diameter), self.project(center + self.diameter)

    def _point(self, name: str, value: ArrayLike) -> jax.Array:
        return checks.floats(name, value, jnp.shape(self.center))


class SolidSet(ConvexSet):
    """A set that lies in no plane."""

    def parallel_part(self, vector: jax.Array) -> jax.Array:
        return vector


def _project_by_mixing(self: ConvexSet, x: jax.Array) -> jax.Array:
    """Returns the point of the set nearest to `x`, as a mix of results of `minimize_linear`."""
    return reported(f"{type(self).__name__}.project", *nearest_mix(self, self._point("x", x)))
