"""A set given by its linear minimiser alone: the routes across a square grid."""

import jax
import jax.numpy as jnp
import numpy as np

import jboost
from jboost import sets


class Routes(sets.ConvexSet):
    """Mixes of the routes from the top left to the bottom right that go only right or down.

    An action holds the flow on each edge: first those that lead right, then those that lead down.
    """

    side: int = jboost.static(default=5)

    @property
    def center(self) -> np.ndarray:
        """The flow when each junction splits what arrives evenly."""
        last = self.side - 1
        right, down = np.zeros((self.side, last)), np.zeros((last, self.side))
        arriving = np.zeros((self.side, self.side))
        arriving[0, 0] = 1
        for row, column in np.ndindex(arriving.shape):
            share = arriving[row, column] / max((row < last) + (column < last), 1)
            if column < last:
                right[row, column] = share
                arriving[row, column + 1] += share
            if row < last:
                down[row, column] = share
                arriving[row + 1, column] += share
        return np.concatenate([right.ravel(), down.ravel()])

    @property
    def diameter(self) -> float:
        return 2 * (self.side - 1) ** 0.5

    def minimize_linear(self, gradient: jax.Array) -> jax.Array:
        """The derivative of the shortest route's length in the costs marks that route's edges."""
        return jax.grad(self._shortest)(jnp.asarray(gradient, float))

    def _shortest(self, costs: jax.Array) -> jax.Array:
        right, down = jnp.split(costs, 2)
        right, down = right.reshape(self.side, -1), down.reshape(-1, self.side)

        def along(first: jax.Array, edge_and_above: tuple) -> tuple[jax.Array, jax.Array]:
            best = jnp.minimum(first + edge_and_above[0], edge_and_above[1])
            return best, best

        def next_row(above: jax.Array, edges: tuple) -> tuple[jax.Array, None]:
            above += edges[0]
            rest = jax.lax.scan(along, above[0], (edges[1], above[1:]))[1]
            return jnp.concatenate([above[:1], rest]), None

        top = jnp.concatenate([jnp.zeros(1), jnp.cumsum(right[0])])
        return jax.lax.scan(next_row, top, (down, right[1:]))[0][-1]

    def conservation(self) -> tuple[np.ndarray, np.ndarray]:
        """The equations of a flow: what leaves each junction less what enters it."""
        nodes = np.eye(self.side**2).reshape(self.side, self.side, -1)
        edges = [nodes[:, :-1] - nodes[:, 1:], nodes[:-1] - nodes[1:]]
        matrix = np.concatenate([part.reshape(-1, self.side**2) for part in edges]).T
        return matrix, nodes[0, 0] - nodes[-1, -1]
