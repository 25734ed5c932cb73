"""One small booster for each built-in learner, and a stream that they can all learn.

Every stream has the same shape, so each learner's run is compiled once.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jboost
from jboost import learners, losses, sets

ROWS, WIDTH = 1500, 4


def extremes(shape):
    """Hypotheses that point far outside any set, one way or the other, by a feature's sign."""
    direction = np.cos(np.arange(np.prod(shape, dtype=int))).reshape(1, *shape)

    def hypotheses(context):
        signs = jnp.append(jnp.where(context > 0, 1e9, -1e9), 1e9)
        return jnp.concatenate([signs, -signs]).reshape(-1, *(1,) * len(shape)) * direction

    return hypotheses


EXTREMES = functools.cache(extremes)
NAMES = [
    name
    for name in learners.__all__
    if learners.StackedLearner in getattr(getattr(learners, name), "__mro__", ())[1:]
]


@functools.cache
def line(shape):
    """`Parametric`'s two functions for a linear model."""

    def init(key, context):
        return jnp.zeros((*shape, context.size + 1))

    return {"init": init, "apply": lambda params, context: params @ jnp.append(context, 1.0)}


def build(name, shape=()):
    arguments = {
        "AdaptiveTrees": {"depth": 4, "window": 64, "candidates": 8},
        "RandomTrees": {"depth": 4},
        "Hedge": {"hypotheses": EXTREMES(shape)},
        "Parametric": line(shape),
        "Damped": {"learner": learners.Ridge(learning_rate=1.0)},
        "LinearBase": {"learner": learners.RandomTrees(depth=4)},
        "Weakened": {"learner": learners.Ridge(), "gamma": 0.9},
    }
    return getattr(learners, name)(**arguments.get(name, {}))


def booster(name, decision_set=None, **settings):
    decision_set = decision_set or sets.Box(-1.0, 1.0)
    # `Weakened` really is noisy, and 1/γ would magnify that past what 32 copies average out.
    settings = {"num_learners": 32, "gamma": 0.9 if name == "Weakened" else 0.1, **settings}
    learner = build(name, decision_set.center.shape)
    return jboost.OnlineBooster(decision_set, losses.Squared(), learner, **settings)


def stream(seed=0):
    """Features on a grid that float32 holds exactly, and a target that needs the first two."""
    rng = np.random.default_rng(seed)
    contexts = rng.choice([-1, 1], (ROWS, WIDTH)) * rng.integers(32, 96, (ROWS, WIDTH)) / 64
    targets = np.sign(contexts[:, :2]) @ [0.5, -0.25] + rng.integers(-8, 9, ROWS) / 64
    return contexts, targets


def start(algorithm):
    return algorithm.init(jax.random.key(0), np.zeros(WIDTH))


def play(algorithm, contexts, targets, state=None, weights=None):
    state = start(algorithm) if state is None else state
    state, trace = jboost.run(algorithm, state, contexts, targets, weights=weights, chunk_size=ROWS)
    return state, np.asarray(trace.actions)


def late_error(actions, targets):
    """The squared error on the last third, over the targets' variance."""
    return np.mean((actions - targets)[-ROWS // 3 :] ** 2) / np.var(targets)


@functools.cache
def clean_run(name):
    """The last state, the actions and the late error on the unchanged stream."""
    contexts, targets = stream()
    state, actions = play(booster(name), contexts, targets)
    return state, actions, late_error(actions, targets)
