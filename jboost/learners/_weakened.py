"""Lowers a learner's edge by mixing in random guesses."""

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import Scalar
from jboost._kernels import draws
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import half_width, project_offsets, to_actions
from jboost.learners._protocol import (
    Feedback,
    Stack,
    StackedLearner,
    WeakLearner,
    as_stacked,
    check_learner,
)
from jboost.sets import ConvexSet


@stored_as("learners.Weakened")
class Weakened(StackedLearner):
    """Plays `learner` with probability `gamma`, and otherwise a random guess.

    The guess lies in the set and its mean is the centre, so a learner with edge 1 becomes one with
    edge exactly `gamma`, as the paper defines it. On an interval the guess is uniform. The coins
    are a function of the state, so they differ by copy and round and `predict` stays pure. The
    inner learner learns from every round.

    Attributes:
        learner: Any weak learner.
        gamma: The probability, in (0, 1], of playing its action.

    Example:
        >>> import jax
        >>> from jboost import learners, sets
        >>> learner, interval = learners.Weakened(learners.Ridge(), 0.25), sets.Box(-1.0, 1.0)
        >>> def first_action(key):
        ...     return learner.predict(learner.init(key, [0.0], interval), [0.0], interval)
        >>> actions = jax.vmap(first_action)(jax.random.split(jax.random.key(0), 10_000))
        >>> bool(abs((actions == 0).mean() - 0.25) < 0.02)  # an untrained Ridge plays the centre
        True
    """

    learner: WeakLearner
    gamma: Scalar

    def __post_init__(self) -> None:
        check_learner(self.learner)
        self._set(gamma=checks.fraction("gamma", self.gamma))

    def _inner_mixer(self, mixer: Mixer) -> Mixer:
        """The guesses already undo part of the booster's 1/γ, on average."""
        return mixer.replace(gamma=jnp.minimum(mixer.gamma / self.gamma, 1))

    @property
    def plays_in_any_set(self) -> bool:
        return self.learner.plays_in_any_set

    @property
    def is_smooth(self) -> bool:
        return self.learner.is_smooth

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        inner_key, key = jax.random.split(key)
        inner = as_stacked(self.learner).init_stack(inner_key, context, self._inner_mixer(mixer))
        seeds = jax.random.bits(key, (mixer.num_learners,), jnp.uint32)
        return Stack((inner.shared, jnp.zeros((), jnp.uint32)), (inner.copies, seeds))

    def start(self, stack: Stack, mixer: Mixer) -> jax.Array:
        inner = Stack(stack.shared[0], stack.copies[0])
        return as_stacked(self.learner).start(inner, self._inner_mixer(mixer))

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        (shared, rounds), (copies, seeds) = stack
        inner, inner_mixer = Stack(shared, copies), self._inner_mixer(mixer)
        actions = as_stacked(self.learner).predict_stack(inner, contexts, inner_mixer)
        coins = draws.uniform(seeds, rounds, mixer.decision_set.center.size + 2)
        guesses = _guess(mixer.decision_set, coins[:, 1], coins[:, 2:])
        honest = (coins[:, 0] < self.gamma).reshape(1, -1, *(1,) * (actions.ndim - 2))
        return jnp.where(honest, actions, guesses[None])

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (shared, rounds), (copies, seeds) = stack
        learner, inner = as_stacked(self.learner), Stack(shared, copies)
        own = feedback._replace(
            actions=learner.predict_stack(inner, contexts, self._inner_mixer(mixer))
        )
        inner = learner.update_stack(inner, contexts, own, self._inner_mixer(mixer))
        rounds += jnp.any(feedback.weights > 0).astype(jnp.uint32)  # wrapping round is harmless
        return Stack((inner.shared, rounds), (inner.copies, seeds))


def _guess(decision_set: ConvexSet, coins: jax.Array, shares: jax.Array) -> jax.Array:
    """A random point μ + a, or its opposite μ − s·a with the odds that make the mean μ."""
    size, width = decision_set.center.size, half_width(decision_set)
    forth = project_offsets(decision_set, width * (2 * shares - 1))
    misfit = jnp.abs(project_offsets(decision_set, -forth) + forth).max(axis=1, keepdims=True)
    # A convex set in d dimensions holds its own reflection in its centroid, shrunk by 1/d.
    shrink = jnp.where(misfit <= 1e-3 * width, 1.0, 1 / size)
    offsets = jnp.where(coins[:, None] < shrink / (1 + shrink), forth, -shrink * forth)
    return to_actions(decision_set, offsets)
