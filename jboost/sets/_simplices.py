"""Sets of probability vectors."""

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import Scalar
from jboost._core.vectors import norm
from jboost.sets._base import ConvexSet
from jboost.sets._thresholds import share_out

_PAIRWISE_SIZE = 32  # up to here, comparing all pairs is faster than sorting


class _Shares(ConvexSet):
    dim: int = static()

    def __post_init__(self) -> None:
        self._set(dim=checks.integer("dim", self.dim))

    @property
    def center(self) -> jax.Array:
        """Equal shares."""
        return jnp.full(self.dim, 1 / self.dim, float)

    def parallel_part(self, vector: jax.Array) -> jax.Array:
        return vector - jnp.mean(vector)


@stored_as("sets.Simplex")
class Simplex(_Shares):
    """{x : x ≥ 0, Σx = 1}.

    Attributes:
        dim: The number of entries. Actions have shape (dim,).

    Example:
        >>> from jboost import sets
        >>> sets.Simplex(3).project([1.0, 0.5, -4.0]).tolist()
        [0.75, 0.25, 0.0]
    """

    @property
    def diameter(self) -> jax.Array:
        """√2, or 0 for a single entry."""
        return jnp.asarray(2**0.5 if self.dim > 1 else 0, float)

    def project(self, x: jax.Array) -> jax.Array:
        return share_out(self._point("x", x), 1.0)

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        gradient = self._point("gradient", gradient)
        best = (gradient == jnp.min(gradient)).astype(gradient.dtype)
        return best / jnp.sum(best)

    def farthest_distance(self, point: jax.Array) -> jax.Array:
        return norm(point - jax.nn.one_hot(jnp.argmin(point), self.dim, dtype=point.dtype))


@stored_as("sets.CappedSimplex")
class CappedSimplex(_Shares):
    """{x : 0 ≤ x ≤ cap, Σx = 1}.

    Attributes:
        dim: The number of entries. Actions have shape (dim,).
        cap: The largest share, at least 1/dim.

    Example:
        >>> from jboost import sets
        >>> sets.CappedSimplex(3, 0.5).project([9.0, 0.0, 0.0]).tolist()
        [0.5, 0.25, 0.25]
    """

    cap: Scalar

    def __post_init__(self) -> None:
        super().__post_init__()
        rule = f"at least 1/dim = {1 / self.dim:.6g}, for the entries to sum to 1"
        # The slack admits 1/dim after rounding.
        self._set(cap=checks.real("cap", self.cap, rule, lambda v: v * self.dim >= 1 - 1e-7))

    @property
    def diameter(self) -> jax.Array:
        """The distance between the vertices that fill the entries from either end."""
        vertex = jnp.clip(1 - self._cap * jnp.arange(self.dim, dtype=float), 0, self._cap)
        return norm(vertex - vertex[::-1])

    def project(self, x: jax.Array) -> jax.Array:
        return share_out(self._point("x", x), 1.0, self._cap)

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        gradient = self._point("gradient", gradient)
        ordered, method = gradient, "compare_all"
        if self.dim > _PAIRWISE_SIZE:
            ordered, method = jnp.sort(gradient), "scan"
        better, no_worse = (
            jnp.searchsorted(ordered, gradient, side, method=method).astype(gradient.dtype)
            for side in ("left", "right")
        )
        return jnp.clip((1 - self._cap * better) / (no_worse - better), 0, self._cap)

    @property
    def _cap(self) -> jax.Array:
        return jnp.minimum(jnp.asarray(self.cap, float), 1)
