"""Oblivious trees with sigmoid splits, learnt by gradient steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.features.scaling import Scaler
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import Scalar
from jboost._core.vectors import divide
from jboost._kernels import native
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, half_width, project_offsets, to_actions
from jboost.learners._protocol import CopiesLast, Feedback, Stack, StackedLearner
from jboost.learners._ring import next_places
from jboost.learners._secants import Curvature

# A split starts on one feature, with a share of a second and a threshold that have these spreads.
_SECOND_FEATURE, _THRESHOLD = 0.5, 0.7
_LEAF_PRIOR = 0.3  # rows, which keep a leaf that a row barely reaches from fitting it
# Rows over which the splits' steps grow. Sooner, they fit noise and make a run's gradient erratic.
_WARM_UP = 1000.0
_GROWTH = 0.3  # a coefficient's step grows with its size, so splits stay on few features
_POOLING = 0.1  # of the mean squared slope, added to each, so that a faint one makes a small step
_FAINTEST = 1e-20  # squared slope that is learnt from; the derivative of its step would overflow
_MEMORY = 2.0**16  # rows, after which the steps stop shrinking
_GOLDEN = np.uint32(0x9E3779B9)  # 2³²/φ, whose multiples spread evenly over the window


@stored_as("learners.SoftTreesWindow")
class _RecentRows(NamedTuple):
    """Recent rows, in a ring."""

    contexts: jax.Array
    aims: jax.Array
    weights: jax.Array
    written: jax.Array  # wraps round harmlessly

    def draw(self, count: int, rows_seen: jax.Array) -> jax.Array:
        draws = (self.written * count + jnp.arange(count, dtype=jnp.uint32)) * _GOLDEN
        filled = jnp.minimum(rows_seen, len(self.weights))
        return ((draws >> 8).astype(float) * 2.0**-24 * filled).astype(jnp.int32)


@stored_as("learners.SoftTreesShared")
class _SoftShared(NamedTuple):
    scaler: Scaler
    curvature: Curvature
    level: jax.Array  # (action size,), to which every tree adds its leaves
    window: _RecentRows


@stored_as("learners.SoftTrees")
class SoftTrees(StackedLearner):
    """Oblivious trees whose splits are sigmoids of the standardised features.

    A row reaches every leaf with some probability, and a tree plays the mean of its leaves under
    those. So a run is differentiable in the contexts, and a round is made of dense products.
    The last copy's `Curvature` residual drives all the trees, whose splits and leaves take AdaGrad
    steps together. About a hundred copies are enough.

    Attributes:
        depth: The splits in each tree, from 1 to 10. Time and memory grow as 2^depth.
        leaf_rate: A multiple of the leaves' steps. No value makes a step unstable.
        split_rate: A multiple of the splits' steps. At 0 they stay where they were drawn.
        sharpness: The first slope of a split, per standard deviation of its feature.
        replay: How many past rows each round learns again, aiming where it first did.
        window: How many recent rows are kept for that.

    Example:
        >>> import jax, jboost, numpy as np
        >>> from jboost import learners, losses, sets
        >>> contexts = np.random.default_rng(0).uniform(-1, 1, (500, 2))
        >>> learner = learners.SoftTrees(depth=3)
        >>> booster = jboost.OnlineBooster(sets.Box(-1, 1), losses.Squared(), learner, 20)
        >>> state = booster.init(jax.random.key(0), contexts[0])
        >>> state, trace = jboost.run(booster, state, contexts, contexts.prod(axis=1))
        >>> bool(trace.losses[250:].mean() < 0.01)
        True
    """

    depth: int = static(default=5)
    leaf_rate: Scalar = 2.0
    split_rate: Scalar = 0.4
    sharpness: Scalar = 7.0
    replay: int = static(default=7)
    window: int = static(default=1024)

    def __post_init__(self) -> None:
        self._set(
            depth=checks.integer("depth", self.depth, most=10),
            leaf_rate=checks.positive("leaf_rate", self.leaf_rate),
            split_rate=checks.non_negative("split_rate", self.split_rate),
            sharpness=checks.positive("sharpness", self.sharpness),
            replay=checks.integer("replay", self.replay, least=0),
            window=checks.integer("window", self.window),
        )

    @property
    def is_smooth(self) -> bool:
        return True

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        width, size, count = context.size, mixer.decision_set.center.size, mixer.num_learners
        feature_key, size_key = jax.random.split(key)
        features = jax.random.randint(feature_key, (2, self.depth, count), 0, width)
        first, second = jax.nn.one_hot(features, width, axis=1, dtype=float)
        share, threshold = jax.random.normal(size_key, (2, 1, self.depth, count))
        splits = jnp.concatenate([first + _SECOND_FEATURE * share * second, _THRESHOLD * threshold])

        rings = (jnp.zeros((self.window, *shape)) for shape in ((width,), (size,), ()))
        window = _RecentRows(*rings, jnp.uint32(0))  # type: ignore[call-arg]
        leaves, masses = jnp.zeros((size, 2**self.depth, count)), jnp.zeros((2**self.depth, count))
        copies = self.sharpness * splits, jnp.zeros_like(splits), leaves, masses
        shared = _SoftShared(Scaler.empty(width), Curvature.empty(), jnp.zeros(size), window)
        return Stack(shared, tuple(map(CopiesLast, copies)))

    def start(self, stack: Stack, mixer: Mixer) -> jax.Array:
        return stack.shared.curvature.start(mixer)

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        outputs = _forward(stack, stack.shared.scaler.with_intercept(flat(contexts)))[2]
        return to_actions(mixer.decision_set, mixer.gamma * outputs.swapaxes(1, 2))

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        (scaler, before, level, window), rows = stack.shared, flat(contexts)
        curvature = before.observe(feedback)
        weights, live = curvature.weights(feedback), feedback.weights > 0
        new = next_places(window.written % self.window, live, self.window)
        drawn = window.draw(self.replay, curvature.rows)
        # Each ring is written before it is read, so that it is never copied.
        kept_rows = window.contexts.at[new].set(rows, mode="drop")
        features = scaler.with_intercept(jnp.concatenate([rows, kept_rows[drawn]]))
        gates, reach, outputs = _forward(stack, features)
        gates = native.ill_suited(gates, reach.size)

        # The trees' mean, weighted as the default step sizes weight it.
        shares = np.arange(1, mixer.num_learners + 1, dtype=outputs.dtype)
        means = jnp.matmul(outputs, shares / shares.sum(), precision="highest")
        aims = means[: len(rows)] + curvature.residuals(feedback, mixer)[:, -1]
        aims = project_offsets(mixer.decision_set, mixer.gamma * aims) / mixer.gamma
        window = _RecentRows(
            kept_rows,
            window.aims.at[new].set(aims, mode="drop"),
            window.weights.at[new].set(weights, mode="drop"),
            window.written + jnp.sum(live, dtype=jnp.uint32),
        )
        all_weights = jnp.concatenate([weights, jnp.where(live.any(), window.weights[drawn], 0)])
        errors = all_weights[:, None] * (jnp.concatenate([aims, window.aims[drawn]]) - means)
        level += divide(errors[: len(rows)].sum(axis=0), before.rows + weights.sum())

        splits, squares, leaves, masses = (part.array for part in stack.copies)
        kept = 1 / (1 + jnp.sum(live, dtype=float) / _MEMORY)
        # In units of the set's width, since a slope is a product of two actions and gets squared.
        unit = divide(jnp.ones(()), half_width(mixer.decision_set))
        slopes = _split_slopes(features, gates, reach, leaves, errors * unit * unit)
        squares = kept * squares + slopes**2
        scale = (squares + _POOLING * squares.mean()) * (
            1 + _WARM_UP / jnp.maximum(curvature.rows, 1)
        )
        steps = slopes * jax.lax.rsqrt(jnp.where(scale > _FAINTEST, scale, 1))
        splits += self.split_rate * (1 + _GROWTH * jnp.abs(splits)) * steps

        sums = jnp.concatenate([all_weights[:, None], errors], axis=1)
        sums = jnp.einsum("ba,bln->aln", sums, reach, precision="highest")
        masses = kept * masses + sums[0]
        # The last term stops rows that meet in a leaf from moving it past their mean aim.
        inertia = _LEAF_PRIOR + jnp.sqrt(masses + _LEAF_PRIOR**2) / self.leaf_rate + sums[0]
        leaves += sums[1:] / inertia[None]

        shared = _SoftShared(scaler.observe(rows, live), curvature, level, window)
        return Stack(shared, tuple(map(CopiesLast, (splits, squares, leaves, masses))))


def _forward(stack: Stack, features: jax.Array) -> tuple[jax.Array, ...]:
    """The gates (B, depth, N), the leaves' probabilities (B, leaves, N), outputs (B, size, N)."""
    (splits,), _, (leaves,), _ = stack.copies
    gates = jax.nn.sigmoid(jnp.einsum("bf,fdn->bdn", features, splits, precision="highest"))
    reach, values = jnp.ones((1, 1, 1)), leaves[None]
    for level in range(gates.shape[1]):
        # The first split decides the lowest bit of a leaf's number, and the last the highest.
        gate, last = gates[:, level, None], gates[:, -1 - level, None, None]
        reach = jnp.concatenate([reach * (1 - gate), reach * gate], axis=1)
        left, right = jnp.split(values, 2, axis=2)
        values = left + last * (right - left)
    return gates, reach, stack.shared.level[None, :, None] + values[:, :, 0]


def _split_slopes(
    features: jax.Array, gates: jax.Array, reach: jax.Array, leaves: jax.Array, errors: jax.Array
) -> jax.Array:
    """The derivative of errors·outputs in the splits' coefficients."""
    gains = reach * jnp.einsum("ba,aln->bln", errors, leaves, precision="highest")
    depth = gates.shape[1]
    goes_right = (np.arange(2**depth) >> np.arange(depth)[:, None]) & 1
    signs = np.vstack([goes_right, np.ones(2**depth)]).astype(gains.dtype)
    sums = jnp.matmul(
        jnp.broadcast_to(signs, (len(gains), *signs.shape)), gains, precision="highest"
    )
    slopes = sums[:, :-1] - gates * sums[:, -1:]
    return jnp.einsum("bf,bdn->fdn", features, slopes, precision="highest")
