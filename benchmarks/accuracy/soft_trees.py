"""`SoftTrees` at N = 100 on the regression streams, beside the best of River's and MOA's models."""

import jax

import jboost
from benchmarks._harness import data, report
from jboost import learners, losses, sets


def score(contexts, targets, seed: int) -> float:
    decision_set = sets.Box(targets.min(), targets.max())
    booster = jboost.OnlineBooster(decision_set, losses.Squared(), learners.SoftTrees(), 100)
    state = booster.init(jax.random.key(seed), contexts[0])
    return data.regression_score(jboost.run(booster, state, contexts, targets)[1].actions, targets)


def main() -> None:
    parser = report.arguments(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rows, ratios = [], []
    for name in data.REGRESSION:
        peers = data.peer_scores(options.data, "reg", name)
        best = min((peer for peer in peers if peer.startswith(("river", "capymoa"))), key=peers.get)
        ours = score(*data.load(options.data, name), options.seed)
        ratios.append(ours / peers[best])
        rows.append((name, f"{ours:.4f}", best, f"{peers[best]:.4f}", f"{ratios[-1]:.2f}"))
    rows.append(("Geometric mean", "", "", "", f"{data.geometric_mean(ratios):.3f}"))
    header = "Stream", "`SoftTrees`", "Best peer", "Its score", "Ratio"
    report.publish(options.out, "soft_trees", report.table(header, rows))


if __name__ == "__main__":
    main()
