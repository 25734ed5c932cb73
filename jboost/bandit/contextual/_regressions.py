"""A Bayesian ridge regression for each arm, by recursive least squares."""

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
    """The posterior of each arm's coefficients. `terms` always has shape (rows, terms)."""

    coefficients: jax.Array  # (arms, terms), the intercept last
    covariances: jax.Array  # (arms, terms, terms), over the noise's variance
    prior: jax.Array  # (arms, terms): the first covariances' diagonals

    @classmethod
    def empty(cls, prior: jax.Array) -> Self:
        return cls(jnp.zeros_like(prior).at[:, -1].set(0.5), _diagonals(prior), prior)

    def fitted(self, terms: jax.Array) -> jax.Array:
        """Shape (rows, arms)."""
        return _einsum("ai,bi->ba", self.coefficients, terms)

    def variances(self, terms: jax.Array) -> jax.Array:
        """Those of the fitted values, over the noise's, shape (rows, arms)."""
        directions = _einsum("bj,aij->bai", terms, self.covariances)
        return jnp.sum(directions * terms[:, None], axis=-1)

    def observe(self, terms: jax.Array, weights: jax.Array, costs: jax.Array) -> "Regressions":
        """Learns some rows at once. `weights`, of shape (rows, arms), are 0 for arms not played."""
        errors = weights * (costs[:, None] - self.fitted(terms))
        learn = self._after_one if len(terms) == 1 else self._after_many
        coefficients, covariances = learn(terms, weights, errors)
        drift = jnp.minimum(_DRIFT * jnp.sum(weights.any(axis=1), dtype=float), 1)
        covariances += drift * (_diagonals(self.prior) - covariances)
        return Regressions(coefficients, covariances, self.prior)

    def without(self, terms: jax.Array) -> "Regressions":
        """Puts the terms marked back to their prior."""
        either = (terms[:, None] | terms[None])[None]
        covariances = jnp.where(either, _diagonals(self.prior), self.covariances)
        return Regressions(jnp.where(terms[None], 0, self.coefficients), covariances, self.prior)

    def _after_one(self, terms: jax.Array, weights: jax.Array, errors: jax.Array) -> _Posterior:
        """Sherman and Morrison's formula, which solves no system."""
        arm = jnp.argmax(weights[0])
        weight, direction = weights[0, arm], _einsum("ij,j->i", self.covariances[arm], terms[0])
        gain = 1 / (1 + weight * jnp.maximum(jnp.sum(direction * terms[0]), 0))
        return (
            self.coefficients.at[arm].add(gain * errors[0, arm] * direction),
            self.covariances.at[arm].add(-gain * weight * jnp.outer(direction, direction)),
        )

    def _after_many(self, terms: jax.Array, weights: jax.Array, errors: jax.Array) -> _Posterior:
        """(C⁻¹ + XᵀWX)⁻¹ = (I + C·XᵀWX)⁻¹·C, which is what the rows would give one by one."""
        grams = _einsum("bai,bj->aij", weights[:, :, None] * terms[:, None], terms)
        systems = jnp.eye(terms.shape[1])[None] + _einsum("aij,ajk->aik", self.covariances, grams)
        solved = _einsum("aij,ajk->aik", jax.vmap(inverse)(systems), self.covariances)
        covariances = (solved + solved.mT) / 2
        steps = _einsum("aij,aj->ai", covariances, _einsum("ba,bi->ai", errors, terms))
        played = weights.any(axis=0)[:, None, None]
        return (self.coefficients + steps, jnp.where(played, covariances, self.covariances))


def _diagonals(variances: jax.Array) -> jax.Array:
    return variances[:, None] * jnp.eye(variances.shape[1])[None]
