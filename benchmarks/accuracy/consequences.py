"""Losses with memory, and sets that change each round: control, fees, portfolios and limits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import jboost
from benchmarks._harness import data, report
from benchmarks.accuracy import portfolios
from jboost import learners, losses, sets

ROUNDS, SCORED_FROM = 6000, 3000
FIRST_SEED = 100  # the defaults were chosen on seeds below this

A, B, PUSH_COST, MEMORY = np.array([[0.9, 0.3], [0.0, 0.8]]), np.array([0.0, 1.0]), 0.1, 8
_VALUE = scipy.linalg.solve_discrete_are(A, B[:, None], np.eye(2), [[PUSH_COST]])
GAIN = B @ _VALUE @ A / (PUSH_COST + B @ _VALUE @ B)  # LQR plays −GAIN·x
DISTURBANCES = {
    "Independent": lambda w, z: 0.3 * z,
    "Correlated": lambda w, z: 0.9 * w + 0.131 * z,
    "Nonlinear": lambda w, z: 0.4 * np.cos(6 * w[::-1]) - 0.1 + 0.08 * z,
}
FEES = 0.3, 0.6


def played(booster, seed: int, contexts, targets, **limits) -> jboost.Trace:
    state = booster.init(jax.random.key(seed), contexts[0])
    return jax.device_get(jboost.run(booster, state, contexts, targets, **limits)[1])


def replayed_cost(pushes: jax.Array, disturbances: jax.Array) -> jax.Array:
    """This round's cost, had the plant been at rest when the oldest push was made."""
    x = jnp.zeros(2)
    for push, disturbance in zip(pushes[:-1], disturbances, strict=True):
        x = A @ x + B * (push - GAIN @ x) + disturbance
    return x @ x + PUSH_COST * (pushes[-1] - GAIN @ x) ** 2


def control_cost(pushes: np.ndarray, disturbances: np.ndarray) -> float:
    """The plant's real mean cost in the rounds that are scored."""
    x, costs = np.zeros(2), []
    for push, disturbance in zip(pushes, disturbances, strict=True):
        u = push - GAIN @ x
        costs.append(x @ x + PUSH_COST * u**2)
        x = A @ x + B * u + disturbance
    return np.mean(costs[SCORED_FROM:])


def control(name: str, seed: int, rounds: int = ROUNDS, **settings) -> tuple[float, float]:
    """LQR's cost, and the booster's."""
    w = [np.zeros(2)] * (MEMORY - 1)
    for z in np.random.default_rng(seed).normal(size=(rounds, 2)):
        w.append(DISTURBANCES[name](w[-1], z))
    before = np.stack([w[j : j + rounds] for j in range(MEMORY - 1)], axis=1)
    booster = jboost.MemoryBooster(sets.Box(-2.0, 2.0), replayed_cost, memory=MEMORY, **settings)
    pushes = played(booster, seed, before[:, -2:].reshape(rounds, -1), before).actions
    return tuple(control_cost(each, w[MEMORY - 1 :]) for each in (0 * pushes, pushes))


def cost_and_fee(actions: jax.Array, target: dict) -> jax.Array:
    return target["costs"] @ actions[1] + target["fee"] * jnp.abs(actions[1] - actions[0]).sum()


def switching(fee: float, seed: int, rounds: int = ROUNDS, **settings) -> tuple[float, float]:
    """The mean loss of ignoring the fee with the true means, and the booster's."""
    rng, rows = np.random.default_rng(seed), []
    z, mean = rng.normal(size=3), np.zeros(3)
    for noise in rng.normal(size=(rounds, 3)):
        z = 0.9 * z + 0.436 * noise
        mean = 0.7 * mean + 0.3 * z
        rows.append(np.r_[z, mean])
    contexts = np.array(rows)
    costs = 0.3 * contexts[:, :3] + 0.3 * rng.normal(size=(rounds, 3))
    best = contexts[:, :3].argmin(axis=1)
    greedy = costs[np.arange(rounds), best] + 2 * fee * (best != np.roll(best, 1))
    booster = jboost.MemoryBooster(sets.Simplex(3), cost_and_fee, memory=2, **settings)
    trace = played(booster, seed, contexts, {"costs": costs, "fee": np.full(rounds, fee)})
    return greedy[rounds // 2 :].mean(), trace.losses[rounds // 2 :].mean()


def trading_loss(shares: jax.Array, target: dict) -> jax.Array:
    """Yesterday's shares drift with yesterday's prices, and the rest of the change is traded."""
    drifted = shares[0] * (1 + target["yesterday"] - target["yesterday"].mean())
    traded = jnp.abs(shares[1] - drifted).sum()
    return losses.NegativeLogWealth()(shares[1], target["today"]) + target["cost"] * traded


def wealths(relatives: np.ndarray, cost: float, seed: int) -> tuple[float, float, float]:
    """After the cost: uniform rebalancing, a booster that ignores it, and one that is told it."""
    contexts, simplex = portfolios.past_returns(relatives), sets.Simplex(relatives.shape[1])
    yesterday = np.vstack([np.ones_like(relatives[0]), relatives[:-1]])
    targets = {"today": relatives, "yesterday": yesterday, "cost": np.full(len(relatives), cost)}
    blind = jboost.OnlineBooster(simplex, losses.NegativeLogWealth())
    told = jboost.MemoryBooster(simplex, trading_loss, memory=2)
    strategies = (
        portfolios.uniform(relatives),
        played(blind, seed, contexts, relatives).actions,
        played(told, seed, contexts, targets).actions,
    )
    return tuple(np.exp(portfolios.log_wealth(each, relatives, cost)[-1]) for each in strategies)


def offered(seed: int, rounds: int = ROUNDS, chances=0.6, **settings) -> float:
    """The late regret with five assets, of which the costs of those on offer are seen."""
    rng = np.random.default_rng(seed)
    contexts, masks = rng.normal(size=(rounds, 5)), rng.random((rounds, 5)) < chances
    masks[~masks.any(axis=1)] = True
    means = 0.3 * contexts + np.linspace(0, 0.4, 5)
    costs = np.where(masks, means + 0.3 * rng.normal(size=means.shape), np.nan)
    booster = jboost.OnlineBooster(sets.Simplex(5), losses.Linear(), **settings)
    actions = played(booster, seed, contexts, costs, masks=masks).actions
    regrets = np.sum(actions * means, axis=1) - means.min(axis=1, where=masks, initial=np.inf)
    return regrets[rounds // 2 :].mean()


def budgeted(seed: int, rounds: int = ROUNDS, **settings) -> float:
    """The late pinball loss under a random daily budget, over that of the best possible orders."""
    rng, loss = np.random.default_rng(seed), losses.Pinball(0.8)
    contexts, budgets = rng.normal(size=(rounds, 2)), rng.uniform(2, 10, rounds)
    means = 5 + 1.5 * np.sin(contexts[:, 0]) + 0.5 * contexts[:, 1]
    demands = means + rng.normal(size=rounds)
    booster = jboost.OnlineBooster(sets.Box(0.0, 10.0), loss, **settings)
    within = jax.vmap(lambda budget: sets.Box(0.0, budget))(budgets)
    found = played(booster, seed, contexts, demands, within=within).losses
    best = jax.vmap(loss)(np.clip(means + scipy.stats.norm.ppf(0.8), 0, budgets), demands)
    return found[rounds // 2 :].mean() / float(best[rounds // 2 :].mean())


def main() -> None:
    parser = report.arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    seeds, rows = range(FIRST_SEED, FIRST_SEED + options.seeds), []

    def add(problem: str, baseline: str, measure, worst=np.argmax) -> None:
        plain, ours = np.array([measure(seed) for seed in seeds]).T
        at = worst(ours / np.abs(plain))
        figures = plain.mean(), ours.mean(), plain[at], ours[at]
        rows.append((problem, baseline, *(f"{figure:.4g}" for figure in figures)))
        print(rows[-1], flush=True)

    for name in DISTURBANCES:
        add(f"Control, {name.lower()}", "LQR", functools.partial(control, name))
        ridge = functools.partial(control, name, learner=learners.Ridge())
        add(f"Control, {name.lower()}, with Ridge", "LQR", ridge)
    for fee in FEES:
        add(f"Switching fee {fee}", "True means, fee ignored", functools.partial(switching, fee))
    for market in portfolios.MARKETS:
        relatives = data.read(options.data, market)[1]
        for cost in portfolios.TRADING_COSTS:
            found = {seed: np.array(wealths(relatives, cost, seed)) for seed in seeds}
            for column, baseline in enumerate(("Uniform rebalancing", "Booster, cost ignored")):
                pairs = {seed: each[[column, 2]] for seed, each in found.items()}
                add(f"Wealth on {market} at {cost:.1%}", baseline, pairs.get, np.argmin)
    add("Regret with 60% on offer", "The aim", lambda seed: (0.002, offered(seed)))
    add("Pinball loss under a budget", "Best possible", lambda seed: (1, budgeted(seed)))
    header = "Problem", "Baseline", "Its figure", "jboost", "Worst seed: baseline", "Worst: jboost"
    report.publish(
        options.out,
        "consequences",
        report.table(header, rows),
        f"Means over {options.seeds} seeds, with every setting at its default. Costs, losses and "
        f"regrets are a round's, from round {SCORED_FROM:,} to {ROUNDS:,}. Wealth starts at 1.",
    )


if __name__ == "__main__":
    main()
