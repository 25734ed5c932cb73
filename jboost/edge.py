"""Estimates the edge γ, as the paper defines it, of a lone learner or of a booster's copies."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import Algorithm, ArrayLike, Hypotheses, PyTree, Scalar, State, Target
from jboost._kernels import loop
from jboost.learners import Feedback, Hedge, Mixer, WeakLearner, as_stacked
from jboost.losses import Linear, Loss
from jboost.sets import ConvexSet

__all__ = ["Edge", "estimate_edge", "stage_edges"]


@stored_as("edge.Edge")
class Edge(NamedTuple):
    """A learner's edge on one stream. Gains are mean unit losses saved on a random guess.

    From `stage_edges` each field is an array of N, and the gains are in the gradients' units.
    """

    gamma: Scalar
    """`learner_gain / best_gain`. It is above 1 if the learner beats the whole class."""
    standard_error: Scalar
    """Its standard error, if the rounds are independent."""
    learner_gain: Scalar
    best_gain: Scalar


def estimate_edge(
    learner: WeakLearner,
    decision_set: ConvexSet,
    contexts: ArrayLike,
    targets: Target,
    hypotheses: Hypotheses | None = None,
    *,
    loss: Loss | None = None,
    key: jax.Array | None = None,
    warm_up: float = 0.5,
) -> Edge:
    """Plays one learner a stream of linear losses, and compares it with the best of a class.

    A learner has the edge γ if, on any unit linear losses gₜ·x and with μ the centre of the set,

        Σ gₜ·(μ − W(cₜ)) ≥ γ·max over h of Σ gₜ·(μ − h(cₜ)) − Regret.

    The estimate is the ratio of the two sums over the rounds after a warm-up, in which most of the
    regret is paid. The definition asks for every stream, so the true edge is at most what any one
    stream shows: try several, and give the booster the lowest. It reads values, so it cannot be
    called under `jit`.

    Args:
        learner: Any weak learner. One copy is run, as a stack of one.
        decision_set: The set K.
        contexts: Shape (T, *context).
        targets: The T vectors gₜ, or the targets of `loss`. One common factor makes them unit.
        hypotheses: The class, as `learners.Hedge` takes it. `None` is the class of all functions,
            which plays each round's best action and so gives a lower figure than any other.
        loss: If given, gₜ is its gradient at the centre, which a booster's first learner sees.
        key: For the learner's first state. By default that of seed 0.
        warm_up: The share of the rounds, in [0, 1), that are learnt but not scored.

    Raises:
        ValueError: No hypothesis beats a random guess, so the stream says nothing about γ.

    Example:
        >>> import jax.numpy as jnp, jboost, numpy as np
        >>> from jboost import learners, sets
        >>> signs = lambda context: jnp.concatenate([jnp.sign(context), -jnp.sign(context)])
        >>> contexts = np.random.default_rng(0).normal(size=(4000, 3))
        >>> learner = learners.Weakened(learners.Hedge(signs), 0.3)
        >>> edge = jboost.estimate_edge(learner, sets.Box(-1, 1), contexts, contexts[:, 0], signs)
        >>> round(edge.gamma, 1)
        0.3
    """
    loss = Linear() if loss is None else loss
    checks.instance("learner", learner, WeakLearner, "jboost.learners.WeakLearner")
    checks.instance("decision_set", decision_set, ConvexSet, "jboost.sets.ConvexSet")
    checks.instance("loss", loss, Loss, "jboost.losses.Loss")
    rivals = None if hypotheses is None else Hedge(hypotheses)
    contexts, targets, first = _read_stream(contexts, targets, warm_up)

    gradients, valid = _unit_gradients(loss, decision_set, targets)
    checks.refuse_unless(valid, "target", loss.target_requirement)
    key = jax.random.key(0) if key is None else key
    gains = np.asarray(_learner_gains(learner, decision_set, key, contexts, gradients), float)
    best = _best_gains(rivals, decision_set, contexts[first:], gradients[first:])
    return _ratio(gains[first:], np.asarray(best, float))


def stage_edges(
    booster: Algorithm,
    state: State,
    contexts: ArrayLike,
    targets: Target,
    hypotheses: Hypotheses | None = None,
    *,
    warm_up: float = 0.5,
) -> Edge:
    """Returns the edge that each of a booster's N copies realises on the gradients that it gets.

    It is `estimate_edge`'s ratio, with gₜ the copy's `stage_gradients` and W its weak action. An
    `OnlineBooster` learns the rows as it goes, from `state`. A `BatchBooster` is only scored on
    them. A copy on whose gradients no hypothesis beats the centre has the edge NaN.

    Args:
        booster: An `OnlineBooster` or a `BatchBooster`.
        state: Its state, which is not changed.
        contexts: Shape (T, *context).
        targets: T targets of the booster's loss.
        hypotheses: The class, as `learners.Hedge` takes it, with actions in the booster's
            `learner_set`. `None` is the class of all functions into that set.
        warm_up: The share of the rows, in [0, 1), that are not scored.

    Example:
        >>> import jax, jboost, numpy as np
        >>> from jboost import learners, losses, sets
        >>> booster = jboost.OnlineBooster(sets.Box(-1, 1), losses.Squared(), learners.Ridge(), 4)
        >>> contexts = np.random.default_rng(0).uniform(-1, 1, (200, 1))
        >>> state = booster.init(jax.random.key(0), contexts[0])
        >>> jboost.stage_edges(booster, state, contexts, contexts[:, 0]).gamma.shape
        (4,)
    """
    if not hasattr(booster, "stage_gradients"):
        raise TypeError(f"booster must have stages to look into, got {type(booster).__name__}")
    rivals = None if hypotheses is None else Hedge(hypotheses)
    contexts, targets, first = _read_stream(contexts, targets, warm_up)
    scored = np.arange(len(contexts)) >= first
    sums, valid = _stage_sums(booster, state, rivals, contexts, targets, scored)
    checks.refuse_unless(valid, "target", booster.loss.target_requirement)

    best = np.argmax(sums[1], axis=1)[:, None]
    gain, rival, gain_square, product, rival_square = (
        np.take_along_axis(np.asarray(part, float), best, axis=1)[:, 0] / scored.sum()
        for part in sums
    )
    positive = np.where(rival > 0, rival, np.nan)
    gamma = gain / positive
    variance = np.maximum(gain_square - 2 * gamma * product + gamma**2 * rival_square, 0)
    return Edge(gamma, np.sqrt(variance / (scored.sum() - 1)) / positive, gain, rival)


@jax.jit
def _stage_sums(
    booster: Algorithm, state: State, rivals: Hedge | None, *rows: PyTree
) -> tuple[jax.Array, jax.Array]:
    """The sums of a, b, a², ab and b², for each copy's gain a and each hypothesis's gain b."""

    def measure(state: State, context: jax.Array, target: Target) -> jax.Array:
        gradients, where = (
            booster.stage_gradients(state, context, target),
            booster.learner_set(state),
        )
        own = booster.stages(state, context).weak_actions - where.center[None]
        own = -jnp.sum((gradients * own).reshape(len(own), -1), axis=1, keepdims=True)
        best = jax.vmap(lambda gradient: _gains(rivals, where, context, gradient))(gradients)
        return jnp.stack(jnp.broadcast_arrays(own, best, own**2, own * best, best**2))

    def play(carry: PyTree, row: PyTree) -> tuple[PyTree, jax.Array]:
        (state, sums), (context, target, is_scored) = carry, row
        sums += jnp.where(is_scored, measure(state, context, target), 0)
        valid = booster.loss.screen_target(target, jnp.shape(booster.decision_set.center))[1]
        if hasattr(booster, "update"):
            state, _ = booster.update(state, context, target)
        return (state, sums), valid

    first = jax.eval_shape(measure, state, *jax.tree.map(lambda part: part[0], rows[:2]))
    (_, sums), valid = jax.lax.scan(play, (state, jnp.zeros_like(first)), rows)
    return sums, valid


def _read_stream(
    contexts: ArrayLike, targets: Target, warm_up: float
) -> tuple[jax.Array, Target, int]:
    """Also returns the first row that is scored."""
    warm_up = checks.real("warm_up", warm_up, "in [0, 1)", lambda v: (v >= 0) & (v < 1))
    contexts, targets = checks.floats("contexts", contexts), checks.arrays("targets", targets)
    rows = checks.num_rows(contexts=contexts, targets=targets)
    first = int(warm_up * rows)
    if rows - first < 2:
        raise ValueError(
            f"contexts must have at least 2 rows after the warm-up, got {rows - first}"
        )
    return contexts, targets, first


def _ratio(gains: np.ndarray, best: np.ndarray) -> Edge:
    if not best.mean() > 0:
        raise ValueError("no hypothesis beats the centre of the set here, so there is no edge")
    gamma = gains.mean() / best.mean()
    error = np.std(gains - gamma * best, ddof=1) / (best.mean() * np.sqrt(len(best)))
    return Edge(float(gamma), float(error), float(gains.mean()), float(best.mean()))


@jax.jit
def _unit_gradients(
    loss: Loss, decision_set: ConvexSet, targets: Target
) -> tuple[jax.Array, jax.Array]:
    """The gradients at the centre, scaled so that no loss varies by over 1 across the set."""

    def measure(target: Target) -> tuple[jax.Array, jax.Array, jax.Array]:
        target, valid = loss.screen_target(target, decision_set.center.shape)
        gradient = jax.grad(loss)(jnp.asarray(decision_set.center, float), target)
        across = decision_set.minimize_linear(-gradient) - decision_set.minimize_linear(gradient)
        return gradient, jnp.sum(gradient * across), valid & jnp.isfinite(gradient).all()

    gradients, spans, valid = jax.vmap(measure)(targets)
    return gradients / jnp.where(spans.max() > 0, spans.max(), 1), valid


@jax.jit
def _learner_gains(
    learner: WeakLearner,
    decision_set: ConvexSet,
    key: jax.Array,
    contexts: jax.Array,
    gradients: jax.Array,
) -> jax.Array:
    stacked, alone = as_stacked(learner), Mixer.alone(decision_set)

    def play(stack: State, row: loop.Row) -> tuple[State, jax.Array]:
        actions = stacked.predict_stack(stack, row.context[None], alone)
        feedback = Feedback(row.target[None, None], actions, row.weight[None], actions)
        gain = jnp.sum(row.target * (decision_set.center - actions[0, 0]))
        return stacked.update_stack(stack, row.context[None], feedback, alone), gain

    stack = stacked.init_stack(key, jnp.zeros_like(contexts[0]), alone)
    return loop.scan_rows(play, stack, loop.Row(contexts, gradients, jnp.ones(len(contexts))))[1]


@jax.jit
def _best_gains(
    rivals: Hedge | None,
    decision_set: ConvexSet,
    contexts: jax.Array,
    gradients: jax.Array,
) -> jax.Array:
    """Each round's gain of the hypothesis that gains the most in all."""
    gains = functools.partial(_gains, rivals, decision_set)
    # Two passes, so that a large class never needs a table of rounds × hypotheses.
    rows, zeros = (contexts, gradients), jnp.zeros_like(gains(contexts[0], gradients[0]))
    totals, _ = jax.lax.scan(lambda totals, row: (totals + gains(*row), None), zeros, rows)
    best = jnp.argmax(totals)
    return jax.lax.map(lambda row: gains(*row)[best], rows)


def _gains(
    rivals: Hedge | None, decision_set: ConvexSet, context: jax.Array, gradient: jax.Array
) -> jax.Array:
    """Each hypothesis's gain on one linear loss. Without any, that of the best action."""
    if rivals is None:
        offsets = (decision_set.minimize_linear(gradient) - decision_set.center).reshape(1, -1)
    else:
        offsets = rivals.offsets(context[None], decision_set)[0]
    return -jnp.sum(offsets * gradient.reshape(1, -1), axis=1)
