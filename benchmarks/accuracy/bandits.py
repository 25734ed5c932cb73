"""Mean cost and speed on classification data played as a bandit, beside Vowpal Wabbit's."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jboost
from benchmarks._harness import data, report, vowpal_bandit

DATA_SETS = ("pendigits", "satimage", "segment", "phoneme")


def player(bandit: Any, contexts: np.ndarray, costs: np.ndarray, seed: int) -> Callable[[], Any]:
    """A call that plays all the rows, and returns the trace."""
    init_key, play_key = jax.random.split(jax.random.key(seed))
    state = bandit.init(init_key, contexts[0])
    return lambda: jboost.run(bandit, state, contexts, costs, key=play_key)[1]


def compare(options: Any, name: str, folder: Path) -> tuple[float, list, list]:
    """The ratio to Vowpal Wabbit's recorded score, and a row for each table."""
    contexts, classes = data.load(options.data, name)
    labels = np.unique(classes, return_inverse=True)[1]
    num_arms = int(labels.max()) + 1
    costs = 1 - np.eye(num_arms)[labels]
    peer, peer_score = min(
        data.peer_scores(options.data, "bandit", name).items(), key=lambda entry: entry[1]
    )

    default = jboost.ContextualBandit(num_arms=num_arms)
    players = [player(default, contexts, costs, seed) for seed in range(options.seeds)]
    score = float(np.mean([play().losses for play in players]))
    schemes = [jboost.bandit.PaperScheme(estimate=estimate) for estimate in ("centred", "printed")]
    paper = [
        np.mean(player(default.replace(exploration=scheme), contexts, costs, 0)().losses)
        for scheme in schemes
    ]
    figures = score, peer_score, score / peer_score, *paper, costs.mean()
    scores = [name, num_arms, *(f"{figure:.3f}" for figure in figures)]
    if options.no_timing:
        return score / peer_score, scores, []

    rows, none, flags = folder / name, folder / "none", peer.removeprefix("vw ")
    vowpal_bandit.write_rows(rows, contexts, [str(label + 1) for label in labels])
    none.touch()
    calls = {
        "jboost": players[0],
        "peer": functools.partial(vowpal_bandit.play, rows, num_arms, flags),
        "start": functools.partial(vowpal_bandit.play, none, num_arms, flags),
    }
    seconds = report.turn_about(calls, repeats=2)
    times = seconds["jboost"], seconds["peer"] - seconds["start"]
    again = np.mean(vowpal_bandit.arms(rows, num_arms, flags) != labels)
    speeds = [name, *(f"{len(labels) / time:,.0f}" for time in times), f"`{flags}`", f"{again:.3f}"]
    return score / peer_score, scores, speeds


def main() -> None:
    parser = report.arguments(__doc__)
    parser.add_argument("--sets", nargs="+", default=DATA_SETS, help="data sets, by name")
    parser.add_argument("--seeds", type=int, default=3, help="runs to average the default over")
    parser.add_argument("--no-timing", action="store_true", help="leave Vowpal Wabbit unrun")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        results = [compare(options, name, Path(folder)) for name in options.sets]
    ratios, scores, speeds = zip(*results, strict=True)

    header = "Data", "Arms", "`ContextualBandit`", "Vowpal Wabbit", "Ratio"
    header += "Algorithm 2", "As printed", "Random"
    report.publish(
        options.out,
        "bandits",
        report.table(header, scores),
        f"The ratios have a geometric mean of {data.geometric_mean(list(ratios)):.3f}, and the "
        f"largest is {max(ratios):.3f}. Seeds: {options.seeds}.",
    )
    if not options.no_timing:
        header = "Data", "jboost, rows/s", "Vowpal Wabbit, rows/s", "Its flags", "Its cost here"
        report.publish(options.out, "bandits_speed", report.table(header, speeds), report.machine())


if __name__ == "__main__":
    main()
