"""Simple cost models that the booster's estimates are shrunk towards when costs are noisy.

Trees that learn a clean problem in a few hundred rounds chase the noise in clicks, and then play
hardly better than at random. So there are three models, each trusted as far as it has improved on
the one before: each arm's mean, a linear model for each arm, and the booster.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jboost._features.scaling import Scaler
from jboost._stored import stored_as
from jboost._struct import select
from jboost._vectors import divide

_MEMORY = 1000.0  # rounds, for the noise and the trust
_MEAN_MEMORY = 4000.0  # rounds, after which a neglected arm is in doubt again
_LINEAR_DRIFT = 1e-5  # the share of its first uncertainty that a linear model regains each round
_SIGNAL = 2.0  # the variance that the features are expected to explain, over the noise's
_WIDTH = 64  # features; more are added together, as the covariances grow with the square
_MEAN_OPTIMISM = 2.0  # standard errors
_LINEAR_OPTIMISM = 1.5
_HEAVIEST = 100.0  # times the usual weight, past which rounding would spoil a covariance
_FIRST_TRUST = 1.5  # the evidence, in squared costs, that each model starts with in its favour
_BOOSTER_SLOPES = 0.05, 0.35  # between which the booster's share rises from none to the most
_BOOSTER_SHARE = 0.75


@stored_as("bandit.Tallies")
class _Tallies(NamedTuple):
    """Running statistics, small enough to be replaced whole."""

    rounds: jax.Array
    usual_weight: jax.Array
    mean_cost: jax.Array
    noise: jax.Array  # the mean squared error of the baseline
    counts: jax.Array  # (arms,)
    sums: jax.Array  # (arms,)
    # To regress each model's error on the next one's correction: linear, then booster.
    agreements: jax.Array  # (2,)
    corrections: jax.Array  # (2,)

    @property
    def means(self) -> jax.Array:
        """Each arm's mean cost. The mean over all arms counts as one more."""
        return (self.sums + self.mean_cost) / (self.counts + 1)

    @property
    def slopes(self) -> jax.Array:
        """How much of each correction has come true."""
        return jnp.clip(self.agreements / (self.corrections + 1e-9), 0, 1)


@stored_as("bandit.Baseline")
class Baseline(NamedTuple):
    """The means, and for each arm a ridge regression by recursive least squares."""

    tallies: _Tallies
    scaler: Scaler
    coefficients: jax.Array  # (arms, width + 1), the intercept last
    covariances: jax.Array  # (arms, width + 1, width + 1), over the noise's variance

    @classmethod
    @jax.jit(static_argnums=(0, 1, 2))
    def empty(cls, num_arms: int, num_features: int) -> Self:
        zero, per_arm, trust = jnp.zeros(()), jnp.zeros(num_arms), jnp.full(2, _FIRST_TRUST, float)
        prior = _prior(num_features)
        return cls(
            _Tallies(zero, zero, zero + 0.5, zero + 0.25, per_arm, per_arm, trust, trust),
            Scaler.empty(num_features),
            jnp.zeros((num_arms, len(prior))).at[:, -1].set(0.5),
            jnp.tile(prior, (num_arms, 1, 1)),
        )

    def blend(self, context: jax.Array, boosted: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each arm's estimated cost, and how much lower it might plausibly be."""
        tallies, features = self.tallies, self._features(context)
        low, high = _BOOSTER_SLOPES
        trust = jnp.clip((tallies.slopes[1] - low) / (high - low), 0, 1)
        # Where the context matters enough for the booster, an arm's mean would only mislead.
        linear_share, booster_share = jnp.maximum(tallies.slopes[0], trust), _BOOSTER_SHARE * trust

        linear = jnp.clip(_dot(self.coefficients, features), 0, 1)
        estimates = _between(_between(tallies.means, linear, linear_share), boosted, booster_share)
        variances = jnp.maximum(_dot(_dot(self.covariances, features), features), 1e-12)
        doubts = _between(
            _MEAN_OPTIMISM * jax.lax.rsqrt(tallies.counts + 1),
            _LINEAR_OPTIMISM * jnp.sqrt(variances),
            linear_share,
        )
        return estimates, (1 - booster_share) * jnp.sqrt(tallies.noise + 1e-12) * doubts

    def observe(
        self,
        context: jax.Array,
        boosted: jax.Array,
        arm: jax.Array,
        cost: jax.Array,
        weight: jax.Array,
    ) -> "Baseline":
        """Learns one cost, which `boosted` was estimated without. Weight 0 changes nothing."""
        old, features, live = self.tallies, self._features(context), weight > 0
        rounds = jnp.minimum(old.rounds + 1, _MEMORY)
        usual_weight = _between(old.usual_weight, weight, 1 / rounds)
        weight = jnp.minimum(divide(weight, usual_weight), _HEAVIEST)

        fitted = _dot(self.coefficients[arm], features)
        mean, linear = old.means[arm], jnp.clip(fitted, 0, 1)
        before = jnp.stack([mean, _between(mean, linear, old.slopes[0])])
        errors, corrections = cost - before, jnp.stack([linear, boosted[arm]]) - before
        played = weight * (jnp.arange(len(old.counts)) == arm)
        rate = weight / (rounds + weight)
        tallies = _Tallies(
            rounds,
            usual_weight,
            _between(old.mean_cost, cost, rate),
            _between(old.noise, errors[1] ** 2, rate),
            (1 - 1 / _MEAN_MEMORY) * old.counts + played,
            (1 - 1 / _MEAN_MEMORY) * old.sums + played * cost,
            (1 - 1 / _MEMORY) * old.agreements + weight * corrections * errors,
            (1 - 1 / _MEMORY) * old.corrections + weight * corrections**2,
        )

        direction = _dot(self.covariances[arm], features)
        gain = weight / (1 + weight * jnp.maximum(_dot(direction, features), 0))
        covariances = self.covariances.at[arm].add(-gain * jnp.outer(direction, direction))
        return Baseline(
            select(live, tallies, old),
            self.scaler.observe(context.reshape(1, -1), live[None]),
            self.coefficients.at[arm].add(gain * (cost - fitted) * direction),
            _between(covariances, _prior(context.size)[None], live * _LINEAR_DRIFT),
        )

    def _features(self, context: jax.Array) -> jax.Array:
        scores = self.scaler.standardize(context.reshape(1, -1))[0]
        if len(scores) > _WIDTH:
            scores = jnp.pad(scores, (0, -len(scores) % _WIDTH)).reshape(-1, _WIDTH).sum(axis=0)
        return jnp.append(scores, 1)


def _prior(num_features: int) -> jax.Array:
    variances = np.append(np.full(min(num_features, _WIDTH), _SIGNAL / num_features), 1)
    return jnp.asarray(np.diag(variances), float)


def _between(start: jax.Array, end: jax.Array, share: jax.Array) -> jax.Array:
    return start + share * (end - start)


def _dot(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.dot(matrix, vector, precision="highest")
