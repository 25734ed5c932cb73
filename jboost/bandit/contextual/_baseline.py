"""Simple cost models that the booster's estimates are shrunk towards when costs are noisy.

Trees that learn a clean problem in a few hundred rounds chase the noise in clicks, and then play
hardly better than at random. So there are three models, each trusted as far as it has improved on
the one before: each arm's mean, a linear model for each arm, and the booster.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as
from jboost._core.struct import select
from jboost._core.vectors import divide
from jboost._kernels import xla
from jboost.bandit.contextual._first_rows import FirstRows
from jboost.bandit.contextual._terms import ProductTerms, Terms
from jboost.bandit.contextual._units import Change
from jboost.learners import Regressions

_MEMORY = 1000.0  # rounds, for the noise and the trust
_MEAN_MEMORY = 4000.0  # rounds, after which a neglected arm is in doubt again
_DRIFT = 1e-5  # the share of its first uncertainty that a regression regains with each row
_MEAN_OPTIMISM = 2.0  # standard errors
_LINEAR_OPTIMISM = 1.0
_HEAVIEST = 100.0  # times the usual weight, past which rounding would spoil a covariance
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
    """The means and the regressions. Its methods take (rows, features) and give (rows, arms)."""

    tallies: _Tallies
    terms: Terms
    regressions: Regressions
    first_rows: FirstRows | None  # with fixed arms, fitting them again gains nothing
    optimism: jax.Array  # in standard errors; stored, so that a saved bandit plays as it did

    @classmethod
    def empty(cls, num_arms: int, num_features: int, kind: type[Terms]) -> Self:
        terms = kind.empty(num_features)
        zero, per_arm, trust = (
            jnp.zeros(()),
            jnp.zeros(num_arms),
            jnp.asarray(terms.first_trust, float),
        )
        return cls(
            _Tallies(zero, zero, zero + 0.5, zero + 0.25, per_arm, per_arm, trust, trust),
            terms,
            Regressions.empty(per_arm[:, None] + terms.first_prior[None]),
            FirstRows.empty(num_features) if kind is ProductTerms else None,
            zero + _LINEAR_OPTIMISM,
        )

    def blend(self, rows: jax.Array, boosted: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each arm's estimated cost, and how much lower it might plausibly be."""
        tallies, terms = self.tallies, self.terms.of(rows)
        low, high = _BOOSTER_SLOPES
        trust = jnp.clip((tallies.slopes[1] - low) / (high - low), 0, 1)
        # Where the context matters enough for the booster, an arm's mean would only mislead.
        linear_share, booster_share = jnp.maximum(tallies.slopes[0], trust), _BOOSTER_SHARE * trust

        linear = jnp.clip(self.regressions.fitted(terms), *self.terms.limits)
        simple = _between(tallies.means[None], linear, linear_share)
        doubts = _between(
            _MEAN_OPTIMISM * jax.lax.rsqrt(tallies.counts + 1)[None],
            self.optimism * jnp.sqrt(jnp.maximum(self.regressions.variances(terms), 1e-12)),
            linear_share,
        )
        doubts *= (1 - booster_share) * jnp.sqrt(tallies.noise + 1e-12)
        return _between(simple, boosted, booster_share), doubts + self.terms.novelty(rows)

    def observe(
        self,
        rows: jax.Array,
        boosted: jax.Array,
        played: jax.Array,
        costs: jax.Array,
        weights: jax.Array,
    ) -> "Baseline":
        """Learns the costs of the arms `played`, which `boosted` was estimated without.

        A row of weight 0 changes nothing.
        """
        old, terms, live = self.tallies, self.terms.of(rows), weights > 0
        count = jnp.sum(live, dtype=float)
        rounds = jnp.minimum(old.rounds + count, _MEMORY)
        mean_weight, share = divide(weights.sum(), count), jnp.minimum(divide(count, rounds), 1)
        usual_weight = _between(old.usual_weight, mean_weight, share)
        weights = jnp.minimum(divide(weights, usual_weight), _HEAVIEST)
        arm_weights = jnp.where(played, weights[:, None], 0)

        estimates = old.means[None], jnp.clip(self.regressions.fitted(terms), 0, 1), boosted
        mean, linear, boosted = (jnp.where(played, each, 0).sum(axis=1) for each in estimates)
        before = jnp.stack([mean, _between(mean, linear, old.slopes[0])])
        errors, corrections = costs[None] - before, jnp.stack([linear, boosted]) - before

        rates = weights / (jnp.minimum(old.rounds + 1, _MEMORY) + weights.sum())
        kept, kept_of_means = (1 - 1 / _MEMORY) ** count, (1 - 1 / _MEAN_MEMORY) ** count
        tallies = _Tallies(
            rounds,
            usual_weight,
            old.mean_cost + jnp.sum(rates * (costs - old.mean_cost)),
            old.noise + jnp.sum(rates * (errors[1] ** 2 - old.noise)),
            kept_of_means * old.counts + arm_weights.sum(axis=0),
            kept_of_means * old.sums + jnp.sum(arm_weights * costs[:, None], axis=0),
            kept * old.agreements + jnp.sum(weights[None] * corrections * errors, axis=1),
            kept * old.corrections + jnp.sum(weights[None] * corrections**2, axis=1),
        )
        learnt = self._replace(
            tallies=select(count > 0, tallies, old), terms=self.terms.observe(rows, live)
        )
        return _regress(learnt, rows, terms, arm_weights, costs)

    def in_units(self, change: Change) -> "Baseline":
        """The same models of costs in other units. Much narrower units start them again.

        The noise is not scaled down with wider units, which show that it was underrated.
        """
        (factor, shift, restarts), old = change, self.tallies
        tallies = old._replace(
            mean_cost=factor * old.mean_cost + shift,
            sums=factor * old.sums + shift * old.counts,
        )
        coefficients = (factor * self.regressions.coefficients).at[:, -1].add(shift)
        kept = tallies, self.regressions._replace(coefficients=coefficients)
        fresh = Baseline.empty(len(old.sums), len(self.terms.scaler.mean), type(self.terms))
        tallies, regressions = select(restarts, (fresh.tallies, fresh.regressions), kept)
        changed = self._replace(tallies=tallies, regressions=regressions)
        if not isinstance(self.terms, ProductTerms) or self.first_rows is None:
            return changed
        terms = self.terms._replace(times_set=jnp.where(restarts, 0, self.terms.times_set))
        return changed._replace(terms=terms, first_rows=self.first_rows.in_units(change))

    @jax.jit
    def without(self, features: jax.Array) -> "Baseline":
        """Forgets the features marked."""
        assert isinstance(self.terms, ProductTerms) and self.first_rows is not None
        terms, affected = self.terms.without(features)
        return self._replace(
            terms=terms,
            regressions=self.regressions.without(affected),
            first_rows=self.first_rows.without(features),
        )


def _regress(
    baseline: Baseline, rows: jax.Array, terms: jax.Array, weights: jax.Array, costs: jax.Array
) -> Baseline:
    """Adds the rows to the regressions, which now and then start again from the first rows."""
    old, regressions = baseline.first_rows, baseline.regressions
    if old is None:
        return baseline._replace(regressions=regressions.observe(terms, weights, costs, _DRIFT))
    first_rows, kept = old.add(rows, weights[:, 0], costs)
    due = first_rows.stage > old.stage

    def go_on() -> Regressions:
        return regressions.observe(terms, weights, costs, _DRIFT)

    def start_again() -> Regressions:
        assert isinstance(baseline.terms, ProductTerms)
        fitted = select(due, first_rows.fit(baseline.terms, regressions.prior), regressions)
        others = jnp.where((due & kept)[:, None], 0, weights)
        return fitted.observe(jnp.where(due, baseline.terms.of(rows), terms), others, costs, _DRIFT)

    learnt = jax.lax.cond(xla.in_any_run(due), start_again, go_on)
    return baseline._replace(regressions=learnt, first_rows=first_rows)


def _between(start: jax.Array, end: jax.Array, share: jax.Array) -> jax.Array:
    return start + share * (end - start)
