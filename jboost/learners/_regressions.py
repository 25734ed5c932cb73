"""Several Bayesian ridge regressions on the same terms, by recursive least squares."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as
from jboost._kernels.xla import inverse

_DRIFT = 1e-5  # the share of its first uncertainty that a regression regains with each row

_Posterior = tuple[jax.Array, jax.Array]  # coefficients and covariances
_einsum = functools.partial(jnp.einsum, precision="highest")


@stored_as("bandit.Regressions")
class Regressions(NamedTuple):
    """The posteriors of some regressions, here called arms. `terms` has shape (rows, terms).

    A bandit has one for each of its arms, and a row teaches only the arm that was played. In a
    `LinearModel` each has many outputs that share its covariance, and a row teaches them all.

    Example:
        >>> import jax.numpy as jnp
        >>> from jboost import learners
        >>> regressions, ones = learners.Regressions.empty(jnp.ones((1, 1)), 1), jnp.ones((1, 1))
        >>> regressions.observe(ones, ones, 4 * ones).fitted(ones).tolist()
        [[[2.0]]]
    """

    coefficients: jax.Array  # (arms, terms) or (arms, terms, outputs), the intercept last
    covariances: jax.Array  # (arms, terms, terms), over the noise's variance
    prior: jax.Array  # (arms, terms): the first covariances' diagonals

    @classmethod
    def empty(cls, prior: jax.Array, num_outputs: int | None = None) -> Self:
        """Without `num_outputs` they predict a cost in [0, 1], and start from its middle."""
        if num_outputs is not None:
            return cls(jnp.zeros((*prior.shape, num_outputs)), _diagonals(prior), prior)
        return cls(jnp.zeros_like(prior).at[:, -1].set(0.5), _diagonals(prior), prior)

    def fitted(self, terms: jax.Array) -> jax.Array:
        """Shape (rows, arms) or (rows, arms, outputs)."""
        return _einsum("ai...,bi->ba...", self.coefficients, terms)

    def variances(self, terms: jax.Array) -> jax.Array:
        """Those of the fitted values, over the noise's, shape (rows, arms)."""
        directions = _einsum("bj,aij->bai", terms, self.covariances)
        return jnp.sum(directions * terms[:, None], axis=-1)

    def observe(
        self, terms: jax.Array, weights: jax.Array, costs: jax.Array, drift: float = _DRIFT
    ) -> "Regressions":
        """Learns some rows at once. `weights`, of shape (rows, arms), are 0 for arms not played."""
        errors = costs[:, None] - self.fitted(terms)
        errors *= weights.reshape(weights.shape + (1,) * (errors.ndim - 2))
        learn = self._after_one if len(terms) == 1 else self._after_many
        coefficients, covariances = learn(terms, weights, errors)
        regained = jnp.minimum(drift * jnp.sum(weights.any(axis=1), dtype=float), 1)
        covariances += regained * (_diagonals(self.prior) - covariances)
        return Regressions(coefficients, covariances, self.prior)

    def without(self, terms: jax.Array) -> "Regressions":
        """Puts the terms marked back to their prior."""
        either = (terms[:, None] | terms[None])[None]
        covariances = jnp.where(either, _diagonals(self.prior), self.covariances)
        return Regressions(jnp.where(terms[None], 0, self.coefficients), covariances, self.prior)

    def _after_one(self, terms: jax.Array, weights: jax.Array, errors: jax.Array) -> _Posterior:
        """Sherman and Morrison's formula, which solves no system."""

        def changes(covariance: jax.Array, weight: jax.Array, error: jax.Array) -> _Posterior:
            direction = _einsum("ij,j->i", covariance, terms[0])
            gain = 1 / (1 + weight * jnp.maximum(jnp.sum(direction * terms[0]), 0))
            shrinkage = -gain * weight * jnp.outer(direction, direction)
            return jax.vmap(lambda entry: gain * error * entry)(direction), shrinkage

        if self.coefficients.ndim == 3:
            steps, shrinkages = jax.vmap(changes)(self.covariances, weights[0], errors[0])
            return self.coefficients + steps, self.covariances + shrinkages
        arm = jnp.argmax(weights[0])
        step, shrinkage = changes(self.covariances[arm], weights[0, arm], errors[0, arm])
        return self.coefficients.at[arm].add(step), self.covariances.at[arm].add(shrinkage)

    def _after_many(self, terms: jax.Array, weights: jax.Array, errors: jax.Array) -> _Posterior:
        """(C⁻¹ + XᵀWX)⁻¹ = (I + C·XᵀWX)⁻¹·C, which is what the rows would give one by one."""
        grams = _einsum("bai,bj->aij", weights[:, :, None] * terms[:, None], terms)
        systems = jnp.eye(terms.shape[1])[None] + _einsum("aij,ajk->aik", self.covariances, grams)
        solved = _einsum("aij,ajk->aik", jax.vmap(inverse)(systems), self.covariances)
        covariances = (solved + solved.mT) / 2
        steps = _einsum("aij,aj...->ai...", covariances, _einsum("ba...,bi->ai...", errors, terms))
        played = weights.any(axis=0)[:, None, None]
        return (self.coefficients + steps, jnp.where(played, covariances, self.covariances))


def _diagonals(variances: jax.Array) -> jax.Array:
    return variances[:, None] * jnp.eye(variances.shape[1])[None]
