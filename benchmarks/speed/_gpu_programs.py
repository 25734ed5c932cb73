"""The programs that `gpu_counts` compiles, each with its budget."""

import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jboost
from jboost import learners, losses, sets

NUM_LEARNERS, FEATURES, BATCH_SIZE = 2000, 8, 256
ROWS = 64 * BATCH_SIZE  # so many that what is done once a call hardly counts
SEEDS, ARMS, OUTPUTS = 64, 10, 4
INTERVAL = sets.Box(-1.0, 1.0)


class Budget(NamedTuple):
    """The most that a program may ask for each row. Open loops are counted in the whole program."""

    launches: float = math.inf
    waits: float = math.inf
    copied: float = 100_000  # far less than any learner's table
    open_loops: float = 0  # such a loop is counted once, so it could hide the rounds or the rows


# The default learner has one open loop: a new tree reads as many blocks of past rows as are stored.
ONE_ROW = Budget(40, 1, open_loops=1)
DEFAULT_MINI_BATCH = Budget(1, 0.02, open_loops=1)
BANDIT_MINI_BATCH = Budget(1.5, 0.02, open_loops=1)
MINI_BATCH = Budget(1, 0.02)
LEAN_MINI_BATCH = Budget(0.5, 0.02)
MEMORY_MINI_BATCH = Budget(1.5, 0.02, open_loops=1)
STAGE = Budget(copied=math.inf, open_loops=math.inf)  # it may stop early, and searches for its step


class Program(NamedTuple):
    name: str
    budget: Budget
    build: Callable[[], tuple]  # gives a function and its arguments
    rows: int = ROWS  # what the counts are divided by
    runs: int = 1  # what the bytes are also divided by


class Descent(learners.WeakLearner):
    """A learner of one copy, for `Damped` to wrap."""

    def init(self, key, context, decision_set):
        return jnp.zeros_like(context)

    def predict(self, state, context, decision_set):
        return decision_set.project(state @ context)

    def update(self, state, context, gradient, decision_set):
        return state - 0.01 * gradient * context


def _with_fee(actions, cost):
    return cost * actions[-1] + jnp.abs(jnp.diff(actions)).sum()


LEARNER_ARGUMENTS = {
    "Damped": (Descent(),),
    "Hedge": (jnp.sign,),
    "LinearBase": (learners.RandomTrees(),),
    "Parametric": (lambda key, context: jnp.zeros_like(context), jnp.dot),
    "Weakened": (learners.Ridge(), 0.5),
}
MINI_BATCH_BUDGETS = {
    "AdaptiveTrees": DEFAULT_MINI_BATCH,
    "Damped": Budget(waits=0.02),  # the learner that it wraps can only be given one row at a time
    **dict.fromkeys(("RandomTrees", "SoftTrees", "LeastSquares"), LEAN_MINI_BATCH),
}
LOSS_ARGUMENTS = {"Pinball": (0.9,), "Huber": (1.0,), "Custom": (lambda x, y: jnp.cosh(x - y),)}
LOSS_SETS = {
    "Linear": sets.Simplex(OUTPUTS),
    "NegativeLogWealth": sets.Simplex(OUTPUTS),
    "SoftmaxCrossEntropy": sets.Box([-5.0] * OUTPUTS, [5.0] * OUTPUTS),
}


def programs() -> Iterator[Program]:
    """A new built-in learner or loss joins the list by itself."""
    default = _booster()
    for name, learner in _built_in(learners, learners.WeakLearner, LEARNER_ARGUMENTS):
        one_row = ONE_ROW if type(learner) is type(default.learner) else Budget()
        mini_batch = MINI_BATCH_BUDGETS.get(name, MINI_BATCH)
        booster = _booster(learner=learner)
        yield Program(f"`{name}`, B = 1", one_row, _run(booster, 1))
        yield Program(f"`{name}`, B = {BATCH_SIZE}", mini_batch, _run(booster))

    for name, loss in _built_in(losses, losses.Loss, LOSS_ARGUMENTS):
        if name != "Squared":
            booster = _booster(LOSS_SETS.get(name, INTERVAL), loss)
            # A loss that is known by its values alone is solved to a tolerance.
            budget = Budget(open_loops=math.inf) if name == "Custom" else DEFAULT_MINI_BATCH
            yield Program(f"`{name}` loss, B = {BATCH_SIZE}", budget, _run(booster))

    with_memory = jboost.MemoryBooster(INTERVAL, _with_fee, num_learners=NUM_LEARNERS, memory=4)
    yield Program(f"`MemoryBooster`, B = {BATCH_SIZE}", MEMORY_MINI_BATCH, _run(with_memory))

    bandits = [
        jboost.ContextualBandit(ARMS, num_learners=NUM_LEARNERS),
        jboost.BanditBooster(_booster(sets.Simplex(ARMS), losses.Linear())),
    ]
    for bandit in bandits:
        name = f"`{type(bandit).__name__}`, B = {BATCH_SIZE}"
        yield Program(name, BANDIT_MINI_BATCH, _run(bandit, outputs=(ARMS,)))
    chooser = jboost.CandidateBandit(num_learners=NUM_LEARNERS)
    build = _run(chooser, context=(ARMS, FEATURES), outputs=(ARMS,))
    yield Program(f"`CandidateBandit`, B = {BATCH_SIZE}", BANDIT_MINI_BATCH, build)

    yield Program(f"{SEEDS} seeds in a grid, B = 1", ONE_ROW, _vmapped, runs=SEEDS)
    yield Program(f"Gradient through `Ridge`, B = {BATCH_SIZE}", Budget(2, 0.02), _gradient)
    yield Program("A batch fit of one stage, in all", STAGE, _stage, rows=1)


def _built_in(module, base: type, arguments: dict[str, tuple]) -> Iterator[tuple[str, object]]:
    for name in module.__all__:
        cls = getattr(module, name)
        if inspect.isclass(cls) and issubclass(cls, base) and not inspect.isabstract(cls):
            yield name, cls(*arguments.get(name, ()))


def _booster(decision_set=INTERVAL, loss=None, **settings) -> jboost.OnlineBooster:
    loss = loss or losses.Squared()
    return jboost.OnlineBooster(decision_set, loss, num_learners=NUM_LEARNERS, **settings)


def _rows(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((ROWS, *shape), jnp.float32)


def _play(algorithm, state, contexts, targets, batch_size=1):
    key = jax.random.key(0)
    return jboost.run(algorithm, state, contexts, targets, key=key, batch_size=batch_size)


def _run(algorithm, batch_size=BATCH_SIZE, context=(FEATURES,), outputs=None):
    def build():
        state = jax.eval_shape(algorithm.init, jax.random.key(0), jnp.zeros(context))
        targets = _rows(*(outputs or algorithm.decision_set.center.shape))
        play = functools.partial(_play, batch_size=batch_size)
        return play, algorithm, state, _rows(*context), targets

    return build


def _vmapped():
    booster, keys = _booster(), jax.random.split(jax.random.key(0), SEEDS)
    states = jax.eval_shape(jax.vmap(booster.init, (0, None)), keys, jnp.zeros(FEATURES))
    return jax.vmap(_play, (None, 0, None, None)), booster, states, _rows(FEATURES), _rows()


def _gradient():
    play, *arguments = _run(_booster(learner=learners.Ridge()))()
    return jax.grad(lambda *given: play(*given)[1].losses.mean(), (0, 2)), *arguments


def _stage():
    batch = jboost.BatchBooster(INTERVAL, losses.Squared(), num_stages=1)
    return jboost.BatchBooster.fit, batch, jax.random.key(0), _rows(FEATURES), _rows()
