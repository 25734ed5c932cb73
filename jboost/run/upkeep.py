"""Takes a learner's rare and heavy work out of its rounds, so that each is compiled apart.

An algorithm allows this by naming the `weak_learner` that drives the one `Stack` in its state.
"""

from collections.abc import Callable

import jax

from jboost._core.types import Algorithm, PyTree, State
from jboost._kernels.programs import Program
from jboost.learners import Stack, StackedLearner, postponing_upkeep

# Rounds that are traced inside `postponed(True)` leave upkeep to the caller, who watches `is_due`.
postponed = postponing_upkeep


def applies(algorithm: Algorithm, state: State) -> bool:
    """Whether there is any upkeep to take over. The state may hold shapes only."""
    learner, stacks = getattr(algorithm, "weak_learner", None), _stacks(state)
    if not isinstance(learner, StackedLearner) or len(stacks) != 1:
        return False
    return _is_due.eval_shape(learner, stacks[0]) is not None


def is_due(algorithm: Algorithm, state: State) -> jax.Array:
    return _is_due(algorithm.weak_learner, _stacks(state)[0])


def done(algorithm: Algorithm, state: State) -> State:
    """The state after one piece of upkeep, for use inside a compiled program."""
    return _with_stack(state, algorithm.weak_learner.upkeep(_stacks(state)[0]))


def prepare(algorithm: Algorithm, state: State) -> Callable[[State], State]:
    """Starts to compile `done` on another thread. The result uses up the state that it is given.

    The program depends on the learner and its shapes alone, so all losses and sets share it.
    """
    learner = jax.device_put(algorithm.weak_learner)
    ready = _upkeep.start(learner, _stacks(state)[0])
    return lambda state: _with_stack(state, ready()(learner, _stacks(state)[0]))


def _is_stack(node: PyTree) -> bool:
    return isinstance(node, Stack)


def _stacks(state: State) -> list[Stack]:
    return list(filter(_is_stack, jax.tree.leaves(state, _is_stack)))


def _with_stack(state: State, stack: Stack) -> State:
    return jax.tree.map(lambda node: stack if _is_stack(node) else node, state, is_leaf=_is_stack)


_is_due = jax.jit(lambda learner, stack: learner.upkeep_is_due(stack))
_upkeep = Program(lambda learner, stack: learner.upkeep(stack), donate_argnums=(1,))
