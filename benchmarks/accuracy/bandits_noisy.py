"""Regret per round under noisy and changing costs, beside Vowpal Wabbit's."""

import itertools
import tempfile
from pathlib import Path

import numpy as np

import jboost
from benchmarks._harness import report, vowpal_bandit
from benchmarks.accuracy.bandits import player

ROUNDS, ARMS, FEATURES = 10_000, 10, 16
PEER_RULES = (
    "--epsilon 0",
    "--epsilon 0.05",
    "--squarecb --gamma_scale 10",
    "--squarecb --gamma_scale 1000",
    "--regcbopt --mellowness 0.001",
)
PEER_RATES = 0.05, 0.5, 2


def mean_costs(contexts: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """For each problem, the chance that each arm costs 1 in each round, and not 0."""
    scores = contexts[:, :3] @ rng.normal(size=(3, ARMS)) / 3**0.5
    arms, late = np.arange(ARMS), np.arange(ROUNDS)[:, None] >= ROUNDS // 2
    quadrants = 2 * (contexts[:, :1] > 0) + (contexts[:, 1:2] * contexts[:, 2:3] > 0)
    return {
        "One arm better by 0.1, in any context": np.tile(0.5 + 0.1 * (arms != 3), (ROUNDS, 1)),
        "Small gaps that depend on the context": 0.5 + 0.1 * np.tanh(scores),
        "Clicks on about 5% of offers": 1 / (1 + np.exp(0.7 * scores - 3.2)),
        "The best arm set by an interaction": np.where(arms == quadrants, 0.2, 0.7),
        "A poor arm becomes the best": np.where(late & (arms == 5), 0.1, 0.4 + 0.3 * (arms != 0)),
        "All effects reverse": 0.5 + 0.4 * np.tanh(np.where(late, -scores, scores)),
    }


def peer_arms(contexts: np.ndarray, costs: np.ndarray) -> list[np.ndarray]:
    """What Vowpal Wabbit plays under each of its settings."""
    labels = [" ".join(f"{arm + 1}:{cost:g}" for arm, cost in enumerate(row)) for row in costs]
    with tempfile.TemporaryDirectory() as folder:
        vowpal_bandit.write_rows(rows := Path(folder) / "rows", contexts, labels)
        return [
            vowpal_bandit.arms(rows, ARMS, f"--cbify_cs {rule} -l {rate}")
            for rule, rate in itertools.product(PEER_RULES, PEER_RATES)
        ]


def main() -> None:
    options = report.arguments(__doc__, data=False).parse_args()
    rng = np.random.default_rng(0)
    contexts = rng.normal(size=(ROUNDS, FEATURES))
    bandits = jboost.ContextualBandit(ARMS), jboost.ContextualBandit(ARMS, baseline=False)
    table = []
    for name, means in mean_costs(contexts, rng).items():
        costs = (rng.random(means.shape) < means).astype(float)
        gaps = means - means.min(axis=1, keepdims=True)
        ours = [player(bandit, contexts, costs, 0)().arms for bandit in bandits]
        regrets = [
            gaps[np.arange(ROUNDS), arms].mean() for arms in ours + peer_arms(contexts, costs)
        ]
        figures = *regrets[:2], min(regrets[2:]), np.median(regrets[2:]), gaps.mean()
        table.append([name, *(f"{figure:.3f}" for figure in figures)])
    header = "Problem", "Default", "`baseline=False`", "VW, best", "VW, median", "Random"
    report.publish(options.out, "bandits_noisy", report.table(header, table))


if __name__ == "__main__":
    main()
