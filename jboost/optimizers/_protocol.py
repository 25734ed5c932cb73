"""What a weak contextual optimiser is, and what it is given."""

import abc

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as
from jboost._core.struct import Struct
from jboost._core.types import PyTree, Scalar
from jboost._core.vectors import divide
from jboost.sets import ConvexSet


@stored_as("optimizers.LinearLosses")
class LinearLosses(Struct):
    """A sample of contexts and linear losses: row j costs weights[j]·gradients[j]·W(contexts[j]).

    The first three fields are the problem. The others are hints that an optimiser may ignore.

    Attributes:
        contexts: Shape (rows, *context), raw. NaN is a missing value.
        gradients: Shape (rows, *action). The booster scales them so that the longest has norm 1.
        weights: Shape (rows,). The booster scales them so that the positive ones average 1.
        curvatures: Shape (rows,) or (rows, *action): how sharply the convex loss bends at each
            row, scaled to average 1. `None` if it is the same everywhere.
        edge: The γ that the booster assumes.
        prepared: What `WeakOptimizer.prepare` returned, cut down to these rows.

    Example:
        >>> import jax.numpy as jnp
        >>> from jboost import optimizers
        >>> contexts, gradients = jnp.array([[0.0], [1.0]]), jnp.array([1.0, -1.0])
        >>> sample = optimizers.LinearLosses(contexts, gradients, weights=jnp.ones(2))
        >>> float(sample.weights * sample.gradients @ jnp.array([0.0, 4.0]))
        -4.0
    """

    contexts: jax.Array
    gradients: jax.Array
    weights: jax.Array
    curvatures: jax.Array | None = None
    edge: Scalar = 1.0
    prepared: tuple[PyTree, PyTree] | None = None


class WeakOptimizer(Struct, abc.ABC):
    """Turns a sample of linear losses into a hypothesis, a map from contexts into the set.

    Annotated fields are the optimiser's settings, as in `jboost.Struct`.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jboost import optimizers, sets
        >>> class BestConstant(optimizers.WeakOptimizer):
        ...     def fit(self, key, sample, decision_set):
        ...         total = jnp.tensordot(sample.weights, sample.gradients, 1)
        ...         return decision_set.minimize_linear(total)
        ...     def predict(self, hypothesis, context, decision_set):
        ...         return hypothesis
        >>> sample = optimizers.LinearLosses(jnp.zeros((2, 1)), jnp.array([0.5, -1.0]), jnp.ones(2))
        >>> float(BestConstant().fit(jax.random.key(0), sample, sets.Box(0.0, 4.0)))
        4.0
    """

    @abc.abstractmethod
    def fit(self, key: jax.Array, sample: LinearLosses, decision_set: ConvexSet) -> PyTree:
        """Returns a hypothesis with a low summed loss on the sample, as a pytree of arrays."""

    @abc.abstractmethod
    def predict(self, hypothesis: PyTree, context: jax.Array, decision_set: ConvexSet) -> jax.Array:
        """Returns an action in the set for one context."""

    def prepare(self, key: jax.Array, contexts: jax.Array, weights: jax.Array) -> PyTree:
        """Does the work that all stages share, such as binning, once. Optional.

        Returns a pair of pytrees: one for the whole data set, and one with a leading axis of rows.
        """
        return None, None

    def importances(self, hypothesis: PyTree) -> jax.Array:
        """Returns the hypothesis's gain from each feature, flat and at least 0. Optional."""
        raise NotImplementedError(f"{type(self).__name__} does not define feature importances")

    @property
    def plays_in_any_set(self) -> bool:
        """Whether a booster may hand it another set than the user's, as under a linear loss."""
        return False

    def _prepared(self, key: jax.Array, sample: LinearLosses) -> PyTree:
        """Prepares on the spot when `fit` is called without a booster."""
        return sample.prepared or self.prepare(key, sample.contexts, sample.weights)


def stretch(
    moves: jax.Array, weights: jax.Array, edge: Scalar, decision_set: ConvexSet
) -> jax.Array:
    """The factor that gives least-squares moves, shape (rows, size), a root mean square of √γ·D/2.

    At γ = 1 most of them then reach the boundary, as the linear minimiser does. At a small γ they
    keep their proportions inside the set, and still travel more than the γ·D/2 that the edge needs.
    """
    square = divide(jnp.sum(weights * jnp.sum(moves**2, axis=1)), jnp.sum(weights))
    moving = square > 1e-24  # below this it is rounding, and the derivative would overflow
    radius = jnp.sqrt(edge) * decision_set.diameter / 2
    return jnp.where(moving, radius * jax.lax.rsqrt(jnp.where(moving, square, 1)), 0)


def from_center(move: jax.Array, decision_set: ConvexSet) -> jax.Array:
    """Π(μ + move), for a flat move."""
    center = decision_set.center
    return decision_set.project(center + move.reshape(center.shape))
