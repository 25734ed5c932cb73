"""The check of a weak learner."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks
from jboost.learners import WeakLearner
from jboost.sets import Box, ConvexSet
from jboost.testing._report import Report, all_finite, dots, lengths, slack_for

_SCENES = (
    "plain contexts",
    "plain contexts and the opposite losses",
    "gradients of 0",
    "contexts of 0",
    "missing (NaN) features",
    "an infinite feature and a huge one",
)


def check_learner(
    learner: WeakLearner,
    decision_set: ConvexSet | None = None,
    context: Any = (0.0, 0.0, 0.0),
    *,
    rounds: int = 300,
    messy_contexts: bool = True,
    seed: int = 0,
) -> None:
    """Runs one copy of a learner on random contexts, under `jit`, `vmap` and `scan`.

    Its state must keep its structure, shapes and types. Its actions must be finite and in the
    set, also when gradients or contexts are 0, and must move against a constant gradient.

    Args:
        learner: The learner.
        decision_set: The set that it will be used on. `None` is a box of two dimensions.
        context: An example, which gives the shape only.
        rounds: How long it has to learn.
        messy_contexts: Whether it must also survive NaN, infinite and huge features.
        seed: Draws the keys, the contexts and the gradient.

    Raises:
        CheckError: At the first rule that is broken.

    Example:
        >>> from jboost import learners, sets, testing
        >>> testing.check_learner(learners.Ridge(), sets.Box(0.0, 1.0))
    """
    report, rng = (
        Report(learner, WeakLearner, "jboost.learners.WeakLearner"),
        np.random.default_rng(seed),
    )
    decision_set = Box([1.0, -3.0], [2.0, 0.0]) if decision_set is None else decision_set
    _checks.instance("decision_set", decision_set, ConvexSet, "jboost.sets.ConvexSet")
    shape = (_checks.integer("rounds", rounds, least=8), *_checks.floats("context", context).shape)
    contexts, gradients = _scenes(rng, shape, decision_set.center.shape)

    def play(learner: WeakLearner, decision_set: ConvexSet, contexts: Any, gradient: Any) -> Any:
        def step(state: Any, context: jax.Array) -> Any:
            action = learner.predict(state, context, decision_set)
            report.require(
                getattr(action, "shape", None) == gradient.shape,
                f"predict must return an array of shape {gradient.shape}, got {jnp.shape(action)}",
            )
            updated = learner.update(state, context, gradient, decision_set)
            _check_same_layout(report, state, updated)
            return updated, (action, decision_set.project(action))

        start = learner.init(jax.random.key(seed), jnp.zeros_like(contexts[0]), decision_set)
        return jax.lax.scan(step, start, contexts)[1]

    actions, projected = report.run(
        "init, predict or update",
        jax.vmap(play, (None, None, 0, 0)),
        *(learner, decision_set, contexts, gradients),
    )
    slack, numbers = slack_for(decision_set), np.arange(1, rounds + 1)
    for index, scene in enumerate(_SCENES if messy_contexts else _SCENES[:-2]):
        played, example = actions[index], {"round": numbers, "action": actions[index]}
        report.require(all_finite(played), f"predict is not finite with {scene}", **example)
        is_inside = lengths(played - projected[index]) <= slack
        report.require(is_inside, f"predict leaves the set with {scene}", **example)

    # The two runs differ only in the gradient's sign, so any gap between them was learnt.
    gap = (actions[1] - actions[0])[rounds // 2 :].mean(axis=0)
    report.require(
        dots(gap[None], gradients[0])[0] > 0 or decision_set.diameter == 0,
        f"it does not learn: {rounds} rounds of one gradient did not move its actions against it",
    )


def _scenes(
    rng: np.random.Generator, shape: tuple[int, ...], action_shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Contexts and one unit gradient for each of `_SCENES`."""
    plain, gradient = rng.normal(size=shape), rng.normal(size=action_shape)
    missing = np.where(rng.random(shape) < 0.2, np.nan, plain)
    extreme = plain.copy()
    extreme[0], extreme[2], extreme[shape[0] // 2] = np.inf, 2e19, -np.inf
    contexts = np.stack([plain, plain, plain, np.zeros(shape), missing, extreme])
    gradients = np.stack([sign * gradient for sign in (1, -1, 0, 1, 1, 1)]) / np.linalg.norm(
        gradient
    )
    return contexts.astype(jnp.result_type(float)), gradients.astype(jnp.result_type(float))


def _check_same_layout(report: Report, before: Any, after: Any) -> None:
    structures = jax.tree.structure(before), jax.tree.structure(after)
    report.require(
        len(set(structures)) == 1,
        f"update must return a state like init's, {structures[0]}, got {structures[1]}",
    )
    for (path, old), new in zip(
        jax.tree.leaves_with_path(before), jax.tree.leaves(after), strict=True
    ):
        was, now = (f"{jax.typeof(leaf).dtype}{list(jnp.shape(leaf))}" for leaf in (old, new))
        name = f"state{jax.tree_util.keystr(path)}"
        report.require(was == now, f"update changes {name} from {was} to {now}")
