"""`RandomTrees(depth=6)` at N = 1,000 on california, beside a plain C loop of the same work."""

import functools

import jax
import jax.numpy as jnp

import jboost
from benchmarks import _data, _report
from benchmarks.scaling import load_yardstick
from jboost import learners, losses, sets

NUM_LEARNERS = 1000


def main() -> None:
    parser = _report.arguments(__doc__)
    parser.add_argument("--yardstick", type=_data.folder, required=True, help="its folder")
    parser.add_argument("--repeats", type=int, default=30)
    options = parser.parse_args()
    yardstick = load_yardstick(options.yardstick)

    contexts, targets = _data.load(options.data, "california")
    box, learner = sets.Box(targets.min(), targets.max()), learners.RandomTrees(depth=6)
    booster = jboost.OnlineBooster(box, losses.Squared(), learner, NUM_LEARNERS)
    state = booster.init(jax.random.key(0), contexts[0])
    run = functools.partial(jboost.run, booster, state, jnp.asarray(contexts), jnp.asarray(targets))

    first = _report.seconds(run)
    turns = [
        (_report.seconds(run), yardstick.nanoseconds(NUM_LEARNERS, 1))
        for _ in range(options.repeats)
    ]
    steady, theirs = map(min, zip(*turns, strict=True))
    ours = steady / len(targets) / NUM_LEARNERS * 1e9
    score = _data.regression_score(run()[1].actions, targets)

    header = "ns per learner per round", "Yardstick's", "Ratio", "Compile time, s", "Score"
    row = f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}", f"{first - steady:.1f}"
    table = _report.table(header, [(*row, f"{score:.3f}")])
    _report.publish(options.out, "yardstick", table, _report.machine())


if __name__ == "__main__":
    main()
