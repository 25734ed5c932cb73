"""A price on a grid of 20: as candidates with the price as a feature, and as nameless arms."""

import numpy as np

import jboost
from benchmarks._harness import report
from benchmarks.accuracy.bandits import player
from benchmarks.accuracy.candidates import regret

ROUNDS, FEATURES = 5000, 4
PRICES = np.linspace(0.05, 1, 20)
DEMANDS = {
    "A linear function of two features": lambda x: 0.55 + 0.15 * x[:, 0] - 0.1 * x[:, 1],
    "One of two levels, set by an interaction": lambda x: 0.4 + 0.4 * (x[:, 0] * x[:, 1] > 0),
}


def regrets(valuation, seed: int) -> list[float]:
    """A customer buys if the price is below their valuation plus logistic noise of scale 0.08."""
    rng = np.random.default_rng(seed)
    contexts = rng.normal(size=(ROUNDS, FEATURES))
    chances = 1 / (1 + np.exp((PRICES[None] - valuation(contexts)[:, None]) / 0.08))
    means, costs = 1 - PRICES * chances, 1 - PRICES * (rng.random((ROUNDS, 1)) < chances)
    rows = np.empty((ROUNDS, len(PRICES), FEATURES + 1))
    rows[..., :FEATURES], rows[..., FEATURES] = contexts[:, None], PRICES
    return [
        regret(means, player(jboost.CandidateBandit(), rows, costs, seed)().arms),
        regret(means, player(jboost.ContextualBandit(len(PRICES)), contexts, costs, seed)().arms),
    ]


def main() -> None:
    parser = report.arguments(__doc__, data=False)
    parser.add_argument("--seeds", type=int, default=3, help="runs to average over")
    options = parser.parse_args()
    table = []
    for name, valuation in DEMANDS.items():
        ours, fixed = np.mean([regrets(valuation, seed) for seed in range(options.seeds)], axis=0)
        table.append([name, f"{ours:.4f}", f"{fixed:.4f}", f"{ours / fixed:.2f}"])
    header = "What a customer would pay", "`CandidateBandit`", "`ContextualBandit(20)`", "Ratio"
    report.publish(options.out, "pricing", report.table(header, table), f"Seeds: {options.seeds}.")


if __name__ == "__main__":
    main()
