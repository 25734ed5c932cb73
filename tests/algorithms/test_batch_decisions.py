"""`BatchBooster` under linear, nearly linear and steep losses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import losses, optimizers, sets
from tests.algorithms.batch_data import KEY, ROWS, regression

X, NEW_X = regression()[0], regression(seed=1)[0]
COSTS = X[:, :3] + 0.2 * np.random.default_rng(0).normal(size=(ROWS, 3))


class PickOne(sets.ConvexSet):
    """The simplex, given by its corners alone."""

    center = property(lambda self: jnp.full(3, 1 / 3))
    diameter = property(lambda self: 2**0.5)

    def minimize_linear(self, gradient):
        return jax.nn.one_hot(jnp.argmin(gradient), 3)


def booster(decision_set, loss, **settings):
    settings = {"num_stages": 30, "learning_rate": 0.3} | settings
    return jboost.BatchBooster(decision_set, loss, optimizers.Trees(depth=2), **settings)


def regret(actions):
    costs = NEW_X[:, :3]
    return np.mean(np.sum(np.asarray(actions) * costs, axis=1) - costs.min(axis=1))


@pytest.mark.parametrize(
    ("decision_set", "loss"),
    [(PickOne(), losses.Linear()), (sets.Simplex(3), losses.Custom(jnp.vdot))],
)
@pytest.mark.slow
def test_decides_well_whatever_is_added_to_all_costs(decision_set, loss):
    batch = booster(decision_set, loss)
    state = batch.fit(KEY, X, COSTS)
    actions = batch.predict(state, NEW_X)
    assert regret(actions) < 0.03  # a constant action has 0.5
    np.testing.assert_allclose(actions.sum(axis=1), 1, atol=1e-5)
    mean_cost = np.sum(batch.predict(state, X) * COSTS) / ROWS
    np.testing.assert_allclose(state.train_losses[-1], mean_cost, rtol=1e-4)
    best_constant = np.eye(3)[COSTS.mean(axis=0).argmin()]
    np.testing.assert_allclose(batch.predict(state, X, num_stages=0)[0], best_constant, atol=1e-3)

    shifted = batch.predict(batch.fit(KEY, X, 8 * COSTS + 50 * X[:, 3:]), NEW_X)
    np.testing.assert_allclose(shifted, actions, atol=0.02)


@pytest.mark.slow
def test_a_portfolio_stops_short_of_a_corner_where_that_grows_faster():
    # Where the first feature is positive the stock gains 10% or loses 9.5%, and Kelly's share is
    # 0.26. Elsewhere it only loses.
    contexts = np.repeat([[1.0], [-1.0]], ROWS // 2, axis=0)
    stock = np.where(contexts[:, 0] > 0, np.tile([1.1, 0.905], ROWS // 2), 0.99)
    batch = booster(sets.Simplex(2), losses.NegativeLogWealth(), subsample=1)
    state = batch.fit(KEY, contexts, np.column_stack([stock, np.ones(ROWS)]))
    assert state.gauge.is_nearly_linear
    np.testing.assert_allclose(batch.predict(state, contexts[[0, -1]])[:, 0], [0.263, 0], atol=0.02)


@pytest.mark.slow
def test_a_steep_loss_is_stable_in_a_loose_set():
    counts = np.random.default_rng(0).poisson(np.exp(3 + 3 * X[:, 0]))
    batch = booster(sets.Box(-10.0, 10.0), losses.Custom(lambda a, t: jnp.exp(a) - t * a))
    logs = batch.predict(batch.fit(KEY, X, counts), NEW_X)
    assert np.median(np.abs(logs - 3 - 3 * NEW_X[:, 0])) < 0.2
    assert logs.max() < 6.5


CALLS = []


class SlowPickOne(PickOne):
    minimizer_is_costly = True

    def minimize_linear(self, gradient):
        jax.debug.callback(CALLS.append, gradient)
        return super().minimize_linear(gradient)


@pytest.mark.slow
def test_a_slow_set_is_not_called_for_every_stage_and_its_last_loss_is_exact():
    batch = booster(SlowPickOne(), losses.Linear())
    state = jax.block_until_ready(batch.fit(KEY, X, COSTS))
    jax.effects_barrier()
    assert ROWS <= len(CALLS) < ROWS + 150
    mean_cost = np.sum(batch.predict(state, X) * COSTS) / ROWS
    np.testing.assert_allclose(state.train_losses[-2:], mean_cost, rtol=0.01)
