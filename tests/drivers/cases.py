"""Small, quickly compiled algorithms and streams for the tests of `run` and `simulate`."""

import contextlib
import functools
import types
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jboost
from jboost import learners, losses, sets

ROWS = 47  # prime, so that blocks, batches and chunks all need padding


class Descent(learners.WeakLearner):
    """Online gradient descent on a linear function, from a random start."""

    step: float = 0.05

    def init(self, key, context, decision_set):
        return 0.1 * jax.random.normal(key, (*decision_set.center.shape, context.size + 1))

    def predict(self, state, context, decision_set):
        return decision_set.project(decision_set.center + state @ jnp.append(context, 1))

    def update(self, state, context, gradient, decision_set):
        return state - self.step * jnp.tensordot(gradient, jnp.append(context, 1), 0)


class RunningMean(jboost.Struct):
    """A user's baseline. It knows nothing of weights, mini-batches, sets or bad rows."""

    prior: float = 1.0

    def init(self, key, context):
        return jnp.zeros(()), jnp.zeros(())

    def predict(self, state, context):
        return state[0] / (state[1] + self.prior)

    def update(self, state, context, target):
        action = self.predict(state, context)
        info = types.SimpleNamespace(action=action, loss=(action - target) ** 2)
        return (state[0] + target, state[1] + 1), info


class Scored(RunningMean):
    """The same with a loss and a set, which comparators and adversaries need."""

    loss: losses.Loss = losses.Squared()
    decision_set: sets.ConvexSet = sets.Box(-2.0, 2.0)


class Choice(NamedTuple):
    arm: Any
    probabilities: Any


class Softmax(jboost.Struct):
    """The least that the drivers ask of a bandit. It compiles far sooner than a boosted one."""

    rate: float = 0.2

    def init(self, key, context):
        return jnp.zeros(3)

    def act(self, state, key, context, mask=None):
        probabilities = jax.nn.softmax(-self.rate * state, where=mask)
        return Choice(jax.random.choice(key, 3, p=probabilities), probabilities)

    def update(self, state, context, decision, cost):
        return state.at[decision.arm].add(cost), None


def booster(learner=None, **settings):
    settings = {"num_learners": 4, "gamma": 0.5, **settings}
    return jboost.OnlineBooster(
        sets.Box(-2.0, 2.0), losses.Squared(), learner or Descent(), **settings
    )


def regression(seed=0, rows=ROWS):
    rng = np.random.default_rng(seed)
    contexts = rng.uniform(-1, 1, (rows, 2))
    return contexts, contexts @ [1.0, -0.5] + 0.1 * rng.normal(size=rows)


def arm_costs(seed=0, rows=ROWS):
    contexts, targets = regression(seed, rows)
    return contexts, 1.0 - np.eye(3)[np.digitize(targets, [-0.3, 0.3])]


def start(algorithm, seed=0):
    return algorithm.init(jax.random.key(seed), np.zeros(2))


def assert_close(actual, expected, tolerance=1e-5):
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance),
        actual,
        expected,
    )


def assert_same(actual, expected):
    jax.tree.map(np.testing.assert_array_equal, actual, expected)


def quick_jit(function):
    """`jax.jit` with the compiler option that halves compile time, where this XLA has it."""
    return jax.jit(function, compiler_options=_quick_options())


@functools.cache
def _quick_options():
    # Not `xla_backend_optimization_level=0`: it is quicker still, but has given wrong gradients.
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jnp.negative, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        return None
    return options


@contextlib.contextmanager
def compilations():
    """Collects the name of each program lowered inside the block, cached on disk or not."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
