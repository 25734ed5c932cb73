"""What each heuristic of the contextual bandits gains: the regret without it, over that with it."""

import contextlib
import pkgutil
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jboost
from benchmarks._harness import data, report
from benchmarks.accuracy import bandits_noisy, candidates
from jboost.bandit import InverseGap
from jboost.learners import AdaptiveTrees

PACKAGE = "jboost.bandit.contextual"
# For each heuristic, the private constants that switch it off, or the settings that do.
SHARED = {
    "Trees start at the lowest cost": {"learner": AdaptiveTrees(max_step=0.5, prior=0.5)},
    "Trees take half steps": {"learner": AdaptiveTrees(max_step=1.0, prior=0.0)},
    "Optimism of the regression": {"optimism": 0.0},
    "The booster's share is capped": {"_baseline._BOOSTER_SHARE": 1.0},
    "Trust in the booster is earned": {"_baseline._BOOSTER_SLOPES": (-2.0, -1.0)},
}
FIXED_ARMS = {
    "Optimism of the means": {"_baseline._MEAN_OPTIMISM": 0.0},
    "Means forget": {"_baseline._MEAN_MEMORY": 1e9},
    "Regressions forget": {"_baseline._DRIFT": 0.0},
}
CANDIDATES = {
    "Fitting the first rows again": {"_first_rows._FITS_PER_DOUBLING": 0.0},
    "Their relevance prior": {"_first_rows._PRIOR_WEIGHT": 1e6},
    "Flags are read as they are": {"flags": False},
    "Bonus for a new flag": {"_terms._NOVELTY": 0.0},
    "Estimates may leave the range": {"_terms._OVERHANG": 0.0},
    "More greed": {"exploration": InverseGap(30.0)},
}


class Problem(NamedTuple):
    contexts: np.ndarray
    means: np.ndarray
    costs: np.ndarray


def switchable(kind: type) -> type:
    """A bandit class whose `constants` are leaves, so that all variants share one compilation."""

    def patched(name: str) -> Callable[..., Any]:
        def method(self: Any, *arguments: Any) -> Any:
            with contextlib.ExitStack() as stack:
                for path, value in self.constants.items():
                    stack.enter_context(mock.patch(f"{PACKAGE}.{path}", value))
                return getattr(kind, name).__wrapped__(self, *arguments)

        return method

    methods = {name: patched(name) for name in ("_act", "_update")}
    fields = {"__annotations__": {"constants": Any}, "constants": None}
    return type(kind.__name__, (kind,), methods | fields)


def regret(bandit: Any, changes: dict, problem: Problem, seed: int) -> float:
    settings = {key: changes[key] for key in changes.keys() & {"learner", "exploration"}}
    constants = {key: changes.get(key, usual) for key, usual in bandit.constants.items()}
    bandit = bandit.replace(constants=constants, **settings)
    init_key, play_key = jax.random.split(jax.random.key(seed))
    state = bandit.init(init_key, problem.contexts[0])
    baseline = state.baseline
    if "optimism" in changes:
        baseline = baseline._replace(optimism=0 * baseline.optimism)
    if "flags" in changes:
        no_flags = jnp.zeros_like(baseline.terms.is_flag)
        baseline = baseline._replace(terms=baseline.terms._replace(is_flag=no_flags))
    state = state.replace(baseline=baseline)
    trace = jboost.run(bandit, state, problem.contexts, problem.costs, key=play_key)[1]
    return candidates.regret(problem.means, trace.arms)


def fixed_arm_problems(folder: Any, seed: int) -> Iterator[tuple[str, Problem]]:
    contexts, classes = data.load(folder, "pendigits")
    costs = 1 - np.eye(10)[np.unique(classes, return_inverse=True)[1]]
    yield "pendigits", Problem(contexts, costs, costs)
    rng = np.random.default_rng(seed)
    contexts = rng.normal(size=(bandits_noisy.ROUNDS, bandits_noisy.FEATURES))
    names = "one best", "small gaps", "clicks", "interaction", "new best", "reversal"
    for name, means in zip(names, bandits_noisy.mean_costs(contexts, rng).values(), strict=True):
        yield name, Problem(contexts, means, (rng.random(means.shape) < means).astype(float))


def candidate_problems(folder: Any, seed: int) -> Iterator[tuple[str, Problem]]:
    for kind in candidates.KINDS:
        yield kind, Problem(*candidates.problem(kind, seed))
    yield "named arms", named_arms(seed)


def named_arms(seed: int) -> Problem:
    """Eight arms that are told apart by a flag each. The best in most contexts comes late."""
    rng, (rounds, count) = np.random.default_rng(seed), (candidates.ROUNDS, candidates.CANDIDATES)
    requests, late = rng.normal(size=(rounds, 1, 2)), np.arange(rounds)[:, None] >= rounds // 2
    names = np.arange(count)[None] % (7 + late)
    effects = requests[:, 0] @ rng.normal(size=(2, 8)) + 2 * (np.arange(8) == 7)
    means = np.take_along_axis(0.5 - 0.3 * np.tanh(effects / 2), names, axis=1)
    rows = np.concatenate([requests.repeat(count, axis=1), np.eye(8)[names]], axis=2)
    return Problem(rows, means, np.clip(means + 0.02 * rng.normal(size=means.shape), 0, 1))


def compare(bandit: Any, parts: dict, problems: list[dict[str, Problem]], seeds: list) -> str:
    paths = {key for changes in parts.values() for key in changes if "." in key}
    usual = {path: pkgutil.resolve_name(f"{PACKAGE}.{path}") for path in paths}
    bandit = bandit.replace(constants=usual, learner=AdaptiveTrees(max_step=0.5, prior=0.0))

    def measure(changes: dict) -> np.ndarray:
        runs = zip(problems, seeds, strict=True)
        found = [[regret(bandit, changes, p, seed) for p in each.values()] for each, seed in runs]
        return np.mean(found, axis=0)

    whole = measure({})
    rows = [("With all of them", *(f"{value:.4f}" for value in whole))]
    for name, changes in parts.items():
        print(*rows[-1], flush=True)
        rows.append((name, *(f"{ratio:.2f}" for ratio in measure(changes) / whole)))
    return report.table(("Switched off", *problems[0]), rows)


def main() -> None:
    parser = report.arguments(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    options = parser.parse_args()
    fixed, changing = switchable(jboost.ContextualBandit), switchable(jboost.CandidateBandit)
    for name, bandit, parts, make in (
        ("bandit_parts", fixed(10), SHARED | FIXED_ARMS, fixed_arm_problems),
        ("candidate_parts", changing(), CANDIDATES, candidate_problems),
    ):
        problems = [dict(make(options.data, seed)) for seed in options.seeds]
        table = compare(bandit, parts, problems, options.seeds)
        report.publish(options.out, name, table, f"Seeds: {len(options.seeds)}.")


if __name__ == "__main__":
    main()
