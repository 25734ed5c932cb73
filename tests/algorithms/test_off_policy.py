"""Off-policy estimates and their intervals."""

import warnings

import jax
import numpy as np
import pytest
import scipy.stats

from jboost.bandit import evaluate
from tests.drivers.cases import assert_close, quick_jit

LOGS, ROWS = 1000, 500
POLICY = np.array([[1.0, 0.0], [0.5, 0.5], [0.2, 0.8], [0.0, 1.0]])
ARMS, COSTS = np.array([0, 1, 0, 1]), np.array([1.0, 0.5, 0.0, 2.0])
CHANCES = np.array([0.5, 0.25, 0.8, 1.0])


def logs(means, logging, policy, confidence):
    """Evaluations of many logs. Each table has a row for each of two contexts."""
    rng = np.random.default_rng(0)
    contexts = rng.integers(2, size=(LOGS, ROWS))
    arms = np.sum(rng.random((LOGS, ROWS, 1)) > np.cumsum(logging[contexts], axis=-1), axis=-1)
    costs = rng.random((LOGS, ROWS)) < means[contexts, arms]
    rows = policy[contexts], arms, costs, logging[contexts, arms]
    return evaluate_each(*rows, confidence)


@quick_jit
def evaluate_each(policy, arms, costs, probabilities, confidence):
    return jax.vmap(lambda *log: evaluate(*log, confidence=confidence))(
        policy, arms, costs, probabilities
    )


@pytest.mark.parametrize("confidence", [0.8, 0.95])
@pytest.mark.parametrize(
    ("scale", "rare"),
    [(1.0, 0.3), (1.0, 0.04), (0.1, 0.15)],
    ids=["good overlap", "poor overlap", "rare costs"],
)
def test_intervals_cover_at_about_their_rate(confidence, scale, rare):
    means = scale * np.array([[0.2, 0.6, 0.9], [0.7, 0.5, 0.3]])
    logging = np.array([[rare, rare, 1 - 2 * rare], [1 - 2 * rare, rare, rare]])
    policy = np.array([[0.9, 0.1, 0.0], [0.0, 0.2, 0.8]])
    truth = np.sum(policy * means) / 2
    for estimate in logs(means, logging, policy, confidence=confidence)[:3]:
        covered = (estimate.lower <= truth) & (truth <= estimate.upper)
        assert np.mean(covered) == pytest.approx(confidence, abs=0.04 if confidence < 0.9 else 0.03)
        assert abs(np.mean(estimate.value) - truth) < 4 * np.std(estimate.value) / LOGS**0.5


def test_the_estimates_follow_their_formulas():
    model = np.array([[0.5, 0.1], [0.2, 0.3], [0.4, 0.9], [0.0, 1.0]])
    weights = np.array([2, 2, 0.25, 1])
    result = evaluate(POLICY, ARMS, COSTS, CHANCES, estimates=model)
    corrected = np.sum(POLICY * model, axis=1) + weights * (COSTS - model[np.arange(4), ARMS])
    assert_close(result.inverse_propensity.value, np.mean(weights * COSTS))
    assert_close(result.self_normalised.value, weights @ COSTS / weights.sum())
    assert_close(result.doubly_robust.value, corrected.mean())
    assert_close(result.doubly_robust.effective_sample_size, 5.25**2 / (weights @ weights))
    assert_close(result.mean_weight, weights.mean())


def test_symmetric_costs_of_the_logging_policy_get_students_interval():
    costs = np.linspace(0, 1, 12)
    estimate = evaluate(np.ones((12, 1)), np.zeros(12), costs, np.ones(12)).inverse_propensity
    squares = 12 * costs.var() + 0.5**2  # with half a row at each extreme
    expected = scipy.stats.t.interval(0.95, 11, 0.5, (squares / 12 / 11) ** 0.5)
    assert_close((estimate.lower, estimate.upper), expected, 1e-3)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("probabilities", chance) for chance in (0, 1.5, np.nan)),
        *(("arms", arm) for arm in (2, -1, np.nan)),
        ("costs", np.inf),
        ("policy", 0.7),
        ("policy", np.nan),
    ],
)
def test_a_bad_row_is_refused_or_left_out(name, value):
    log = {"policy": POLICY, "arms": ARMS, "costs": COSTS, "probabilities": CHANCES}
    log = {key: column.astype(float) for key, column in log.items()}
    expected = evaluate(**{key: np.delete(column, 2, axis=0) for key, column in log.items()})
    log[name][2] = value
    with pytest.raises(ValueError, match=f"{name} must .*row 2"):
        evaluate(**log)
    result = jax.jit(evaluate)(**log)
    assert result.skipped.tolist() == [False, False, True, False]
    assert_close(result[:4], expected[:4])


def test_a_log_that_says_nothing_of_the_policy():
    other = 1 - np.eye(2)[ARMS]
    with pytest.raises(ValueError, match="at least one logged arm"):
        evaluate(other, ARMS, COSTS, CHANCES)
    estimate = jax.jit(evaluate)(other, ARMS.astype(float), COSTS, CHANCES).self_normalised
    assert (estimate.lower, estimate.upper, estimate.effective_sample_size) == (-np.inf, np.inf, 0)
    with pytest.raises(ValueError, match="logged probability is 0; row 1"):
        evaluate(POLICY, ARMS, COSTS, np.eye(2)[ARMS])
    with pytest.raises(ValueError, match="lengths differ"):
        evaluate(POLICY[:3], ARMS, COSTS, CHANCES)


def test_an_arm_that_the_log_lacks_is_named_in_a_warning():
    rng, halves = np.random.default_rng(0), np.full(ROWS, 0.5)
    arms, costs, uniform = rng.integers(2, size=ROWS), rng.random(ROWS), np.full((ROWS, 3), 1 / 3)
    with pytest.warns(UserWarning, match="never played arm 2 where the policy does.* 33.3%"):
        evaluate(uniform, arms, costs, halves)
    is_offered = np.arange(ROWS) < ROWS // 4  # in these rows it stands in for arm 1
    with pytest.warns(UserWarning, match="seldom played arm 2 where"):
        evaluate(uniform, np.where(is_offered, 2 * arms, arms), costs, halves)
    with warnings.catch_warnings(action="error"):
        evaluate(np.tile([0.3, 0.7, 0.0], (ROWS, 1)), arms, costs, halves)
