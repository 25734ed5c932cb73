"""A small network, fitted afresh each stage to the negative gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jboost._core import checks
from jboost._core.features.table_scaling import Scaling
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import PyTree, Scalar
from jboost.optimizers._protocol import LinearLosses, WeakOptimizer, from_center, stretch
from jboost.optimizers.columns import standardise
from jboost.sets import ConvexSet


@stored_as("optimizers.Layers")
class Layers(NamedTuple):
    """The last row of each matrix is its bias."""

    hidden: jax.Array  # (features + 1, width)
    output: jax.Array  # (width + 1, action size)


@stored_as("optimizers.Network")
class Network(NamedTuple):
    scaling: Scaling
    layers: Layers
    sensitivities: jax.Array  # (features,)


@stored_as("optimizers.MLP")
class MLP(WeakOptimizer):
    """W(c) = Π(μ + s·net(z)): one hidden layer of ReLUs on the standardised context z.

    Each stage trains a new network with Adam, by least squares against −gradient. A missing value
    counts as its column's mean.

    Attributes:
        width: The number of hidden units.
        num_steps: Adam's steps in each stage.
        batch_size: The rows that each step draws.
        learning_rate: Adam's first step size, which falls linearly to 0.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jboost import optimizers, sets
        >>> optimizer, box = optimizers.MLP(), sets.Box(0.0, 4.0)
        >>> contexts, gradients = jnp.array([[0.0], [1.0], [2.0]]), jnp.array([1.0, -1.0, 1.0])
        >>> sample = optimizers.LinearLosses(contexts, gradients, jnp.ones(len(contexts)))
        >>> hypothesis = jax.jit(optimizer.fit)(jax.random.key(0), sample, box)
        >>> round(float(jax.jit(optimizer.predict)(hypothesis, contexts[1], box)))
        4
    """

    width: int = static(default=16)
    num_steps: int = static(default=100)
    batch_size: int = static(default=64)
    learning_rate: Scalar = 0.05

    def __post_init__(self) -> None:
        self._set(
            width=checks.integer("width", self.width),
            num_steps=checks.integer("num_steps", self.num_steps),
            batch_size=checks.integer("batch_size", self.batch_size),
            learning_rate=checks.positive("learning_rate", self.learning_rate),
        )

    @property
    def plays_in_any_set(self) -> bool:
        return True

    def prepare(self, key: jax.Array, contexts: jax.Array, weights: jax.Array) -> PyTree:
        """Standardises the rows."""
        return standardise(key, contexts, weights)

    def fit(self, key: jax.Array, sample: LinearLosses, decision_set: ConvexSet) -> Network:
        scaling, table = self._prepared(key, sample)
        (rows, features), weights = table.shape, sample.weights
        wanted = -sample.gradients.reshape(rows, -1)
        wanted *= jax.lax.rsqrt(jnp.mean(weights[:, None] * wanted**2) + 1e-20)
        # With eps under the root, the derivative of a step is finite where the gradient is 0.
        adam = optax.scale_by_adam(eps=0.0, eps_root=1e-12)

        def error(layers: Layers, batch: jax.Array) -> jax.Array:
            outputs = jax.vmap(_forward, (None, 0))(layers, table[batch])
            return jnp.mean(weights[batch, None] * (outputs - wanted[batch]) ** 2)

        def step(carry: tuple[Layers, PyTree], drawn: PyTree) -> tuple[PyTree, None]:
            (layers, moments), (batch, rate) = carry, drawn
            with jax.numpy_dtype_promotion("standard"):  # optax raises floats to integer powers
                direction, moments = adam.update(jax.grad(error)(layers, batch), moments)
            return (optax.tree.add_scale(layers, -rate, direction), moments), None

        layer_key, batch_key = jax.random.split(key)
        layers = Layers(
            jax.random.normal(layer_key, (features + 1, self.width)) / (features + 1) ** 0.5,
            jnp.zeros((self.width + 1, wanted.shape[1])),
        )
        batches = jax.random.randint(batch_key, (self.num_steps, self.batch_size), 0, rows)
        rates = self.learning_rate * jnp.linspace(1, 0, self.num_steps, endpoint=False)
        (layers, _), _ = jax.lax.scan(step, (layers, adam.init(layers)), (batches, rates))
        moves = jax.vmap(_forward, (None, 0))(layers, table)
        scale = stretch(moves, weights, sample.edge, decision_set)
        slopes = jax.vmap(jax.jacrev(_forward, 1), (None, 0))(layers, table[batches[0]])
        sensitivities = jnp.mean(weights[batches[0], None, None] * slopes**2, axis=(0, 1))
        return Network(scaling, layers._replace(output=scale * layers.output), sensitivities)

    def predict(
        self, hypothesis: Network, context: jax.Array, decision_set: ConvexSet
    ) -> jax.Array:
        move = _forward(hypothesis.layers, hypothesis.scaling.apply(jnp.ravel(context)))
        return from_center(move, decision_set)

    def importances(self, hypothesis: Network) -> jax.Array:
        """The mean squared slope of the network in each standardised feature."""
        return hypothesis.sensitivities


def _forward(layers: Layers, row: jax.Array) -> jax.Array:
    def affine(inputs: jax.Array, matrix: jax.Array) -> jax.Array:
        return jnp.matmul(inputs, matrix[:-1], precision="highest") + matrix[-1]

    return affine(jax.nn.relu(affine(row, layers.hidden)), layers.output)
