"""Oblivious trees that renew their splits and find their own step size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jboost import _checks
from jboost._mixing import Mixer
from jboost._stored import stored_as
from jboost._struct import select, static
from jboost._vectors import divide
from jboost._xla import stored_or_zero
from jboost.learners import _leaves
from jboost.learners._adaptive.curvature import Curvature, blend
from jboost.learners._adaptive.level import Level
from jboost.learners._adaptive.rate import Rate
from jboost.learners._adaptive.renewal import Renewal
from jboost.learners._adaptive.splits import Splits, Window, with_signs
from jboost.learners._leaves import Leaves
from jboost.learners._protocol import Feedback, Stack, StackedLearner

_MAX_AGE = 2.0**15  # rounds, past which renewal slows no further
_WATCHED = 32  # copies whose last steps set the rate
_RATE, _PRIOR_ROWS = 14.0, 2.0  # a leaf's step is _RATE/(its rows + _PRIOR_ROWS), before limits
_DAMPING = 3.0  # keeps the first copies, which weigh most in their own mix, from overshooting


@stored_as("learners.Pace")
class _Pace(NamedTuple):
    """The small shared statistics, which change every round."""

    rounds: jax.Array
    usual_weight: jax.Array
    level: Level
    curvature: Curvature
    rate: Rate


@stored_as("learners.AdaptiveShared")
class _Shared(NamedTuple):
    pace: _Pace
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
    max_step: Any = 1.0
    prior: Any = None

    def __post_init__(self) -> None:
        self._set(
            depth=None if self.depth is None else _checks.integer("depth", self.depth, most=24),
            window=_checks.integer("window", self.window, least=2, most=8191),
            candidates=_checks.integer("candidates", self.candidates, most=30),
            max_step=_checks.fraction("max_step", self.max_step),
            prior=None if self.prior is None else _checks.real("prior", self.prior, scalar=False),
        )

    def _init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        center, count, depth = mixer.decision_set.center, mixer.num_learners, self._depth(mixer)
        if jnp.shape(self.prior if self.prior is not None else 0) not in ((), center.shape):
            raise ValueError(
                f"prior must be one number or have the set's shape {center.shape}, "
                f"got {jnp.shape(self.prior)}"
            )
        zero, size = jnp.zeros(()), center.size
        shared = _Shared(
            _Pace(zero, zero, Level.at(center), Curvature.empty(), Rate.empty()),
            Splits.empty((depth, count)),
            Window.empty(self.window, context.size, size),
            jnp.zeros((min(count, _WATCHED) << depth, size)),
            Renewal.empty(key, context.size),
        )
        return Stack(shared, Leaves.empty(count, depth, size))

    def _start(self, stack: Stack, mixer: Mixer) -> jax.Array:
        shape = mixer.decision_set.center.shape
        return mixer.decision_set.project(self._level(stack.shared.pace).reshape(shape))

    def _predict_stack(self, stack: Stack, context: jax.Array, mixer: Mixer) -> jax.Array:
        values = stack.copies.read(_slots(stack, context))[0]
        actions = self._actions(stack.shared.pace, values, mixer)[0]
        return actions.reshape(-1, *mixer.decision_set.center.shape)

    def _update_stack(
        self, stack: Stack, context: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        return self._learn(stack, context, feedback, mixer, stale=False)

    def _update_stack_batch(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        def learn(stack: Stack, row: tuple[jax.Array, Feedback]) -> tuple[Stack, None]:
            return self._learn(stack, *row, mixer, stale=len(contexts) > 1), None

        return jax.lax.scan(learn, stack, (contexts, feedback))[0]

    def _depth(self, mixer: Mixer) -> int:
        size = mixer.decision_set.center.size
        return self.depth or (10 if size == 1 else 9 if size <= 4 else 8)

    def _level(self, pace: _Pace) -> jax.Array:
        base = pace.level.base if self.prior is None else jnp.ravel(self.prior)
        return base + pace.level.echo.value

    def _actions(self, pace: _Pace, values: jax.Array, mixer: Mixer) -> tuple[jax.Array, jax.Array]:
        """The copies' actions, and how far projection moved the points that they stand for."""
        center = mixer.decision_set.center
        flat = center.reshape(1, -1)
        wanted = flat + mixer.gamma * (values + (self._level(pace)[None] - flat))
        actions = jax.vmap(mixer.decision_set.project)(wanted.reshape(-1, *center.shape))
        actions = actions.reshape(wanted.shape)
        return actions, (actions - wanted) * (1 / mixer.gamma)

    def _learn(
        self, stack: Stack, context: jax.Array, feedback: Feedback, mixer: Mixer, stale: bool
    ) -> Stack:
        """One row. Its feedback is `stale` if rows were learnt after the points were mixed."""
        shared, leaves = stack
        pace, count, live = shared.pace, mixer.num_learners, feedback.weight > 0
        gradients, points = (field.reshape(count, -1) for field in feedback[:2])
        slots = _slots(stack, context)
        values, counts = leaves.read(slots)
        actions, clipped = self._actions(pace, values, mixer)
        etas = mixer.etas[:, None]

        rounds = jnp.minimum(pace.rounds + 1, _MAX_AGE)
        usual_weight = blend(pace.usual_weight, feedback.weight, rounds)
        weight = divide(feedback.weight, usual_weight)

        # 1. Residuals at xⁱ. A copy's gradient is taken at xⁱ⁻¹, and so omits its own effect.
        curvature = pace.curvature.observe(gradients, points, rounds)
        reach, known = curvature.inverse(mixer, caution=2 * jnp.minimum(1 / pace.rate.factor, 1))
        mixes = points
        if stale:
            mixes = mixer.mix(self._start(stack, mixer), actions.reshape(feedback.points.shape))[0]
            mixes = mixes.reshape(points.shape)
        moves = (mixes - points) + etas * (values + clipped + (self._level(pace)[None] - mixes))
        informed = gradients != 0
        residuals = -reach * gradients - informed * moves

        fixed = self.prior is not None
        level, taken = pace.level.observe(residuals[-1], known * weight, rounds, fixed)
        residuals = stored_or_zero(live, residuals) - informed * taken[None]

        # 2. Together the steps remove less than `max_step` of the residual.
        counts += weight
        steps = weight * _RATE * pace.rate.factor / (counts + _PRIOR_ROWS)
        steps /= 1 + jnp.mean(steps) / self.max_step
        steps = steps / (1 + _DAMPING * etas * steps) * residuals
        leaves = leaves.write(slots, values + live * clipped + steps, counts)

        # 3. The rate follows the agreement of this residual with the leaves' last steps.
        watched = min(count, _WATCHED)
        slots = slots[-watched:] - (count - watched << self._depth(mixer))
        last_steps, residual = shared.last_steps[slots], residuals[-1]
        rate = pace.rate.observe(jnp.sum(last_steps * residual[None]), rounds)
        last_steps = jnp.where(live & informed[-watched:], steps[-watched:], last_steps)

        # 4. Renewal.
        window = shared.window.add(context.ravel(), residual, live)
        renewal, splits, leaves = shared.renewal.advance(
            shared.splits, leaves, window, rounds, live, self.candidates
        )
        last_steps = shared.last_steps.at[slots].set(last_steps)
        pace = select(live, _Pace(rounds, usual_weight, level, curvature, rate), pace)
        return Stack(_Shared(pace, splits, window, last_steps, renewal), leaves)


def _slots(stack: Stack, context: jax.Array) -> jax.Array:
    return _leaves.slots(stack.shared.splits.passed(with_signs(context.ravel())))
