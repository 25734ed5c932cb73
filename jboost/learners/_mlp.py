"""A network with one hidden layer, trained by any optax optimiser."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import Scalar
from jboost.learners._mixing import Mixer
from jboost.learners._parametric import LEARNING_RATE, Parametric, check_training
from jboost.learners._protocol import Feedback, Stack, StackedLearner


@stored_as("learners.Network")
class _Network(NamedTuple):
    hidden: jax.Array  # (width, features + 1)
    output: jax.Array  # (action size, width)
    bias: jax.Array  # (action size,)

    def __call__(self, context: jax.Array) -> jax.Array:
        features = jnp.append(context.ravel(), 1.0)
        units = jnp.tanh(jnp.matmul(self.hidden, features, precision="highest"))
        return jnp.matmul(self.output, units, precision="highest") + self.bias


@stored_as("learners.MLP")
class MLP(StackedLearner):
    """A perceptron with one hidden layer of tanh units on standardised features.

    It is a `Parametric` learner with that network.

    Attributes:
        optimizer: Any optax optimiser. `None` is Adam with a step that falls like 1/√t. Optax
            optimisers compare by identity, so building a new one recompiles.
        width: The number of hidden units. The paper uses 1.
        learning_rate: The first step of the default optimiser. It can be swept and differentiated.
        damping: From 0 to 1: how far a copy allows for its own effect on a booster's mix.

    Example:
        >>> import jax, jboost, numpy as np, optax
        >>> from jboost import learners, losses, sets
        >>> contexts = np.random.default_rng(0).uniform(-1, 1, (1000, 1))
        >>> learner = learners.MLP(optimizer=optax.adam(1e-2))
        >>> booster = jboost.OnlineBooster(sets.Box(0, 1), losses.Squared(), learner, 8)
        >>> state = booster.init(jax.random.key(0), contexts[0])
        >>> state, trace = jboost.run(booster, state, contexts, contexts[:, 0] ** 2)
        >>> bool(trace.losses[-200:].mean() < 0.02)
        True
    """

    optimizer: optax.GradientTransformation | None = static(default=None)
    width: int = static(default=8)
    learning_rate: Scalar = LEARNING_RATE
    damping: Scalar = 1.0

    def __post_init__(self) -> None:
        self._set(width=checks.integer("width", self.width))
        self._set(**check_training(self.optimizer, self.learning_rate, self.damping))

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        return self._parametric(mixer).init_stack(key, context, mixer)

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        return self._parametric(mixer).predict_stack(stack, contexts, mixer)

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        return self._parametric(mixer).update_stack(stack, contexts, feedback, mixer)

    def _parametric(self, mixer: Mixer) -> Parametric:
        def init(key: jax.Array, context: jax.Array) -> _Network:
            size, inputs = mixer.decision_set.center.size, context.size + 1
            hidden = jax.random.normal(key, (self.width, inputs)) / inputs**0.5
            return _Network(hidden, jnp.zeros((size, self.width)), jnp.zeros(size))

        rate = self.learning_rate if self.optimizer is None else LEARNING_RATE
        return Parametric(init, _Network.__call__, self.optimizer, rate, self.damping)
