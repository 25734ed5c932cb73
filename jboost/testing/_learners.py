"""The check of a weak learner."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.types import ArrayLike, State
from jboost.learners import Feedback, Mixer, StackedLearner, WeakLearner, as_stacked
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
    context: ArrayLike = (0.0, 0.0, 0.0),
    *,
    rounds: int = 300,
    messy_contexts: bool = True,
    seed: int = 0,
) -> None:
    """Drives a small stack of a learner as a booster does, under `jit`, `vmap` and `scan`.

    Its state must keep its structure, shapes and types. Its actions must be finite and in the
    set, also when gradients or contexts are 0, and must move against a constant gradient. A
    `StackedLearner` must also take several rows at once, and ignore rows of weight 0.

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
    checks.instance("decision_set", decision_set, ConvexSet, "jboost.sets.ConvexSet")
    shape = (checks.integer("rounds", rounds, least=8), *checks.floats("context", context).shape)
    contexts, gradients = _scenes(rng, shape, decision_set.center.shape)

    play = jax.vmap(functools.partial(_play, report, seed), (None, None, 0, 0))
    actions, projected, is_unmoved = report.run(
        "init, predict or update", play, learner, decision_set, contexts, gradients
    )
    report.require(is_unmoved[:1], "rows of weight 0 change the state")
    slack, numbers = slack_for(decision_set), np.arange(1, rounds + 1)
    for index, scene in enumerate(_SCENES if messy_contexts else _SCENES[:-2]):
        played, example = actions[index], {"round": numbers, "action": actions[index]}
        report.require(all_finite(played), f"predict is not finite with {scene}", **example)
        is_inside = lengths(played - projected[index]) <= slack
        report.require(is_inside, f"predict leaves the set with {scene}", **example)

    # The two runs differ only in the gradient's sign, so any gap between them was learnt.
    gap = (actions[1] - actions[0])[rounds // 2 :].mean(axis=(0, 1))
    report.require(
        dots(gap[None], gradients[0])[0] > 0 or decision_set.diameter == 0,
        f"it does not learn: {rounds} rounds of one gradient did not move its actions against it",
    )


def _play(
    report: Report,
    seed: int,
    learner: WeakLearner,
    decision_set: ConvexSet,
    contexts: jax.Array,
    gradient: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each round's actions, their projections, and whether a round of weight 0 changed nothing."""
    key, stacked, mixer = (
        jax.random.key(seed),
        as_stacked(learner),
        Mixer(decision_set, 0.5, num_learners=3),
    )
    example = jnp.zeros_like(contexts[0])
    if not isinstance(learner, StackedLearner):  # its own state gives the clearer message
        state = learner.init(key, example, decision_set)
        report.require_shape(
            "predict", learner.predict(state, example, decision_set), gradient.shape
        )
        _check_same_layout(report, state, learner.update(state, example, gradient, decision_set))

    def step(stack: State, rows: jax.Array, weight: float = 1.0) -> tuple[State, jax.Array]:
        actions = stacked.predict_stack(stack, rows, mixer)
        shape = (len(rows), mixer.num_learners, *gradient.shape)
        report.require_shape("predict_stack", actions, shape)
        points = jax.vmap(mixer.mix, (None, 0))(stacked.start(stack, mixer), actions)[0]
        weights = jnp.full(len(rows), weight, float)
        feedback = Feedback(jnp.broadcast_to(gradient, shape), points, weights, actions)
        updated = stacked.update_stack(stack, rows, feedback, mixer)
        _check_same_layout(report, stack, updated)
        return updated, actions[0]

    stack, actions = jax.lax.scan(step, stacked.init_stack(key, example, mixer), contexts[:, None])
    same = jax.tree.map(
        lambda a, b: jnp.all((a == b) | (a != a)), stack, step(stack, contexts[:4], 0.0)[0]
    )
    projected = jax.vmap(jax.vmap(decision_set.project))(actions)
    return actions, projected, jnp.all(jnp.array(jax.tree.leaves(same), bool))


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


def _check_same_layout(report: Report, before: State, after: State) -> None:
    expected, found = jax.tree.structure(before), jax.tree.structure(after)
    with report.asserting(f"update must return a state like init's, {expected}, got {found}"):
        chex.assert_trees_all_equal_structs(before, after)
    for (path, old), new in zip(
        jax.tree.leaves_with_path(before), jax.tree.leaves(after), strict=True
    ):
        was, now = (f"{jax.typeof(leaf).dtype}{list(jnp.shape(leaf))}" for leaf in (old, new))
        name = f"state{jax.tree_util.keystr(path)}"
        with report.asserting(f"update changes {name} from {was} to {now}"):
            chex.assert_trees_all_equal_shapes_and_dtypes(jnp.asarray(old), jnp.asarray(new))
