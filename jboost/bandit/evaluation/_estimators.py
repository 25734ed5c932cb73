"""Off-policy evaluation: what a policy would have cost, from another policy's log."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import ArrayLike, Scalar
from jboost._core.vectors import divide
from jboost.bandit._decision import one_hot
from jboost.bandit.evaluation._log import Log, read_log, read_rows

_SUM_TOLERANCE = 1e-3
_NEGLIGIBLE = 1e-3  # share of a policy's choices, which can bias its cost by no more
# An arm's weights may fall short by so many standard errors, or by this share, with no warning.
_CHANCE, _TOLERATED = 4.0, 0.1


@stored_as("bandit.Estimate")
class Estimate(NamedTuple):
    """A mean cost per row, and its confidence interval."""

    value: jax.Array
    lower: jax.Array
    upper: jax.Array
    effective_sample_size: jax.Array
    """(Σw)²/Σw²: about how many rows of the policy's own would tell as much."""


@stored_as("bandit.Evaluation")
class Evaluation(NamedTuple):
    """Three estimates of a policy's mean cost. w = π(arm)/p is a row's importance weight."""

    inverse_propensity: Estimate
    """mean(w·cost). Unbiased, and the noisiest."""
    self_normalised: Estimate
    """Σ w·cost / Σ w. Slightly biased, and always within the range of the costs."""
    doubly_robust: Estimate
    """mean(π·estimates + w·(cost − estimates[arm])). Unbiased, and tight if the estimates are."""
    mean_weight: jax.Array
    """Near 1, unless the probabilities are wrong or the log seldom has the policy's arms."""
    skipped: jax.Array
    """Under `jit`, the bad rows that were left out, shape (rows,)."""


def evaluate(
    policy: ArrayLike,
    arms: ArrayLike,
    costs: ArrayLike,
    probabilities: ArrayLike,
    *,
    estimates: ArrayLike = None,
    confidence: Scalar = 0.95,
) -> Evaluation:
    """Estimates the mean cost that a policy would have had on the contexts of a log.

    Neither the policy nor the estimates for a row may have been fitted on that row's cost.

    Args:
        policy: π, the probability that it gives each arm in each row, shape (rows, arms). For a
            policy that picks one arm, pass `jax.nn.one_hot(picks, num_arms)`.
        arms: The arms that were played, shape (rows,).
        costs: Their costs, shape (rows,).
        probabilities: p, the probability that each had, shape (rows,). Given those of every arm,
            shape (rows, arms), it also refuses a policy that plays what the log never could.
        estimates: A model's cost for each arm in each row, shape (rows, arms), such as
            `ContextualBandit.warm_start` returns. By default, each arm's mean in the earlier rows.
        confidence: The rate at which the intervals are meant to cover the true cost.

    Warns:
        UserWarning: The policy plays an arm that the log never did, or hardly ever in such rows.

    Raises:
        ValueError: A row is bad, or the policy plays none of the logged arms. Under `jit` a bad
            row is left out and flagged, and with no rows to go on the intervals are infinite.

    Example:
        >>> import jboost, numpy as np
        >>> arms = np.arange(100) % 2
        >>> always_first = np.tile([1.0, 0.0], (100, 1))
        >>> result = jboost.bandit.evaluate(always_first, arms, 0.25 + arms / 2, np.full(100, 0.5))
        >>> float(result.self_normalised.value), float(result.self_normalised.effective_sample_size)
        (0.25, 50.0)
    """
    confidence = checks.real("confidence", confidence, "in (0, 1)", lambda v: (v > 0) & (v < 1))
    policy = checks.floats("policy", policy)
    if policy.ndim != 2 or not policy.size:
        raise ValueError(
            f"policy must have shape (rows, arms) with at least one of each, got {policy.shape}"
        )
    log = read_log(arms, costs, probabilities, policy.shape[1])
    checks.num_rows(policy=policy, arms=log.arms)

    valid = jnp.all(policy >= 0, axis=1) & (jnp.abs(policy.sum(axis=1) - 1) <= _SUM_TOLERANCE)
    checks.refuse_unless(valid, "policy", "probabilities that sum to 1 in each row")
    probabilities = checks.floats("probabilities", probabilities)
    if probabilities.ndim == 2:
        covered = jnp.all((policy == 0) | (probabilities > 0), axis=1)
        checks.refuse_unless(covered, "policy", "0 for each arm whose logged probability is 0")
        valid &= covered
    if estimates is not None:
        estimates = read_rows("estimates", estimates, len(policy), policy.shape[1:])
        finite = jnp.all(jnp.isfinite(estimates), axis=1)
        checks.refuse_unless(finite, "estimates", "finite")
        valid &= finite

    result = _evaluate(policy, log._replace(valid=log.valid & valid), estimates, confidence)
    if not checks.is_traced(policy, log):
        _warn_unless_covered(*jax.device_get((policy, log)))
    checks.refuse_unless(result.mean_weight > 0, "policy", "able to play at least one logged arm")
    return result


def _warn_unless_covered(policy: np.ndarray, log: Log) -> None:
    """An arm's importance weights add up to the policy's use of it, if the log could play it."""
    weights = np.where(one_hot(log.arms, policy.shape[1]), policy / log.probabilities[:, None], 0)
    wanted, found = policy.sum(axis=0), weights.sum(axis=0)
    doubts = np.maximum(_CHANCE * np.linalg.norm(weights, axis=0), _TOLERATED * wanted)
    arms = np.flatnonzero(wanted - found > doubts)
    if (share := np.sum((wanted - found)[arms]) / len(policy)) > _NEGLIGIBLE:
        warnings.warn(
            f"the log {'seldom' if found[arms].any() else 'never'} played "
            f"{', '.join(f'arm {arm}' for arm in arms)} where the policy does, which is in about "
            f"{share:.1%} of the rows. The estimates are biased, and the intervals do not show it",
            stacklevel=3,
        )


@jax.jit
def _evaluate(
    policy: jax.Array, log: Log, estimates: jax.Array | None, confidence: Scalar
) -> Evaluation:
    valid, rows = log.valid, jnp.maximum(jnp.sum(log.valid, dtype=float), 1)
    played = (one_hot(log.arms, policy.shape[1]) & valid[:, None]).astype(float)
    policy, costs = jnp.where(valid[:, None], policy, 0), jnp.where(valid, log.costs, 0)
    if estimates is None:
        estimates = _earlier_means(played, costs)
    estimates = jnp.where(valid[:, None], estimates, 0)

    weights = jnp.sum(policy * played, axis=1) / jnp.where(valid, log.probabilities, 1)
    mean_weight = jnp.sum(weights) / rows
    relative = weights / jnp.where(mean_weight > 0, mean_weight, 1)
    size = jnp.where(mean_weight > 0, rows**2 / jnp.maximum(jnp.sum(relative**2), 1), 0)
    quantile = _student_quantile((1 + confidence) / 2, jnp.maximum(size - 1, 1))

    ratio = jnp.sum(relative * costs) / rows
    # A rare cost may never have met a large weight, so half a row of each extreme is imagined.
    known = jnp.where(valid, costs, ratio)
    extremes = jnp.stack([known.min(), known.max()]) - ratio
    imagined = extremes * jnp.sum(weights * relative) / rows

    def estimate(terms: jax.Array) -> Estimate:
        value = jnp.sum(terms) / rows
        below, above = _margins(jnp.where(valid, terms - value, 0), imagined, rows, quantile)
        below, above = jnp.where(size >= 2, jnp.stack([below, above]), jnp.inf)
        return Estimate(value, value - below, value + above, size)

    residuals = costs - jnp.sum(estimates * played, axis=1)
    return Evaluation(
        estimate(weights * costs),
        estimate(jnp.where(valid, ratio, 0) + relative * (costs - ratio)),  # the ratio, linearised
        estimate(jnp.sum(policy * estimates, axis=1) + weights * residuals),
        mean_weight,
        ~valid,
    )


def _margins(
    deviations: jax.Array, imagined: jax.Array, rows: jax.Array, quantile: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """How far the true mean may lie below and above that of some rows.

    Weighted costs are skewed, and a log that missed its share of the large ones understates the
    variance too. So, as in Wilson's interval, the variance is taken to move with the mean, at the
    rate of the third moment over the second.
    """
    counts = jnp.append(jnp.ones_like(deviations), jnp.full_like(imagined, 0.5))
    deviations = jnp.append(deviations, imagined)
    scale = jnp.max(jnp.abs(deviations))
    scaled = divide(deviations, scale)  # so that cubes cannot overflow
    squares = jnp.sum(counts * scaled**2)
    shift = quantile**2 * divide(jnp.sum(counts * scaled**3), squares) / (2 * rows)
    margin = jnp.sqrt(quantile**2 * squares / (rows * jnp.maximum(rows - 1, 1)) + shift**2)
    return scale * (margin - shift), scale * (margin + shift)


def _earlier_means(played: jax.Array, costs: jax.Array) -> jax.Array:
    """Each arm's mean cost before each row. The mean over all arms counts as one more cost."""

    def before(values: jax.Array) -> jax.Array:
        return jnp.cumsum(jnp.pad(values[:-1], ((1, 0), (0, 0))), axis=0)

    sums, counts = before(played * costs[:, None]), before(played)
    overall = sums.sum(axis=1, keepdims=True) / jnp.maximum(counts.sum(axis=1, keepdims=True), 1)
    return (sums + overall) / (counts + 1)


def _student_quantile(level: jax.Array, freedom: jax.Array) -> jax.Array:
    """The quantile of Student's t, by its expansion around the normal's in powers of 1/freedom."""
    z = jax.scipy.special.ndtri(level)
    first = (z**3 + z) / 4
    second = (5 * z**5 + 16 * z**3 + 3 * z) / 96
    third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return z + (first + (second + third / freedom) / freedom) / freedom
