"""Keeps a candidate bandit's first rows, so that the regression can be fitted to them again.

The scale of the features is still being learnt in those rounds, and a row that was read on a wrong
scale would bias a regression for thousands more. The rows also show which terms matter.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.features.scaling import is_present
from jboost._core.stored import stored_as
from jboost._core.vectors import divide
from jboost.bandit.contextual._terms import ProductTerms
from jboost.bandit.contextual._units import Change
from jboost.learners import Regressions

_ROWS = 512  # twice as many gained nothing
_FITS_PER_DOUBLING = 4  # of the rows kept
_PRIOR_WEIGHT = 0.3  # of a term's usual variance, where a well measured coefficient has weight 1
_WIDEST = 10.0  # prior; costs with no noise would ask for one too wide to solve in float32
_FIRST_SQUARED_ERROR = 0.02  # counted as one more row, since a few rows are fitted exactly


@stored_as("bandit.FirstRows")
class FirstRows(NamedTuple):
    """Places that are not yet filled have weight 0."""

    rows: jax.Array  # (_ROWS, features)
    outcomes: jax.Array  # (_ROWS, 2): the cost and the weight
    count: jax.Array  # type: ignore[assignment]

    @classmethod
    def empty(cls, num_features: int) -> Self:
        return cls(
            jnp.zeros((_ROWS, num_features)), jnp.zeros((_ROWS, 2)), jnp.zeros((), jnp.int32)
        )

    def add(
        self, rows: jax.Array, weights: jax.Array, costs: jax.Array
    ) -> tuple["FirstRows", jax.Array]:
        """Also returns which rows were kept."""
        live = weights > 0
        places = self.count + jnp.cumsum(live, dtype=jnp.int32) - 1
        kept = live & (places < _ROWS)
        places = jnp.where(kept, places, _ROWS)
        rows = jnp.where(is_present(rows), rows, _missing())
        outcomes = jnp.stack([costs, weights], axis=1)
        return FirstRows(
            self.rows.at[places].set(rows, mode="drop"),
            self.outcomes.at[places].set(outcomes, mode="drop"),
            self.count + jnp.sum(kept, dtype=jnp.int32),
        ), kept

    def in_units(self, change: Change) -> "FirstRows":
        costs, weights = self.outcomes[:, 0], self.outcomes[:, 1]
        outcomes = jnp.stack([change.factor * costs + change.shift, weights], axis=1)
        outcomes, count = (jnp.where(change.is_narrower, 0, x) for x in (outcomes, self.count))
        return FirstRows(self.rows, outcomes, count)

    def without(self, features: jax.Array) -> "FirstRows":
        return self._replace(rows=jnp.where(features[None], _missing(), self.rows))

    @property
    def stage(self) -> jax.Array:
        """A fit is due whenever this changes. It last does so as the final place is filled."""
        doublings = jnp.log2((self.count.astype(float) + 0.5) / _ROWS)
        return jnp.floor(_FITS_PER_DOUBLING * doublings)

    def fit(self, terms: ProductTerms, last_prior: jax.Array) -> Regressions:
        """Fits the rows, after one step of MacKay's automatic relevance determination."""
        values, costs, weights = terms.of(self.rows), self.outcomes[:, 0], self.outcomes[:, 1:]
        trial = Regressions.empty(last_prior).observe(values, weights, costs)

        # How far the rows, and not the prior, decided each coefficient.
        measured = jnp.maximum(1 - jnp.diag(trial.covariances[0])[None] / last_prior, 0)
        squares = jnp.sum(weights * (costs[:, None] - trial.fitted(values)) ** 2)
        freedom = jnp.maximum(weights.sum() + 1 - measured.sum(), 1)
        noise = (squares + _FIRST_SQUARED_ERROR) / freedom

        sizes = jnp.sum(values**2, axis=0, where=weights > 0)
        usual = terms.prior(divide(sizes, self.count.astype(float)))
        prior = trial.coefficients**2 / noise + _PRIOR_WEIGHT * usual[None]
        prior = jnp.minimum(prior / (measured + _PRIOR_WEIGHT), _WIDEST).at[:, -1].set(usual[-1])
        return Regressions.empty(prior).observe(values, weights, costs)


def _missing() -> float:
    """Read as missing, as NaN is, but leaves the state finite."""
    return float(jnp.finfo(jnp.result_type(float)).max)
