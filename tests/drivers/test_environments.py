"""Closed loops: environments in `simulate`, and `check_environment`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import sets, testing
from tests.drivers import cases as drivers
from tests.drivers.cases import ROWS, assert_close, assert_same

BOOSTER, BASELINE = drivers.booster(), drivers.RunningMean()


class Tank(jboost.Environment):
    leak: float = 0.3
    noise: float = 0.0

    def init(self, key):
        return 0, [0.0, 1.0]  # Python numbers, as users write them

    def step(self, level, key, action):
        left = (1 - self.leak) * level + self.noise * jax.random.normal(key)
        level = left + action
        return level, 1 - left, jnp.array([level, 1.0]), {"level": level, "flows": [left, action]}


class Altered(Tank):
    """A tank whose `step` returns something else."""

    alter: Callable = jboost.static(default=None)

    def step(self, level, key, action):
        return self.alter(*super().step(level, key, action)[:3])


def plain_loop(algorithm, tank, batch_size=1, delay=0):
    key = jax.random.key(0)
    level, context = tank.init(key)
    state, rows, levels = drivers.start(algorithm), [], []
    for t in range(ROWS):
        action = float(algorithm.predict(state, context))
        left = (1 - tank.leak) * level
        rows.append((context, 1 - left))
        level = left + action
        context = [level, 1.0]
        levels.append(level)
        if (t + 1) % batch_size == 0:
            for row in rows[max(t + 1 - batch_size - delay, 0) : max(t + 1 - delay, 0)]:
                state, _ = algorithm.update(state, *row)
    return np.array(levels)


def test_an_environment_equals_a_plain_loop_for_each_value_of_its_numbers():
    result = jboost.simulate(
        BOOSTER, Tank(), num_rounds=ROWS, settings={"environment.leak": [0.3, 0.6]}, num_points=5
    )
    for leak in 0.3, 0.6:
        levels, run = plain_loop(BOOSTER, Tank(leak)), {"environment.leak": leak}
        run |= {"seed": 0, "stream": 0}
        assert_close(result.reports["level"].select(run).values, levels)
        assert_close(result.reports["flows"].select(run).values.sum(axis=1), levels)
        assert_close(result.mean_reports["level"].select(run).values, levels.mean())
        totals = result.cumulative_reports["level"].select(run).values
        assert_close(totals, levels.cumsum()[[9, 19, 29, 39, -1]])
    assert result.mean_reports["flows"].shape == (1, 2, 1, 2)


def test_mini_batches_and_a_delay_in_a_closed_loop():
    result = jboost.simulate(BASELINE, Tank(), num_rounds=ROWS, batch_size=4, delay=3)
    assert_close(result.reports["level"].values[0, 0], plain_loop(BASELINE, Tank(), 4, 3))


def test_environments_and_functions_share_a_grid_and_seeds_fix_the_draws():
    streams = {
        "a": Tank(0.3, 0.1),
        "function": lambda key, t: ([0.0, 0.0], 1.0),
        "b": Tank(0.3, 0.1),
    }
    result = jboost.simulate(BASELINE, streams, num_rounds=ROWS, seeds=2, keep_trace=False)
    levels = result.mean_reports["level"].values
    assert_same(levels[:, 0], levels[:, 2])
    assert levels[0, 0] != levels[1, 0] and np.isnan(levels[:, 1]).all()
    assert_close(result.mean_loss.values[:, 1], np.mean(1 / np.arange(1, ROWS + 1) ** 2))


@pytest.mark.slow
def test_the_gradient_in_an_environment_s_numbers_matches_finite_differences(x64):
    def cost(leak):
        result = jboost.simulate(BOOSTER, Tank(leak, 0.1), num_rounds=12, delay=1, num_points=3)
        return result.mean_loss.values.sum() + result.mean_reports["level"].values.sum()

    both = drivers.quick_jit(jax.value_and_grad(cost))
    difference = (both(0.3 + 1e-6)[0] - both(0.3 - 1e-6)[0]) / 2e-6
    assert abs(difference) > 0.1
    assert float(both(0.3)[1]) == pytest.approx(float(difference), rel=1e-5)


class Tiring(jboost.Environment):
    """An arm costs 1 if it was played last, and arm 0 is forbidden after arm 1."""

    reveals_all: bool = jboost.static()

    def init(self, key):
        return jnp.zeros(3), jnp.zeros(2)

    def step(self, last, key, action):
        return action, last if self.reveals_all else last @ action, jnp.zeros(2)

    def allowed_arms(self, last):
        return jnp.array([last[1] == 0, True, True])


@pytest.mark.parametrize("reveals_all", [True, False])
def test_a_bandit_s_environment_gives_every_cost_or_the_played_one(reveals_all):
    trace = jboost.simulate(drivers.Softmax(), Tiring(reveals_all), num_rounds=ROWS).trace
    arms, costs = trace.arms.values[0, 0], trace.losses.values[0, 0]
    assert_same(costs[1:], arms[1:] == arms[:-1])
    assert_same(trace.probabilities.values[0, 0, 1:, 0] == 0, arms[:-1] == 1)
    assert costs.any() and (arms == 1).any()


def test_a_target_that_is_not_finite_is_skipped_and_counted():
    gaps = Altered(alter=lambda level, target, x: (level, jnp.where(level > 1, jnp.nan, target), x))
    with pytest.warns(RuntimeWarning, match="rows with bad targets were skipped"):
        result = jboost.simulate(BASELINE, gaps, num_rounds=ROWS, keep_states=True)
    assert 0 < float(result.num_skipped) == ROWS - result.state()[1]
    assert np.isfinite(float(result.mean_loss))


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda s, y, x: (s, y), r"Altered\.step must return \(state, this round's target, next"),
        (lambda s, y, x: (s, y, x, 1.0), "may add a dict of numbers"),
        (
            lambda s, y, x: (jnp.append(s, 0), y, x),
            r"step must return a state .* \(\) .* to \(2,\)",
        ),
        (lambda s, y, x: ({"level": s}, y, x), "step must return a state with the structure"),
        (lambda s, y, x: (s, y, x[:1]), r"next context that Altered\.step returns must have shape"),
        (lambda s, y, x: (s, None, x), r"the target that Altered\.step returns must be numeric"),
        (lambda s, y, x: (s, x, x), r"the target that Altered\.step returns.*shape"),
    ],
)
def test_a_wrong_step_is_named(alter, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jboost.simulate(BOOSTER, Altered(alter=alter), num_rounds=3)


def test_other_mistakes_are_named():
    class NoContext(Tank):
        def init(self, key):
            return jnp.zeros(2)

    with pytest.raises(TypeError, match=r"NoContext\.init must return \(state, first context\)"):
        jboost.simulate(BASELINE, NoContext(), num_rounds=3)
    with pytest.raises(TypeError, match="num_rounds is needed"):
        jboost.simulate(BASELINE, Tank())
    with pytest.raises(ValueError, match=r"write 'environment\.leak'"):
        jboost.simulate(BASELINE, Tank(), num_rounds=3, settings={"leak": [0.1]})
    with pytest.raises(ValueError, match="comparators need the cost of every arm"):
        jboost.simulate(drivers.Softmax(), Tiring(False), num_rounds=3, comparators=1)


DRAWS = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda s, y, x: (s, y), r"step must return \(state"),
        (lambda s, y, x: (s * 1e30, y, x), "state that is not finite"),
        (lambda s, y, x: (s, y * jnp.nan, x), "never gives a finite target"),
        (lambda s, y, x: (s, y + DRAWS.normal(), x), "must draw from their key"),
        (lambda s, y, x: (s if s > 0 else -s, y, x), "fails under jit and vmap"),
    ],
)
def test_check_environment_finds_each_fault(alter, message):
    with pytest.raises(testing.CheckError, match=message):
        testing.check_environment(Altered(alter=alter), sets.Box(0.0, 1.0))
