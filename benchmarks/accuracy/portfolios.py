"""Online portfolios with past returns as contexts, before and after a trading cost."""

import cvxpy as cp
import jax
import numpy as np
from matplotlib.figure import Figure

import jboost
from benchmarks._harness import data, report
from jboost import learners, losses, sets

MARKETS = ("nyse_o", "djia")
NUM_LEARNERS = 200
TRADING_COSTS = 0.001, 0.005  # of each amount bought, and of each amount sold
EXPONENTIATED_STEP = 0.05  # the usual choice for this method


def past_returns(relatives: np.ndarray) -> np.ndarray:
    """Each stock's log return on the day before, which the first day lacks."""
    return np.vstack([np.full(relatives.shape[1], np.nan), np.log(relatives[:-1])])


def uniform(relatives: np.ndarray) -> np.ndarray:
    return np.full(relatives.shape, 1 / relatives.shape[1])


def exponentiated_gradient(relatives: np.ndarray) -> np.ndarray:
    portfolios = uniform(relatives)
    for day, today in enumerate(relatives[:-1]):
        grown = portfolios[day] * np.exp(EXPONENTIATED_STEP * today / (today @ portfolios[day]))
        portfolios[day + 1] = grown / grown.sum()
    return portfolios


def best_constant(relatives: np.ndarray) -> np.ndarray:
    shares = cp.Variable(relatives.shape[1], nonneg=True)
    growth = cp.Maximize(cp.sum(cp.log(relatives @ shares)))
    cp.Problem(growth, [cp.sum(shares) == 1]).solve("CLARABEL")
    return np.broadcast_to(shares.value, relatives.shape)


def boosted(relatives: np.ndarray, **settings) -> np.ndarray:
    simplex, contexts = sets.Simplex(relatives.shape[1]), past_returns(relatives)
    booster = jboost.OnlineBooster(
        simplex, losses.NegativeLogWealth(), num_learners=NUM_LEARNERS, **settings
    )
    state = booster.init(jax.random.key(0), contexts[0])
    return np.asarray(jboost.run(booster, state, contexts, relatives)[1].actions)


STRATEGIES = {
    "Uniform rebalancing": uniform,
    "Exponentiated gradient": exponentiated_gradient,
    "Best constant portfolio, in hindsight": best_constant,
    "jboost, default learner": boosted,
    "jboost, Ridge": lambda relatives: boosted(relatives, learner=learners.Ridge()),
}


def log_wealth(portfolios: np.ndarray, relatives: np.ndarray, cost: float = 0.0) -> np.ndarray:
    """After each day, from a wealth of 1. Buying and selling each lose the share `cost`."""
    portfolios = portfolios / portfolios.sum(axis=1, keepdims=True, dtype=float)
    kept = 1 - 2 * cost * np.append(0, moved(portfolios, relatives))
    return np.cumsum(np.log(kept * np.sum(portfolios * relatives, axis=1)))


def moved(portfolios: np.ndarray, relatives: np.ndarray) -> np.ndarray:
    """The share of the wealth that is moved each morning but the first."""
    drifted = (portfolios * relatives)[:-1]
    drifted /= drifted.sum(axis=1, keepdims=True)
    return np.abs(portfolios[1:] - drifted).sum(axis=1) / 2


def main() -> None:
    options = report.arguments(__doc__).parse_args()
    figure, rows = Figure(figsize=(9, 4.2), layout="constrained"), []
    figure.suptitle("Log wealth of online portfolios, before trading costs")
    for axes, market in zip(figure.subplots(1, len(MARKETS)), MARKETS, strict=True):
        relatives = data.read(options.data, market)[1]
        for name, strategy in STRATEGIES.items():
            portfolios = strategy(relatives)
            path, *net = (log_wealth(portfolios, relatives, cost) for cost in (0, *TRADING_COSTS))
            wealths = (f"{np.exp(each[-1]):.4g}" for each in (path, *net))
            rows.append((market, name, *wealths, f"{moved(portfolios, relatives).mean():.1%}"))
            axes.plot(path, "--" if strategy is exponentiated_gradient else "-", lw=1, label=name)
        axes.set(title=market, xlabel="trading day", ylabel="log wealth")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    after = (f"After a cost of {cost:.1%}" for cost in TRADING_COSTS)
    report.publish(
        options.out,
        "portfolios",
        report.table(("Market", "Strategy", "Wealth", *after, "Daily turnover"), rows),
        f"Wealth starts at 1, and N = {NUM_LEARNERS}. The cost is charged on every amount bought "
        "and on every amount sold. No strategy is told of it.",
    )
    report.publish_figure(options.out, "portfolios", figure)


if __name__ == "__main__":
    main()
