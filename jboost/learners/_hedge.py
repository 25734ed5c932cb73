"""Exponential weights over a finite class of hypotheses."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import Hypotheses, Scalar
from jboost._core.vectors import divide, greatest
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import project_offsets, to_actions
from jboost.learners._protocol import Feedback, Stack, StackedLearner
from jboost.learners._secants import check_damping
from jboost.sets import ConvexSet

_FLOOR = -50.0  # of a log weight: too low to matter, and high enough to come back from


@stored_as("learners.Hedge")
class Hedge(StackedLearner):
    """Plays the mean of H hypotheses' actions, with weights exp(−rate·total loss).

    The rate is `learning_rate`·√(8·ln H / Σ range²), where a round's range is its worst loss less
    its best. So the regret on unit losses is O(√(T·ln H)), and neither T nor the scale is needed.

    Attributes:
        hypotheses: A JAX function from a context to all the actions, shape (H, *action), or a
            sequence of functions that give one each. Actions are projected onto the set, and one
            that is not finite counts as the centre. A new function recompiles.
        learning_rate: A multiple of the rate.
        damping: Hedge has edge 1, so a booster's 1/γ would overshoot. At 1 it plays γ of the way
            from the centre, which gives it exactly the edge γ. At 0 it ignores γ.

    Example:
        >>> import jax, jax.numpy as jnp, jboost, numpy as np
        >>> from jboost import learners, losses, sets
        >>> hedge = learners.Hedge(lambda context: jnp.concatenate([context, -context]))
        >>> contexts = np.random.default_rng(0).choice([-1.0, 1.0], (500, 2))
        >>> booster = jboost.OnlineBooster(sets.Box(-1, 1), losses.Squared(), hedge, 50)
        >>> state = booster.init(jax.random.key(0), contexts[0])
        >>> state, _ = jboost.run(booster, state, contexts, contexts @ [0.7, -0.3])
        >>> round(float(booster.predict(state, [1.0, 1.0])), 1)
        0.4
    """

    hypotheses: Hypotheses = static()
    learning_rate: Scalar = 1.0
    damping: Scalar = 1.0

    def __post_init__(self) -> None:
        self._set(
            hypotheses=_check_hypotheses(self.hypotheses),
            learning_rate=checks.positive("learning_rate", self.learning_rate),
            damping=check_damping(self.damping),
        )

    @property
    def plays_in_any_set(self) -> bool:
        return False

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        size = self.offsets(context[None], mixer.decision_set).shape[1]
        # Each copy's log weights, and its √(Σ range²).
        return Stack(None, (jnp.zeros((mixer.num_learners, size)), jnp.zeros(mixer.num_learners)))

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        offsets = self.offsets(contexts, mixer.decision_set)
        shares = jax.nn.softmax(stack.copies[0], axis=1)
        mean = jnp.einsum("nh,bha->bna", shares, offsets, precision="highest")
        return to_actions(mixer.decision_set, mean / (1 + self.damping * (1 / mixer.gamma - 1)))

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        log_weights, norms = stack.copies
        offsets = self.offsets(contexts, mixer.decision_set)
        gradients = feedback.gradients.reshape(len(contexts), mixer.num_learners, -1)
        weighted = feedback.weights[:, None, None] * offsets
        losses = jnp.einsum("bna,bha->nh", gradients, weighted, precision="highest")
        losses += greatest(-losses)[:, None]

        ranges = greatest(losses)
        larger, smaller = jnp.maximum(norms, ranges), jnp.minimum(norms, ranges)
        grown = larger * jnp.sqrt(1 + divide(smaller, larger) ** 2)  # a hypot that is smooth at 0
        rate = self.learning_rate * math.sqrt(8 * math.log(losses.shape[1]))
        scores = divide(norms, grown)[:, None] * log_weights - rate * divide(losses, grown[:, None])
        scores = jnp.maximum(scores - greatest(scores)[:, None], _FLOOR)
        live = jnp.any(feedback.weights > 0) & jnp.isfinite(grown)
        return Stack(
            None, (jnp.where(live[:, None], scores, log_weights), jnp.where(live, grown, norms))
        )

    def offsets(self, contexts: jax.Array, decision_set: ConvexSet) -> jax.Array:
        """Returns each hypothesis's action less the set's centre, shape (B, H, action size)."""
        center, hypotheses = decision_set.center, self.hypotheses

        def offsets(context: jax.Array) -> jax.Array:
            listed = (
                hypotheses(context) if callable(hypotheses) else [h(context) for h in hypotheses]
            )
            actions = jnp.asarray(listed, float)
            if not actions.ndim or not len(actions) or actions.shape[1:] != center.shape:
                raise ValueError(
                    f"hypotheses must give one action of shape {center.shape} each, "
                    f"got shape {actions.shape} in all"
                )
            offsets = (actions - center[None]).reshape(len(actions), -1)
            return jnp.where(jnp.isfinite(offsets).all(axis=1, keepdims=True), offsets, 0)

        return project_offsets(decision_set, jax.vmap(offsets)(contexts))


def _check_hypotheses(hypotheses: object) -> Hypotheses:
    """Returns a function, or a tuple of functions."""
    if callable(hypotheses):
        return hypotheses
    if isinstance(hypotheses, Sequence) and hypotheses and all(map(callable, hypotheses)):
        return tuple(hypotheses)
    raise TypeError(
        f"hypotheses must be a function of the context or a non-empty sequence of them, "
        f"got {hypotheses!r}"
    )
