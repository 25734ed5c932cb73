"""Ridge regressions of several strengths, averaged by how well each has predicted."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.features.folding import folded
from jboost._core.features.scaling import Scaler
from jboost._core.stored import stored_as
from jboost._core.struct import select
from jboost._core.vectors import divide
from jboost.learners._regressions import Regressions

# For each regression, the variance that the features and their products are expected to explain,
# over the noise's. The first suits a faint signal, as in a market, and the last a clean one.
_SIGNALS = (0.02, 0.0), (0.3, 0.0), (2.0, 0.05), (8.0, 0.5)
_INTERCEPT = 10.0  # its variance, over the noise's
_MOST_FEATURES = 128  # a covariance grows with their square, so further ones are added together
_MOST_MULTIPLIED = 10  # features; more have too many products to learn
_DRIFT = 3e-8  # of the prior a row, which gives a memory of some thousands of rows
_INDEPENDENT = 3.0  # outputs, which is the most that correlated ones count as in the evidence
_YOUNG_ROWS = 16.0  # count for less, since the features' scales are still moving
_MEMORY = 4000.0  # rows, for the errors; until then it is a share of the stream's age
_HEAVIEST = 100.0  # times the usual weight, past which rounding would spoil a covariance
_FITTED_ROWS, _FITTED_PARTS = 2**15, 32


@stored_as("learners.LinearModel")
class LinearModel(NamedTuple):
    """Predicts some outputs from raw features, by recursive least squares.

    It keeps four `Regressions` on the standardised features, from heavily to lightly penalised.
    With up to 10 features, the two lightest also use their products in pairs. Each is weighted by
    the likelihood of the errors that it made on rows that it had not yet seen.

    Beyond 128 features, feature i is added to feature i mod 128. With k terms a row then costs
    about 4·k·(k + outputs) operations, and the state holds as many numbers.

    Example:
        >>> import jax.numpy as jnp
        >>> from jboost import learners
        >>> rows = jnp.linspace(0, 10, 200)[:, None]
        >>> model = learners.LinearModel.empty(1, 1).fit(rows, rows - 3, jnp.ones(200))
        >>> round(float(model.predict(jnp.array([[7.0]]))[0, 0]), 1)
        4.0
    """

    scaler: Scaler
    regressions: Regressions
    errors: jax.Array  # (regressions, outputs): the recent squared errors, summed
    shares: jax.Array  # (regressions, outputs + 1): by each output's own errors, then by them all
    counts: jax.Array  # the rows, their usual weight, and the weight that `errors` sums over

    @classmethod
    def empty(cls, num_features: int, num_outputs: int) -> Self:
        """Returns one that predicts 0."""
        linear, products = min(num_features, _MOST_FEATURES), len(_pairs(num_features)[0])
        sharers = np.array([num_features, max(products, 1)])
        prior = np.repeat(np.array(_SIGNALS) / sharers, [linear, products], axis=1)
        prior = np.pad(prior, ((0, 0), (0, 1)), constant_values=_INTERCEPT)
        return cls(
            Scaler.empty(num_features),
            Regressions.empty(jnp.asarray(prior, float), num_outputs),
            jnp.zeros((len(prior), num_outputs)),
            jnp.full((len(prior), num_outputs + 1), 1 / len(prior), float),
            jnp.zeros(3),
        )

    @jax.jit(static_argnames="apart")
    def predict(self, rows: jax.Array, apart: bool = False) -> jax.Array:
        """Returns the outputs, shape (B, outputs), for rows of shape (B, features).

        With `apart`, each output weights the regressions by its own errors alone.
        """
        shares = self.shares[:, :-1] if apart else self.shares[:, -1:]
        return jnp.sum(shares[None] * self.regressions.fitted(self._terms(rows)), axis=1)

    def observe(self, rows: jax.Array, outputs: jax.Array, weights: jax.Array) -> "LinearModel":
        """Learns B more rows. A row of weight 0 changes nothing."""
        live = weights > 0
        youth = jnp.minimum((self.counts[0] + jnp.sum(live, dtype=float)) / _YOUNG_ROWS, 1)
        scaled = self._replace(scaler=self.scaler.observe(rows, live))
        return LinearModel._learn(scaled, rows, outputs, weights, youth**2)

    def fit(self, rows: jax.Array, outputs: jax.Array, weights: jax.Array) -> "LinearModel":
        """Returns a new model of a whole data set, or of 32,768 of its rows, evenly spaced."""
        stride = -(-len(rows) // _FITTED_ROWS)
        data = rows, _, weights = rows[::stride], outputs[::stride], weights[::stride]
        fresh = self.empty(rows.shape[1], outputs.shape[1])
        fresh = fresh._replace(scaler=fresh.scaler.observe(rows, weights > 0))

        def deal(part: jax.Array) -> jax.Array:
            """Like cards, so that the parts of a sorted table are alike."""
            part = jnp.pad(part, [(0, -len(part) % _FITTED_PARTS)] + [(0, 0)] * (part.ndim - 1))
            return part.reshape(-1, _FITTED_PARTS, *part.shape[1:]).swapaxes(0, 1)

        def learn(model: LinearModel, part: tuple) -> tuple[LinearModel, None]:
            return LinearModel._learn(model, part[0], part[1], part[2], 1.0), None

        return jax.lax.scan(learn, fresh, tuple(map(deal, data)))[0]

    @property
    def spreads(self) -> jax.Array:
        """The root mean square of each output's recent errors, under the heaviest penalty."""
        return jnp.sqrt(jax.lax.stop_gradient(divide(self.errors[0], self.counts[2])))

    def _learn(
        self, rows: jax.Array, outputs: jax.Array, weights: jax.Array, trust: jax.Array | float
    ) -> "LinearModel":
        (seen, usual, mass), live = self.counts, weights > 0
        count = jnp.sum(live, dtype=float)
        seen = jnp.minimum(seen + count, 2 * _MEMORY)
        usual += divide(jnp.sum(weights) - count * usual, jnp.maximum(seen, count))
        weights = trust * jnp.minimum(divide(weights, usual), _HEAVIEST)
        terms, outputs = self._terms(rows), jnp.where(live[:, None], outputs, 0)

        kept = 1 / (1 + 2 * count / (seen + _YOUNG_ROWS))
        squares = (outputs[:, None] - self.regressions.fitted(terms)) ** 2
        errors = kept * self.errors + jnp.sum(weights[:, None, None] * squares, axis=0)
        mass = kept * mass + jnp.sum(weights)
        # The floor keeps an output that is all but constant from deciding alone.
        logs = jnp.log(divide(errors, jnp.mean(errors)) + 0.01)
        varying = jnp.maximum(jnp.sum(errors[0] > 0, dtype=float), _INDEPENDENT)
        pooled = jnp.sum(logs, axis=1, keepdims=True) * (_INDEPENDENT / varying)
        logs = jnp.concatenate([logs, pooled], axis=1)
        shares = jax.nn.softmax(-mass / 2 * logs, axis=0)

        every = jnp.broadcast_to(weights[:, None], (len(rows), len(shares)))
        regressions = self.regressions.observe(terms, every, outputs, _DRIFT)
        learnt = LinearModel(
            self.scaler, regressions, errors, shares, jnp.stack([seen, usual, mass])
        )
        return select((count > 0) & jnp.isfinite(jnp.sum(errors)), learnt, self)

    def _terms(self, rows: jax.Array) -> jax.Array:
        scores, (left, right) = self.scaler.standardize(rows), _pairs(rows.shape[1])
        products = scores[:, left] * scores[:, right] - (left == right).astype(scores.dtype)[None]
        parts = folded(scores, _MOST_FEATURES), products, jnp.ones((len(rows), 1))
        return jnp.concatenate(parts, axis=1)


def _pairs(num_features: int) -> tuple[np.ndarray, np.ndarray]:
    return np.tril_indices(num_features if num_features <= _MOST_MULTIPLIED else 0)
