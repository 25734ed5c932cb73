"""A network with one hidden layer, trained by any optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jboost import _checks
from jboost._features.scaling import Scaler
from jboost._mixing import Mixer
from jboost._stored import stored_as
from jboost._struct import select, static
from jboost._vectors import divide
from jboost.learners._damping import Damper, check_damping
from jboost.learners._protocol import Feedback, Stack
from jboost.learners._rows import RowsLearner, flat, half_width, project_offsets

_LEARNING_RATE = 0.01
_DECAY_ROUNDS = 100
_NUDGE = 1e-12  # Adam and its kin take a root that has no derivative where a gradient is exactly 0


@stored_as("learners.Network")
class _Network(NamedTuple):
    hidden: jax.Array  # (width, features + 1)
    output: jax.Array  # (action size, width)
    bias: jax.Array  # (action size,)

    def __call__(self, features: jax.Array) -> jax.Array:
        units = jnp.tanh(jnp.einsum("wf,bf->bw", self.hidden, features, precision="highest"))
        return jnp.einsum("aw,bw->ba", self.output, units, precision="highest") + self.bias[None]


@stored_as("learners.MLP")
class MLP(RowsLearner):
    """A perceptron with one hidden layer of tanh units on standardised features.

    It plays the projection of μ + scale·network(z) onto the set. Outputs and gradients are scaled
    to about 1, so one learning rate suits any set and loss. Each copy has its own optimiser state.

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
    learning_rate: Any = _LEARNING_RATE
    damping: Any = 1.0

    def __post_init__(self) -> None:
        self._set(
            width=_checks.integer("width", self.width),
            learning_rate=_checks.positive("learning_rate", self.learning_rate),
            damping=check_damping(self.damping),
        )
        if self.optimizer is None:
            return
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.adam(0.01), "
                f"got {self.optimizer!r}"
            )
        if not _checks.is_traced(self.learning_rate) and self.learning_rate != _LEARNING_RATE:
            raise ValueError("learning_rate is for the default optimizer: give yours its own")

    def _optimizer(self, rounds: Any) -> optax.GradientTransformation:
        if self.optimizer is not None:
            return self.optimizer
        step = self.learning_rate * jax.lax.rsqrt(1 + rounds / _DECAY_ROUNDS)
        return optax.chain(optax.scale_by_adam(eps_root=1e-8), optax.scale(-step))

    def _init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        copies, size, inputs = mixer.num_learners, mixer.decision_set.center.size, context.size + 1
        hidden = jax.random.normal(key, (copies, self.width, inputs)) / inputs**0.5
        networks = _Network(
            hidden, jnp.zeros((copies, size, self.width)), jnp.zeros((copies, size))
        )
        moments = jax.vmap(self._optimizer(0.0).init)(networks)
        return Stack((Scaler.empty(context.size), Damper.empty()), (networks, moments))

    def _offsets(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        outputs = _outputs(stack.copies[0], stack.shared[0].with_intercept(flat(contexts)))
        return project_offsets(mixer.decision_set, _unit(mixer) * outputs)

    def _update_stack_batch(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (scaler, damper), (networks, moments) = stack
        features, live = scaler.with_intercept(flat(contexts)), feedback.weight > 0
        outputs, backpropagate = jax.vjp(lambda networks: _outputs(networks, features), networks)
        outputs *= _unit(mixer)
        offsets = project_offsets(mixer.decision_set, outputs)
        damper, residuals, weights = damper.residuals(feedback, offsets, mixer, self.damping)
        # The second term keeps the outputs near the set, where the projection cannot hide a change.
        errors = residuals + (outputs - offsets) / mixer.gamma
        shares = divide(weights, half_width(mixer.decision_set) * jnp.maximum(live.sum(), 1))

        (gradients,) = backpropagate(shares[:, None, None] * errors)
        gradients = jax.tree.map(lambda gradient: gradient + _NUDGE, gradients)
        updates, moments = jax.vmap(self._optimizer(damper.rounds).update)(
            gradients, moments, networks
        )
        copies = select(live.any(), (optax.apply_updates(networks, updates), moments), stack.copies)
        return Stack((scaler.observe(flat(contexts), live), damper), copies)


def _outputs(networks: _Network, features: jax.Array) -> jax.Array:
    return jax.vmap(lambda network: network(features), out_axes=1)(networks)


def _unit(mixer: Mixer) -> jax.Array:
    """The offset that an output of 1 stands for. The booster magnifies it by 1/γ."""
    return mixer.gamma * half_width(mixer.decision_set)
