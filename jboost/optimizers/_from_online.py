"""The online-to-batch conversion of a weak learner."""

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import select, static
from jboost._core.types import State
from jboost.learners import WeakLearner
from jboost.optimizers._protocol import LinearLosses, WeakOptimizer
from jboost.sets import ConvexSet


@stored_as("optimizers.FromOnline")
class FromOnline(WeakOptimizer):
    """Makes an optimiser of any online learner, by playing it the sample in a random order.

    The hypothesis is the mean action of the learner's states at evenly spaced moments, the last
    included. The more there are, the closer its loss is to the learner's mean online loss.

    Attributes:
        learner: Any `jboost.learners.WeakLearner`. Each stage starts a new one.
        num_passes: How many times it sees the sample.
        num_snapshots: How many states are kept. Memory and prediction time are linear in it.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jboost import learners, optimizers, sets
        >>> optimizer, box = optimizers.FromOnline(learners.Ridge()), sets.Box(0.0, 4.0)
        >>> contexts, gradients = jnp.array([[0.0], [1.0]]), jnp.array([-1.0, -1.0])
        >>> sample = optimizers.LinearLosses(contexts, gradients, jnp.ones(len(contexts)))
        >>> hypothesis = jax.jit(optimizer.fit)(jax.random.key(0), sample, box)
        >>> bool(jax.jit(optimizer.predict)(hypothesis, contexts[1], box) > box.center)
        True
    """

    learner: WeakLearner
    num_passes: int = static(default=1)
    num_snapshots: int = static(default=4)

    def __post_init__(self) -> None:
        checks.instance("learner", self.learner, WeakLearner, "jboost.learners.WeakLearner")
        self._set(
            num_passes=checks.integer("num_passes", self.num_passes),
            num_snapshots=checks.integer("num_snapshots", self.num_snapshots),
        )

    @property
    def plays_in_any_set(self) -> bool:
        return self.learner.plays_in_any_set

    def fit(self, key: jax.Array, sample: LinearLosses, decision_set: ConvexSet) -> State:
        init_key, order_key = jax.random.split(key)
        order = jnp.tile(jax.random.permutation(order_key, len(sample.weights)), self.num_passes)
        padding = (0, -len(order) % self.num_snapshots)
        rounds = [
            jnp.pad(part, padding).reshape(self.num_snapshots, -1)
            for part in (order, sample.weights[order])
        ]

        def play(state: State, drawn: list[jax.Array]) -> tuple[State, None]:
            row, weight = drawn
            gradient = weight * sample.gradients[row]
            updated = self.learner.update(state, sample.contexts[row], gradient, decision_set)
            return select(weight > 0, updated, state), None

        def play_until_snapshot(state: State, drawn: list[jax.Array]) -> tuple[State, State]:
            state, _ = jax.lax.scan(play, state, drawn)
            return state, state

        first = self.learner.init(init_key, jnp.zeros_like(sample.contexts[0]), decision_set)
        return jax.lax.scan(play_until_snapshot, first, rounds)[1]

    def predict(self, hypothesis: State, context: jax.Array, decision_set: ConvexSet) -> jax.Array:
        actions = jax.vmap(
            lambda state: self.learner.predict(state, context, decision_set),
            axis_size=self.num_snapshots,
        )(hypothesis)
        return jnp.mean(actions, axis=0)
