"""A user's loss beside the same built-in one, and a steep loss in a loose set."""

import jax
import jax.numpy as jnp
import numpy as np

import jboost
from benchmarks._harness import data as _data
from benchmarks._harness import report
from jboost import losses, sets

NUM_LEARNERS, SEEDS = 200, 5
QUANTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def pinball(action: jax.Array, target: jax.Array) -> jax.Array:
    error = target - action
    return jnp.sum(jnp.maximum(QUANTILES * error, (QUANTILES - 1) * error))


def squared(action: jax.Array, target: jax.Array) -> jax.Array:
    return (action - target) ** 2


def absolute(action: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.abs(action - target)


def logistic(action: jax.Array, target: jax.Array) -> jax.Array:
    return jax.nn.softplus(action) - target * action


def poisson(action: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.exp(action) - target * action


def play(
    box: sets.Box, loss: losses.Loss, contexts: np.ndarray, targets: np.ndarray, seed: int = 0
) -> jboost.Trace:
    booster = jboost.OnlineBooster(box, loss, num_learners=NUM_LEARNERS)
    return jboost.run(booster, booster.init(jax.random.key(seed), contexts[0]), contexts, targets)[
        1
    ]


def deviance(log_rates: np.ndarray, counts: np.ndarray) -> float:
    """The mean Poisson deviance after the warm-up, for counts of at least 1."""
    log_rates = np.asarray(log_rates, float)
    halves = counts * (np.log(counts) - log_rates) - counts + np.exp(log_rates)
    return float(2 * halves[_data.WARM_UP :].mean())


def main() -> None:
    options = report.arguments(__doc__).parse_args()
    hours, counts = _data.load(options.data, "bike_hourly")
    bikes, phonemes = (hours, counts), _data.load(options.data, "phoneme")
    five_times = hours, np.repeat(counts[:, None], len(QUANTILES), axis=1)
    capped = hours, np.clip(counts, 50, 300)
    cases = {
        "Five quantiles of bike_hourly in `Box(0, 1000)`": (
            sets.Box(np.zeros(5), 1000),
            losses.Pinball(QUANTILES),
            pinball,
            five_times,
        ),
        "Squared error on bike_hourly in `Box(0, 1000)`": (
            sets.Box(0, 1000),
            losses.Squared(),
            squared,
            bikes,
        ),
        "Absolute error, with the counts clipped to the ends of `Box(50, 300)`": (
            sets.Box(50, 300),
            losses.Absolute(),
            absolute,
            capped,
        ),
        "Log loss on phoneme in `Box(−8, 8)`": (
            sets.Box(-8, 8),
            losses.Logistic(),
            logistic,
            phonemes,
        ),
    }
    rows = []
    for name, (box, built_in, function, data) in cases.items():
        theirs, own = (
            float(play(box, loss, *data).losses[_data.WARM_UP :].mean())
            for loss in (built_in, losses.Custom(function))
        )
        rows.append((name, f"{theirs:.4g}", f"{own:.4g}", f"{own / theirs:.3f}"))
    report.publish(
        options.out,
        "own_losses",
        report.table(("Problem", "Built in", "`Custom`", "Ratio"), rows),
        f"Mean loss from row {_data.WARM_UP} on, with N = {NUM_LEARNERS} and one seed.",
    )

    rows = []
    for name, loss, (lower, upper) in [
        ("`Poisson()`", losses.Poisson(), (0, 7)),
        ("`Poisson()`", losses.Poisson(), (-10, 10)),
        ("`Custom`", losses.Custom(poisson), (-10, 10)),
    ]:
        traces = (play(sets.Box(lower, upper), loss, *bikes, seed) for seed in range(SEEDS))
        scores = [deviance(trace.actions, counts) for trace in traces]
        box = f"`Box({lower}, {upper})`"
        rows.append((name, box, f"{np.mean(scores):.1f}", f"{max(scores):.1f}"))
    report.publish(
        options.out,
        "steep_losses",
        report.table(("Loss", "Set", "Mean deviance", f"Worst of {SEEDS} seeds"), rows),
        f"The counts of bike_hourly from row {_data.WARM_UP} on, with N = {NUM_LEARNERS}. The best "
        f"constant has a deviance of {deviance(np.log(counts.mean()), counts):.0f}.",
    )


if __name__ == "__main__":
    main()
