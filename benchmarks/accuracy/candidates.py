"""`CandidateBandit`'s regret and speed on coba's problems, beside Vowpal Wabbit and LinUCB."""

import argparse
import functools

import jax
import numpy as np

import jboost
from benchmarks._harness import candidate_peers as peers
from benchmarks._harness import data, report
from benchmarks.accuracy.bandits import player

KINDS, ROUNDS, CANDIDATES, NOISE = ("linear", "neighbors", "kernel", "mlp"), 5000, 20, 0.1
OPTIMISMS = 0.1, 0.3, 1.0
# The two settings, of twelve, that were best on a problem in the recorded search.
VOWPAL_FLAGS = (
    "--squarecb --gamma_scale 1000 -q xa -l 0.5",
    "--squarecb --gamma_scale 1000 -q xa -q aa --cubic xxa -l 0.5",
)
TIMED_ROUNDS = 500


def problem(kind: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, each candidate's mean cost, and the cost that would be seen."""
    import coba

    make = getattr(coba.Environments, f"from_{kind}_synthetic")
    rows, rewards = [], []
    for one in make(ROUNDS, n_actions=CANDIDATES, seed=seed)[0].read():
        rows.append([[*one["context"], *action] for action in one["actions"]])
        rewards.append([one["rewards"](action) for action in one["actions"]])
    means = (np.max(rewards) - rewards) / np.ptp(rewards)
    noise = NOISE * np.random.default_rng(0).normal(size=means.shape)
    return np.array(rows), means, np.clip(means + noise, 0, 1)


def regret(means: np.ndarray, arms: np.ndarray) -> float:
    return float(np.mean(means[np.arange(len(means)), np.asarray(arms)] - means.min(axis=1)))


def regrets(options: argparse.Namespace, kind: str, seed: int) -> list[float]:
    """Ours, Vowpal Wabbit's and LinUCB's. A peer's is the recorded one, or else measured here."""
    rows, means, costs = problem(kind, seed)
    ours = regret(means, player(jboost.CandidateBandit(), rows, costs, 0)().arms)
    if recorded := options.data and data.peer_scores(options.data, "candidates", f"{kind}{seed}"):
        linucb = recorded.pop("linucb")
        return [ours, min(recorded.values()), linucb]
    text = peers.as_text(rows)
    return [
        ours,
        min(regret(means, peers.vowpal_wabbit(text, costs, flags)) for flags in VOWPAL_FLAGS),
        min(regret(means, peers.linucb(rows, costs, optimism)) for optimism in OPTIMISMS),
    ]


def report_regrets(options: argparse.Namespace) -> None:
    table, ratios = [], []
    for seed in options.seeds:
        for kind in KINDS:
            ours, vowpal, linucb = found = regrets(options, kind, seed)
            ratios.append([ours / vowpal, ours / min(vowpal, linucb)])
            figures = [f"{value:.4f}" for value in found] + [f"{r:.2f}" for r in ratios[-1]]
            table.append([f"{kind}, seed {seed}", *figures])
    means = (f"{data.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True))
    table.append(["Geometric mean", "", "", "", *means])
    header = "Problem", "`CandidateBandit`", "Vowpal Wabbit", "LinUCB", "Over VW", "Over the better"
    report.publish(options.out, "candidates", report.table(header, table))


def from_python(bandit: jboost.CandidateBandit, rows: np.ndarray, costs: np.ndarray) -> object:
    state = bandit.init(jax.random.key(0), rows[0])
    keys = jax.random.split(jax.random.key(1), len(rows))
    for key, one, paid in zip(keys, rows, costs, strict=True):
        decision = bandit.act(state, key, one)
        state, _ = bandit.update(state, one, decision, paid[int(decision.arm)])
    return state


def report_speed(options: argparse.Namespace) -> None:
    rng, bandit, speeds = np.random.default_rng(0), jboost.CandidateBandit(), {}
    for count in 20, 100, 1000:
        rounds = min(TIMED_ROUNDS, 100 * TIMED_ROUNDS // count)
        rows, costs = rng.normal(size=(rounds, count, 10)), rng.random((rounds, count))
        rows[..., : peers.CONTEXT_FEATURES] = rows[:, :1, : peers.CONTEXT_FEATURES]
        text = peers.as_text(rows)
        calls = {
            "`CandidateBandit`, in `run`": player(bandit, rows, costs, 0),
            "`CandidateBandit`, from Python": functools.partial(from_python, bandit, rows, costs),
            "Vowpal Wabbit, from Python": functools.partial(
                peers.vowpal_wabbit, text, costs, VOWPAL_FLAGS[1]
            ),
        }
        for name, seconds in report.turn_about(calls, repeats=2).items():
            speeds.setdefault(name, []).append(rounds / seconds)
    table = [
        [name, *(f"{speed:,.0f}" for speed in row), f"{row[1] / row[2]:.1f}"]
        for name, row in speeds.items()
    ]
    header = "Rounds a second", "20 candidates", "100", "1,000", "Time at 1,000 over 100"
    report.publish(options.out, "candidates_speed", report.table(header, table), report.machine())


def main() -> None:
    parser = report.arguments(__doc__, data=False)
    parser.add_argument("--data", type=data.folder, help="a folder with the peers' recorded scores")
    parser.add_argument("--seeds", type=int, nargs="*", default=[1], help="coba's seeds")
    parser.add_argument("--no-timing", action="store_true", help="measure the regret alone")
    options = parser.parse_args()
    if options.seeds:
        report_regrets(options)
    if not options.no_timing:
        report_speed(options)


if __name__ == "__main__":
    main()
