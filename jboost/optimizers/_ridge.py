"""Ridge regression on the negative gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from jboost._core import checks
from jboost._core.features.table_scaling import Scaling
from jboost._core.stored import stored_as
from jboost._core.types import PyTree, Scalar
from jboost._core.vectors import divide
from jboost.optimizers._protocol import LinearLosses, WeakOptimizer, from_center, stretch
from jboost.optimizers.columns import standardise
from jboost.sets import ConvexSet


@stored_as("optimizers.Affine")
class Affine(NamedTuple):
    scaling: Scaling
    coefficients: jax.Array  # (features + 1, action size); the last row is the intercept


@stored_as("optimizers.Ridge")
class Ridge(WeakOptimizer):
    """W(c) = Π(μ + s·Bᵀ[z, 1]), with z the standardised context and B the ridge fit to −gradient.

    A missing value counts as its column's mean, and one further outside the column's usual range
    than that range is wide is clipped. The fit is smooth in the gradients, so a booster of these
    can be differentiated with respect to its targets.

    Attributes:
        l2: The penalty on ‖B‖², against the mean squared error.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jboost import optimizers, sets
        >>> optimizer, box = optimizers.Ridge(), sets.Box(0.0, 4.0)
        >>> contexts, gradients = jnp.array([[0.0], [1.0]]), jnp.array([1.0, -1.0])
        >>> sample = optimizers.LinearLosses(contexts, gradients, jnp.ones(len(contexts)))
        >>> hypothesis = jax.jit(optimizer.fit)(jax.random.key(0), sample, box)
        >>> round(float(jax.jit(optimizer.predict)(hypothesis, contexts[1], box)), 3)
        4.0
    """

    l2: Scalar = 0.01

    def __post_init__(self) -> None:
        self._set(l2=checks.positive("l2", self.l2))

    @property
    def plays_in_any_set(self) -> bool:
        return True

    def prepare(self, key: jax.Array, contexts: jax.Array, weights: jax.Array) -> PyTree:
        """Standardises the rows and factorises their Gram matrix, which every stage then reuses."""
        scaling, table = standardise(key, contexts, weights)
        table = jnp.pad(table, ((0, 0), (0, 1)), constant_values=1)
        gram = _mean_product(table, table, weights)
        # The floor keeps the factor real when columns repeat and l2 is lost to rounding.
        floor = 8 * jnp.finfo(gram.dtype).eps * len(gram)
        factor = jnp.linalg.cholesky(gram + jnp.maximum(self.l2, floor) * jnp.eye(len(gram)))
        return (scaling, factor), table

    def fit(self, key: jax.Array, sample: LinearLosses, decision_set: ConvexSet) -> Affine:
        (scaling, factor), table = self._prepared(key, sample)
        moments = _mean_product(table, -sample.gradients.reshape(len(table), -1), sample.weights)
        coefficients = jax.scipy.linalg.cho_solve((factor, True), moments)
        moves = jnp.matmul(table, coefficients, precision="highest")
        scale = stretch(moves, sample.weights, sample.edge, decision_set)
        return Affine(scaling, scale * coefficients)

    def predict(self, hypothesis: Affine, context: jax.Array, decision_set: ConvexSet) -> jax.Array:
        row = jnp.append(hypothesis.scaling.apply(jnp.ravel(context)), 1)
        move = jnp.matmul(row, hypothesis.coefficients, precision="highest")
        return from_center(move, decision_set)

    def importances(self, hypothesis: Affine) -> jax.Array:
        """The squared coefficients of each standardised feature."""
        return jnp.sum(hypothesis.coefficients[:-1] ** 2, axis=1)


def _mean_product(left: jax.Array, right: jax.Array, weights: jax.Array) -> jax.Array:
    shares = divide(weights, jnp.sum(weights))
    return jnp.matmul(left.T, shares[:, None] * right, precision="highest")
