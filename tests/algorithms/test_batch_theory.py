"""Algorithm 3 against its pseudocode, its theorem and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import losses, optimizers, sets
from tests.algorithms.batch_data import KEY, WIDTH, Finite, regression

UNIT = sets.Box(-1.0, 1.0)


class Shifted(Finite):
    """The same class on an interval whose centre is not 0."""

    def predict(self, hypothesis, context, decision_set):
        return decision_set.center + hypothesis @ context


def test_equals_a_plain_loop_written_from_the_pseudocode(x64):
    X, y = regression(rows=40)
    weights = np.linspace(0.5, 2, 40)
    lower, upper, gamma, delta, kappa, stages = 0.0, 2.0, 0.4, 0.05, 3.0, 25
    center = (lower + upper) / 2

    def extended_gradient(x):
        """(x − p)/δ, for the p that minimises (p − y)² + κ·dist(p, K) + (x − p)²/(2δ)."""
        below, inside, above = (
            (x + delta * (2 * y + k)) / (1 + 2 * delta) for k in (kappa, 0, -kappa)
        )
        return (x - np.clip(np.clip(inside, lower, upper), above, below)) / delta

    hypotheses = np.concatenate([X, -X], axis=1).T + center
    mix = np.full(40, np.average(y, weights=weights))
    gaps, history, left_the_set = [], [], False
    for i in range(1, stages + 1):
        costs = weights * extended_gradient(mix) / weights.sum()
        scaled = center + (hypotheses[np.argmin(hypotheses @ costs)] - center) / gamma
        gaps.append(costs @ (mix - scaled))
        mix = (1 - 2 / (i + 1)) * mix + 2 / (i + 1) * scaled
        history.append(np.clip(mix, lower, upper))
        left_the_set |= np.any(history[-1] != mix)
    assert left_the_set

    batch = jboost.BatchBooster(
        sets.Box(lower, upper), losses.Squared(), Shifted(), stages, gamma, "harmonic", subsample=1
    ).replace(delta=delta, kappa=kappa)
    state = batch.fit(KEY, X, y, weights)
    np.testing.assert_allclose(batch.staged_predict(state, X), history, atol=1e-9)
    np.testing.assert_allclose(state.gaps, gaps, atol=1e-7)
    mean_losses = np.average((np.array(history) - y) ** 2, axis=1, weights=weights)
    np.testing.assert_allclose(state.train_losses, mean_losses, atol=1e-9)


def hull_problem():
    rng = np.random.default_rng(1)
    X = rng.choice([-1.0, 1.0], (64, WIDTH))
    y = X @ [0.6, -0.5, 0.3, 0.0] + 0.2 * rng.normal(size=64)
    mixture = cp.Variable(WIDTH)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(X @ mixture - y) / 64), [cp.norm1(mixture) <= 1]
    )
    optimum = problem.solve()
    assert np.abs(mixture.value).sum() > 0.999  # the hull binds
    return X, y, optimum


@pytest.mark.parametrize("step_sizes", ["harmonic", "line_search"])
@pytest.mark.parametrize("gamma", [1.0, 0.25])
def test_converges_to_the_optimum_over_the_hull(gamma, step_sizes):
    X, y, optimum = hull_problem()
    batch = jboost.BatchBooster(
        UNIT, losses.Squared(), Finite(gamma), 2000, gamma, step_sizes, 1.0, 1.0, delta=1e-4
    )
    state = batch.fit(KEY, X, y)
    assert float(state.train_losses[-1]) == pytest.approx(optimum, abs=2e-3)
    # The gap certifies how far each stage is from the optimum.
    assert np.all(state.train_losses[:-1] - optimum <= state.gaps[1:] + 1e-3)
    assert state.gaps[-100:].min() < 0.01
    if gamma < 1:
        assert batch.replace(gamma=1.0).fit(KEY, X, y).train_losses[-1] > optimum + 0.1


def test_a_sampler_gives_each_stage_a_fresh_batch():
    def sampler(key, poison):
        contexts = jax.random.uniform(key, (3, WIDTH), minval=-1)
        contexts = jnp.concatenate([contexts, -contexts])  # h⁰ is then 0, which is in the hull
        return contexts, jnp.where(contexts[:, 0] > poison, jnp.nan, contexts @ truth)

    truth = jnp.array([0.5, -0.3, 0.0, 0.1])
    batch = jboost.BatchBooster(UNIT, losses.Squared(), Finite(), 1000, subsample=1)
    state = batch.fit_sampler(KEY, jax.tree_util.Partial(sampler, poison=2.0))
    # No one batch, of rank three, could fix four coefficients.
    np.testing.assert_allclose(batch.predict(state, np.eye(WIDTH)), truth, atol=0.01)
    with pytest.raises(ValueError, match=r"sampler gave \d+ bad rows"):
        batch.fit_sampler(KEY, jax.tree_util.Partial(sampler, poison=0.99))


@pytest.mark.slow
def test_the_gradient_in_the_targets_matches_finite_differences(x64):
    X, y = regression(rows=12)
    batch = jboost.BatchBooster(sets.Box(-3.0, 5.0), losses.Squared(), optimizers.Ridge(), 8)
    predict = jax.jit(jax.value_and_grad(lambda y: batch.predict(batch.fit(KEY, X, y), X[0] / 2)))
    steps = 1e-5 * np.eye(12)
    differences = [(predict(y + step)[0] - predict(y - step)[0]) / 2e-5 for step in steps]
    assert np.abs(differences).min() > 1e-3
    np.testing.assert_allclose(predict(y)[1], differences, rtol=1e-4)
    # Every target at the centre makes the first gradient 0.
    assert np.isfinite(predict(np.ones(12))[1]).all()


def test_sweeps_gamma_with_vmap_and_skips_bad_rows_when_traced():
    X, y, _ = hull_problem()
    batch = jboost.BatchBooster(UNIT, losses.Squared(), Finite(0.5), 200, subsample=1.0)
    batch = batch.replace(step_sizes="harmonic")

    @jax.jit
    def sweep(y, weights):
        fit = lambda gamma: batch.replace(gamma=gamma).fit(KEY, X, y, weights)  # noqa: E731
        return jax.vmap(fit)(jnp.array([1.0, 0.5]))

    dirty, weights = y.copy(), np.ones(64)
    dirty[:3], weights[3] = [np.nan, np.inf, jnp.finfo(jnp.result_type(float)).max], -1
    skipping, clean = sweep(dirty, weights), sweep(y, 1.0 * (np.arange(64) > 3))
    assert skipping.skipped.tolist() == [4, 4]
    np.testing.assert_array_equal(skipping.train_losses, clean.train_losses)
    assert clean.train_losses[1, -1] < clean.train_losses[0, -1] / 2
    nothing = sweep(np.full(64, np.nan), weights)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(nothing))
