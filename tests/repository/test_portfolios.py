"""The baselines of the portfolio benchmark, on a market whose answers are known."""

import numpy as np
import pytest

from benchmarks.accuracy import portfolios

# Cash, and a stock that doubles and halves. Half in each grows by 9/8 every two days.
MARKET = np.array([[1.0, 2.0], [1.0, 0.5]] * 10)


@pytest.mark.parametrize("strategy", [portfolios.uniform, portfolios.best_constant])
def test_rebalancing_earns_what_it_should(strategy):
    path = portfolios.log_wealth(strategy(MARKET), MARKET)
    assert path[-1] == pytest.approx(10 * np.log(9 / 8), abs=1e-4)


def test_a_strategy_sees_earlier_days_only():
    changed = np.vstack([MARKET[:5], MARKET[5:, ::-1]])
    for function in (portfolios.past_returns, portfolios.exponentiated_gradient):
        np.testing.assert_array_equal(function(changed)[:6], function(MARKET)[:6])
        assert np.all(function(changed)[6] != function(MARKET)[6])


def test_a_trading_cost_is_charged_on_what_is_sold_and_on_what_is_bought():
    # Each day the halves drift to thirds, so a sixth of the wealth is moved back.
    gross, net = (portfolios.log_wealth(portfolios.uniform(MARKET), MARKET, c) for c in (0, 0.03))
    assert net[-1] - gross[-1] == pytest.approx(19 * np.log(1 - 0.01))
