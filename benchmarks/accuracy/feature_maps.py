"""`LeastSquares` beside exact recursive least squares, and feature maps trained through runs."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jboost
from benchmarks._harness import data, report
from jboost import learners, losses, sets

INPUTS, HIDDEN, FEATURES, CAUSES = 12, 32, 6, 3
ROWS, TASKS_IN_A_STEP, HELD_OUT_TASKS, NOISE = 100, 8, 64, 0.2


class RecursiveLeastSquares(jboost.Struct):
    """The textbook algorithm, with an intercept."""

    penalty: float = 1.0

    def init(self, key, context):
        return jnp.zeros(context.size + 1), jnp.eye(context.size + 1) / self.penalty

    def predict(self, state, context):
        return state[0] @ jnp.append(context, 1.0)

    def update(self, state, context, target):
        (weights, inverse), row = state, jnp.append(context, 1.0)
        action, gain = weights @ row, inverse @ row / (1 + row @ inverse @ row)
        state = weights + gain * (target - action), inverse - jnp.outer(gain, row @ inverse)
        return state, types.SimpleNamespace(action=action, loss=(action - target) ** 2)


def booster(learner, num_learners=20):
    return jboost.OnlineBooster(sets.Box(-8.0, 8.0), losses.Squared(), learner, num_learners)


def correlated(seed):
    """300 rows of 10 features, whose spreads along the principal axes differ a hundredfold."""
    rng = np.random.default_rng(seed)
    causes, rotation = rng.normal(size=(300, 10)), np.linalg.qr(rng.normal(size=(10, 10)))[0]
    signal = causes @ rng.normal(size=10)
    contexts = causes * np.geomspace(1, 0.01, 10) @ rotation
    return contexts, signal / signal.std() + 0.1 * rng.normal(size=300)


def exact_losses(contexts, targets):
    """Those of recursive least squares with no penalty, from row 100 on, in float64."""
    rows = np.column_stack([contexts, np.ones(len(contexts))])
    fits = [np.linalg.lstsq(rows[:t], targets[:t])[0] for t in range(data.WARM_UP, len(rows))]
    return (np.sum(fits * rows[data.WARM_UP :], axis=1) - targets[data.WARM_UP :]) ** 2


def compare_on_correlated_rows():
    streams = [correlated(seed) for seed in range(10)]
    choices = {"`LeastSquares`": learners.LeastSquares(), "`Ridge`": learners.Ridge()}
    result = jboost.simulate(booster(learners.Ridge(), 100), streams, settings={"learner": choices})
    exact = np.array([exact_losses(*stream).mean() for stream in streams])
    ratios = result.trace.losses.values[0, ..., data.WARM_UP :].mean(axis=-1) / exact
    rows = [
        (name, f"{r.mean():.2f}", f"{r.max():.2f}") for name, r in zip(choices, ratios, strict=True)
    ]
    return report.table(("Error over that of exact least squares", "Mean", "Worst stream"), rows)


def task(key):
    """Every task mixes the same few hidden features of its inputs, with weights of its own."""
    input_key, weight_key, noise_key = jax.random.split(key, 3)
    inputs = jax.random.normal(input_key, (ROWS, INPUTS))
    directions = np.random.default_rng(0).normal(size=(INPUTS, CAUSES)) / INPUTS**0.5
    hidden = jnp.abs(inputs @ jnp.asarray(directions, float)) - 0.8
    noise = NOISE * jax.random.normal(noise_key, (ROWS,))
    return inputs, hidden @ jax.random.normal(weight_key, (CAUSES,)) + noise


def late_loss(layers, algorithm, key, num_tasks):
    """The mean loss on the second half of some tasks, each learnt from a fresh state."""

    def play(key):
        task_key, state_key = jax.random.split(key)
        inputs, targets = task(task_key)
        contexts = jax.nn.gelu(inputs @ layers[0]) @ layers[1]
        state = algorithm.init(state_key, contexts[0])
        return jboost.run(algorithm, state, contexts, targets)[1].losses[ROWS // 2 :].mean()

    return jax.vmap(play)(jax.random.split(key, num_tasks)).mean()


def train(algorithm, steps, seed):
    """The loss on held-out tasks before and after training a two-layer feature map."""
    first_key, second_key, training_key, held_out_key = jax.random.split(jax.random.key(seed), 4)
    layers = (
        jax.random.normal(first_key, (INPUTS, HIDDEN)) / INPUTS**0.5,
        jax.random.normal(second_key, (HIDDEN, FEATURES)) / HIDDEN**0.5,
    )
    schedule = optax.cosine_decay_schedule(0.03, steps)
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))
    held_out = jax.jit(lambda layers: late_loss(layers, algorithm, held_out_key, HELD_OUT_TASKS))

    @jax.jit
    def step(layers, moments, key):
        gradient = jax.grad(late_loss)(layers, algorithm, key, TASKS_IN_A_STEP)
        updates, moments = optimizer.update(gradient, moments)
        return optax.apply_updates(layers, updates), moments

    before, moments = float(held_out(layers)), optimizer.init(layers)
    for key in jax.random.split(training_key, steps):
        layers, moments = step(layers, moments, key)
    return before, float(held_out(layers))


def main() -> None:
    parser = report.arguments(__doc__, data=False)
    parser.add_argument("--steps", type=int, default=120, help="the steps of training")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    report.publish(options.out, "least_squares", compare_on_correlated_rows())

    algorithms = {
        "Exact recursive least squares": RecursiveLeastSquares(),
        "`LeastSquares`": booster(learners.LeastSquares()),
        "`SoftTrees`": booster(learners.SoftTrees()),
    }
    found = {name: train(one, options.steps, options.seed) for name, one in algorithms.items()}
    exact = found["Exact recursive least squares"][1]
    header = "Trained through", "Untrained", "Trained", "Over untrained", "Over exact"
    rows = [
        (name, f"{before:.3f}", f"{after:.3f}", f"{after / before:.2f}", f"{after / exact:.2f}")
        for name, (before, after) in found.items()
    ]
    report.publish(options.out, "feature_maps", report.table(header, rows))


if __name__ == "__main__":
    main()
