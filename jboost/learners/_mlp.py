"""A network with one hidden layer, trained by any optax optimiser."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jboost._core import checks
from jboost._core.features.scaling import Scaler
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import Scalar
from jboost._kernels import copies, variants, xla
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat
from jboost.learners._protocol import CopiesLast, Feedback, Stack, StackedLearner
from jboost.learners._secants import Curvature
from jboost.learners._training import LEARNING_RATE, Lesson, Training, actions_of, check_training


@stored_as("learners.Network")
class _Network(NamedTuple):
    """The weights of all N copies. An optimiser is shown those of one copy at a time."""

    hidden: jax.Array  # (features + 1, width, N)
    output: jax.Array  # (action size, width, N)
    bias: jax.Array  # (action size, N)

    def forward(self, features: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The units (B, width, N) and the outputs (B, N, action size)."""
        units = jnp.tanh(copies.apply(features, self.hidden))
        outputs = copies.sum_over(self.output[None] * units[:, None], axis=2) + self.bias[None]
        return units, copies.swap(xla.stored(~variants.never(features), outputs))

    def backward(self, features: jax.Array, units: jax.Array, lesson: Lesson) -> "_Network":
        """The gradient of each copy's loss."""
        slopes = xla.stored(lesson.is_live, copies.swap(lesson.slopes))
        unit_slopes = copies.sum_over(self.output[None] * slopes[:, :, None], axis=1)
        unit_slopes = xla.stored(lesson.is_live, unit_slopes * (1 - units**2))
        hidden = copies.correlate(features, unit_slopes)
        output = copies.sum_over(slopes[:, :, None] * units[:, None])
        return _Network(hidden, output, slopes.sum(axis=0))


@stored_as("learners.MLP")
class MLP(StackedLearner):
    """A perceptron with one hidden layer of tanh units on standardised features.

    It learns as a `Parametric` learner with that network would, several times as fast.

    Attributes:
        optimizer: An optax optimiser with no line search. `None` is Adam with a step that falls
            like 1/√t. Optimisers compare by identity, so building a new one recompiles.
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

    @property
    def is_smooth(self) -> bool:
        return True

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        size, inputs = mixer.decision_set.center.size, context.size + 1

        def init(key: jax.Array) -> _Network:
            hidden = jax.random.normal(key, (self.width, inputs)) / inputs**0.5
            return _Network(hidden.T, jnp.zeros((size, self.width)), jnp.zeros(size))

        network = jax.vmap(init, out_axes=-1)(jax.random.split(key, mixer.num_learners))
        shared = Scaler.empty(context.size), Curvature.empty()
        return Stack(shared, CopiesLast(self._training.start(network)))

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        (scaler, _), ((network, _),) = stack
        return actions_of(network.forward(scaler.with_intercept(flat(contexts)))[1], mixer)

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (scaler, curvature), ((network, moments),) = stack
        features, curvature = scaler.with_intercept(flat(contexts)), curvature.observe(feedback)
        units, outputs = network.forward(features)
        lesson = Lesson.of(outputs, curvature, feedback, mixer, self.damping)
        gradients = network.backward(features, units, lesson)
        trained = self._training.step(network, moments, gradients, lesson)
        scaler = scaler.observe(flat(contexts), feedback.weights > 0)
        return Stack((scaler, curvature), CopiesLast(trained))

    @property
    def _training(self) -> Training:
        return Training(self.optimizer, self.learning_rate, copies_axis=-1)
