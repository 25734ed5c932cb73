"""Regret against the best mixture of the comparators, checked with CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import losses
from tests.drivers import cases as drivers
from tests.drivers.cases import ROWS, assert_close, assert_same
from tests.drivers.test_environments import Tank

RNG = np.random.default_rng(0)
# Six comparators of rank 3, one of them twice, with actions of two numbers.
ACTIONS = np.einsum("tra,rk->tka", RNG.normal(size=(ROWS, 3, 2)), RNG.normal(size=(3, 5)))
ACTIONS = ACTIONS[:, [0, 1, 2, 3, 4, 4]]
NEAR = ACTIONS[:, :3].mean(axis=1) + 0.2 * RNG.normal(size=(ROWS, 2))
SHARES = np.exp(ACTIONS) / np.exp(ACTIONS).sum(axis=2, keepdims=True)
WILD = ACTIONS * np.array([1e5, 1, 1, 1, 1, 1])[:, None]


def distance(action, target):
    return jnp.linalg.norm(action - target)


def squared(x, y):
    return cp.sum_squares(x - y)


def least(total, actions, targets):
    weights = cp.Variable(actions.shape[1], nonneg=True)
    actions = actions.reshape(*actions.shape[:2], -1)
    mixed = cp.vstack([column @ weights for column in actions.transpose(2, 0, 1)]).T
    cost = total(mixed, targets.reshape(len(targets), -1))
    return cp.Problem(cp.Minimize(cost), [cp.sum(weights) == 1]).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("loss", "total", "actions", "targets"),
    [
        (losses.Squared(), squared, ACTIONS, NEAR),
        (losses.Squared(), squared, WILD, NEAR),
        (losses.Absolute(), lambda x, y: cp.norm1(x - y), ACTIONS + 100, NEAR + 100),
        (losses.Linear(), lambda x, y: cp.sum(cp.multiply(x, y)), ACTIONS, NEAR),
        (distance, lambda x, y: cp.sum(cp.norm(x - y, axis=1)), ACTIONS, NEAR),
        (
            losses.NegativeLogWealth(),
            lambda x, y: -cp.sum(cp.log(cp.sum(cp.multiply(x, y), axis=1))),
            SHARES,
            np.exp(RNG.normal(size=(ROWS, 2))),
        ),
        (  # infinite at every comparator
            lambda action, target: -jnp.sum(target * jnp.log(action)),
            lambda x, y: -cp.sum(cp.multiply(y, cp.log(x))),
            np.tile(np.eye(2), (ROWS, 3, 1)),
            SHARES[:, 0] ** 4,
        ),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_best_mixture_has_the_loss_that_cvxpy_finds(loss, total, actions, targets):
    weights, found = jboost.best_mixture(loss, actions, targets)
    assert found == pytest.approx(least(total, actions, targets), rel=1e-4)
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert total(np.tensordot(weights, actions, (0, 1)), targets).value == pytest.approx(
        found, 1e-4
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_perfect_mixture_is_found_and_bad_rows_are_refused_or_skipped():
    perfect = ACTIONS[:, :2].mean(axis=1)
    assert jboost.best_mixture(losses.Squared(), ACTIONS, perfect).loss < 1e-6
    assert jboost.best_mixture(distance, ACTIONS, ACTIONS[:, 2]).loss < 1e-4
    perfect[3] = np.nan
    with pytest.raises(ValueError, match=r"target must be finite.*row 3 "):
        jboost.best_mixture(losses.Squared(), ACTIONS, perfect)
    assert jboost.best_mixture(losses.Squared(), ACTIONS, perfect, np.arange(ROWS) == 3).loss < 1e-6
    with pytest.raises(ValueError, match=r"actions must have shape \(T, K"):
        jboost.best_mixture(losses.Squared(), NEAR[:, 0], NEAR[:, 0])


EXPERTS = {"low": -1.0, "high": 2.0, "slope": lambda context: 2 * context[0]}


def noisy(key, t):
    context = jax.random.uniform(key, (3,))
    return context[:2], context[0] + context[2] - 0.5


def gappy(key, t):
    context, target = noisy(key, t)
    return context, jnp.where(t % 7 == 3, jnp.nan, target)


def adversary(key, t, last_action):
    context, target = noisy(key, t)
    return context, target - jnp.sign(last_action - 0.5)


def rows_met(algorithm, state, context, target):
    return context, target


@pytest.mark.parametrize("stream", [drivers.regression(), noisy, gappy, adversary, Tank(0.3, 0.1)])
@pytest.mark.filterwarnings("ignore:.*bad targets were skipped")
@pytest.mark.slow
def test_each_run_s_hull_regret_is_against_the_rows_that_it_met(stream):
    baseline = drivers.Scored()
    options = {"seeds": 2, "settings": {"prior": [1.0, 9.0]}, "num_rounds": ROWS, "num_points": 2}
    options |= {"comparators": EXPERTS}
    full = jboost.simulate(baseline, stream, record=rows_met, **options)
    regret = full.regret(hull=True)
    assert (regret >= full.regret()).values.all()
    for seed, prior, end in (0, 1.0, 24), (1, 9.0, ROWS):
        run = {"seed": seed, "prior": prior, "stream": 0}
        contexts, targets = (leaf.select(run).values[:end] for leaf in full.records)
        actions = np.stack([-np.ones(end), 2 * np.ones(end), 2 * contexts[:, 0]], axis=1)
        best = least(squared, actions[np.isfinite(targets)], targets[np.isfinite(targets)])
        own = float(full.cumulative_loss.select(run, round=end))
        assert own - float(regret.select(run, round=end)) == pytest.approx(best, rel=1e-4)
    thin = jboost.simulate(baseline, stream, keep_trace=False, **options)
    assert_close(thin.regret(hull=True).values, regret.values, 1e-3)


def test_the_hull_outlasts_a_save_and_a_change_to_what_the_stream_closes_over(tmp_path):
    from matplotlib.figure import Figure

    def shifted(key, t):
        context, target = noisy(key, t)
        return context, target + shift

    shift = 0.0
    options = {"seeds": 3, "num_rounds": ROWS, "comparators": EXPERTS, "num_points": 2}
    result = jboost.simulate(drivers.Scored(), shifted, **options)
    shift = 5.0
    jboost.save(tmp_path / "result", result)
    loaded = jboost.load(tmp_path / "result")
    weights = loaded.best_mixture().weights.select(round=ROWS, stream=0)
    assert_close(weights.mean("seed").values, np.array([1 / 3, 1 / 6, 1 / 2]), 0.06)
    ax = loaded.plot_regret(hull=True, interval=True, coverage=0.95, ax=Figure().subplots())
    mean, lower, upper = result.regret(hull=True).select(stream=0).interval("seed")
    assert_same(ax.lines[0].get_ydata(), mean.values)
    shading = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_close((shading.min(), shading.max()), (lower.values.min(), upper.values.max()))
    with pytest.raises(ValueError, match="comparator must be left out"):
        result.regret("low", hull=True)


def test_a_bandit_s_best_mixture_is_its_best_comparator():
    result = jboost.simulate(drivers.Softmax(), drivers.arm_costs(), comparators={"a": 0, "b": 2})
    assert_same(result.regret(hull=True).values, result.regret().values)
