"""Oblivious trees that renew their splits and find their own step size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost import _checks
from jboost._mixing import Mixer
from jboost._stored import stored_as
from jboost._struct import over_rows, select, static
from jboost._types import Scalar
from jboost._xla import stored_or_zero
from jboost.learners import _leaves
from jboost.learners._adaptive.level import Level
from jboost.learners._adaptive.rate import Rate
from jboost.learners._adaptive.renewal import Renewal
from jboost.learners._adaptive.splits import Splits, Window, with_signs
from jboost.learners._curvature import Curvature
from jboost.learners._leaves import Leaves
from jboost.learners._offsets import flat, to_actions, to_offsets
from jboost.learners._protocol import Feedback, Stack, StackedLearner

_MAX_AGE = 2.0**15  # rounds, past which renewal slows no further
_WATCHED = 32  # copies whose last steps set the rate
_RATE, _PRIOR_ROWS = 14.0, 2.0  # a leaf's step is _RATE/(its rows + _PRIOR_ROWS), before limits
_DAMPING = 3.0  # keeps the first copies, which weigh most in their own mix, from overshooting


@stored_as("learners.AdaptiveShared")
class _Shared(NamedTuple):
    curvature: Curvature
    level: Level
    rate: Rate
    splits: Splits  # (depth, N), the faster order; small enough for every device to hold whole
    window: Window
    last_steps: jax.Array  # (watched copies·leaves, action size)
    renewal: Renewal


@stored_as("learners.AdaptiveTrees")
class AdaptiveTrees(StackedLearner):
    """The default learner: oblivious trees that renew their splits and need no step size.

    A copy's point μ + (W − μ)/γ is a shared level plus the value of its leaf. Each round:

    1. The gradients of neighbouring copies give the loss's curvature β.
    2. Copy i moves its leaf towards the minimiser of gⁱ·x + (β/2)·‖x − xⁱ⁻¹‖², with a step
       that falls as 1/(the leaf's rows).
    3. The steps grow if residuals in a leaf agree over time, as they do under drift. The
       level follows what all contexts share: jumps, trends and correlated residuals.
    4. In round t about N/(3t) trees get new splits, each the best of some random ones by the
       gradients on the last rows. A new leaf starts from the old tree's mean output.

    The state holds N·2^depth·(action size + 1) numbers and the window, however long the stream.

    Attributes:
        depth: Splits in a tree. `None` gives 10 for one number, 9 for up to four, and 8 for more.
        window: How many recent rows choose the splits.
        candidates: How many random splits compete for each level.
        max_step: The largest share of a row's residual that one round may remove.
        prior: An action to use as the level, which is otherwise learnt. A bandit can
            put its lowest cost here, so that untried arms look good.

    Example:
        >>> import jax, jboost
        >>> from jboost import learners, losses, sets
        >>> learner = learners.AdaptiveTrees(depth=3, window=32, candidates=4)
        >>> booster = jboost.OnlineBooster(sets.Box(0.0, 1.0), losses.Squared(), learner, 8)
        >>> contexts = jax.random.normal(jax.random.key(0), (500, 2))
        >>> state = booster.init(jax.random.key(1), contexts[0])
        >>> state, trace = jboost.run(booster, state, contexts, contexts[:, 0] > 0)
        >>> bool(trace.losses[250:].mean() < 0.1)
        True
    """

    depth: int | None = static(default=None)
    window: int = static(default=1024)
    candidates: int = static(default=15)
    max_step: Scalar = 1.0
    prior: Scalar = None

    def __post_init__(self) -> None:
        self._set(
            depth=None if self.depth is None else _checks.integer("depth", self.depth, most=24),
            window=_checks.integer("window", self.window, least=2, most=8191),
            candidates=_checks.integer("candidates", self.candidates, most=30),
            max_step=_checks.fraction("max_step", self.max_step),
            prior=None if self.prior is None else _checks.real("prior", self.prior, scalar=False),
        )

    @property
    def plays_in_any_set(self) -> bool:
        return self.prior is None

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        center, count, depth = mixer.decision_set.center, mixer.num_learners, self._depth(mixer)
        if jnp.shape(self.prior if self.prior is not None else 0) not in ((), center.shape):
            raise ValueError(
                f"prior must be one number or have the set's shape {center.shape}, "
                f"got {jnp.shape(self.prior)}"
            )
        size = center.size
        shared = _Shared(
            Curvature.empty(),
            Level.at(center),
            Rate.empty(),
            Splits.empty((depth, count)),
            Window.empty(self.window, context.size, size),
            jnp.zeros((min(count, _WATCHED) << depth, size)),
            Renewal.empty(key, context.size),
        )
        return Stack(shared, Leaves.empty(count, depth, size))

    def start(self, stack: Stack, mixer: Mixer) -> jax.Array:
        shape = mixer.decision_set.center.shape
        return mixer.decision_set.project(self._level(stack.shared.level).reshape(shape))

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        values = stack.copies.read(_slots(stack, contexts))[0]
        return to_actions(mixer.decision_set, self._wanted(stack, values, mixer))

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        def learn(stack: Stack, row: tuple[jax.Array, Feedback]) -> tuple[Stack, None]:
            context, one = jax.tree.map(lambda part: part[None], row)
            return self._learn(stack, context, one, mixer, stale=True), None

        if len(contexts) == 1:
            return self._learn(stack, contexts, feedback, mixer, stale=False)
        return jax.lax.scan(learn, stack, (contexts, feedback))[0]

    def feature_importances(self, stack: Stack, mixer: Mixer) -> jax.Array:
        merits = stack.shared.renewal.merits
        return merits / jnp.sum(merits)

    def _depth(self, mixer: Mixer) -> int:
        size = mixer.decision_set.center.size
        return self.depth or (10 if size == 1 else 9 if size <= 4 else 8)

    def _level(self, level: Level) -> jax.Array:
        return (level.base if self.prior is None else jnp.ravel(self.prior)) + level.carryover.value

    def _wanted(self, stack: Stack, values: jax.Array, mixer: Mixer) -> jax.Array:
        level = self._level(stack.shared.level) - mixer.decision_set.center.ravel()
        return mixer.gamma * (values + level[None, None])

    def _learn(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer, stale: bool
    ) -> Stack:
        """One row. Its feedback is `stale` if rows were learnt after the points were mixed."""
        shared, leaves = stack
        count, live, etas = mixer.num_learners, feedback.weights[0] > 0, mixer.etas[:, None]
        slots = _slots(stack, contexts)
        values, counts = leaves.read(slots)
        wanted = self._wanted(stack, values, mixer)
        actions = to_actions(mixer.decision_set, wanted)
        clipped = (to_offsets(mixer.decision_set, actions) - wanted)[0] * (1 / mixer.gamma)
        values, counts, slots = values[0], counts[0], slots[0]

        # 1. Residuals.
        curvature = shared.curvature.observe(feedback)
        rounds, weight = jnp.minimum(curvature.rows, _MAX_AGE), curvature.weights(feedback)[0]
        informed, caution = flat(feedback.gradients[0]) != 0, 2 / jnp.maximum(shared.rate.factor, 1)
        residuals = curvature.residuals(feedback._replace(actions=actions), mixer, 1.0, caution)[0]
        if stale:
            mixes = mixer.mix(self.start(stack, mixer), actions[0])[0]
            residuals -= informed * (1 - etas) * flat(mixes - feedback.points[0])

        known, fixed = (curvature.secants > 0) | (count == 1), self.prior is not None
        level, taken = shared.level.observe(residuals[-1], known * weight, rounds, fixed)
        residuals = stored_or_zero(live, residuals) - informed * taken[None]

        # 2. Together the steps remove less than `max_step` of the residual.
        counts += weight
        steps = weight * _RATE * shared.rate.factor / (counts + _PRIOR_ROWS)
        steps /= 1 + jnp.mean(steps) / self.max_step
        steps = steps / (1 + _DAMPING * etas * steps) * residuals
        leaves = leaves.write(slots[None], values + live * clipped + steps, counts)

        # 3. The rate follows the agreement of this residual with the leaves' last steps.
        watched = min(count, _WATCHED)
        slots = slots[-watched:] - (count - watched << self._depth(mixer))
        last_steps, residual = shared.last_steps[slots], residuals[-1]
        rate = shared.rate.observe(jnp.sum(last_steps * residual[None]), rounds)
        last_steps = jnp.where(live & informed[-watched:], steps[-watched:], last_steps)

        # 4. Renewal.
        window = shared.window.add(contexts.ravel(), residual, live)
        renewal, splits, leaves = shared.renewal.advance(
            shared.splits, leaves, window, jnp.maximum(rounds, 1), live, self.candidates
        )
        last_steps = shared.last_steps.at[slots].set(last_steps)
        level, rate = select(live, (level, rate), (shared.level, shared.rate))
        return Stack(_Shared(curvature, level, rate, splits, window, last_steps, renewal), leaves)


def _slots(stack: Stack, contexts: jax.Array) -> jax.Array:
    splits = stack.shared.splits
    return over_rows(lambda row: _leaves.slots(splits.passed(with_signs(row))), flat(contexts))
