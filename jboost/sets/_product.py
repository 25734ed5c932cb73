"""Several decisions taken at once."""

from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import ArrayLike
from jboost._core.vectors import norm
from jboost.sets._base import ConvexSet


@stored_as("sets.Product")
class Product(ConvexSet):
    """One action from each of several sets, flattened and joined into one vector.

    Attributes:
        sets: The sets, in the order of their actions.

    Example:
        >>> from jboost import sets
        >>> mix_and_amount = sets.Product([sets.Simplex(2), sets.Box(0.0, 5.0)])
        >>> action = mix_and_amount.project([3.0, 1.0, 9.0])
        >>> [part.tolist() for part in mix_and_amount.split(action)]
        [[1.0, 0.0], 5.0]
    """

    sets: Sequence[ConvexSet]

    def __post_init__(self) -> None:
        if not isinstance(self.sets, Iterable):
            raise TypeError(f"sets must be a list of sets, got {self.sets!r}")
        self._set(sets=tuple(self.sets))
        if not self.sets:
            raise ValueError("sets must not be empty")
        for index, part in enumerate(self.sets):
            checks.instance(f"sets[{index}]", part, ConvexSet, "jboost.sets.ConvexSet")

    @property
    def center(self) -> jax.Array:
        """The sets' centres, joined."""
        return _joined(part.center for part in self.sets)

    @property
    def diameter(self) -> jax.Array:
        """The Euclidean norm of the sets' diameters."""
        return norm(_joined(part.diameter for part in self.sets))

    @property
    def projection_is_costly(self) -> bool:  # type: ignore[override]
        """Whether that of any of the sets is."""
        return any(part.projection_is_costly for part in self.sets)

    @property
    def minimizer_is_costly(self) -> bool:
        """Whether that of any of the sets is."""
        return any(part.minimizer_is_costly for part in self.sets)

    def split(self, action: ArrayLike) -> list[jax.Array]:
        """Returns each set's part of one action, in that set's shape."""
        shapes = [jnp.shape(part.center) for part in self.sets]
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
        pieces = jnp.split(self._point("action", action), ends[:-1])
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def project(self, x: jax.Array) -> jax.Array:
        return self._each(lambda part: part.project, self._point("x", x))

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        return self._each(lambda part: part.minimize_linear, self._point("gradient", gradient))

    def parallel_part(self, vector: jax.Array) -> jax.Array:
        return self._each(lambda part: part.parallel_part, vector)

    def find_plane(self) -> jax.Array | None:
        planes = [part.find_plane() for part in self.sets]
        if all(plane is None for plane in planes):
            return None
        blocks = (
            jnp.eye(jnp.size(part.center)) if plane is None else plane
            for part, plane in zip(self.sets, planes, strict=True)
        )
        return jax.scipy.linalg.block_diag(*blocks)

    def farthest_distance(self, point: jax.Array) -> jax.Array:
        return norm(self._each(lambda part: part.farthest_distance, point))

    def coordinate_widths(self) -> jax.Array:
        return _joined(part.coordinate_widths() for part in self.sets)

    def box_bounds(self) -> tuple[jax.Array, jax.Array] | None:
        bounds = [found for part in self.sets if (found := part.box_bounds()) is not None]
        if len(bounds) < len(self.sets):
            return None
        return _joined(lower for lower, _ in bounds), _joined(upper for _, upper in bounds)

    def _each(self, method: Callable[[ConvexSet], Callable], vector: jax.Array) -> jax.Array:
        pieces = zip(self.sets, self.split(vector), strict=True)
        return _joined(method(part)(piece) for part, piece in pieces)


def _joined(parts: Iterable[ArrayLike]) -> jax.Array:
    return jnp.concatenate([jnp.asarray(part, float).ravel() for part in parts])
