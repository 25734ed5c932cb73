"""Oblivious trees that renew their splits and find their own step size."""

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks, _xla
from jboost._mixing import Mixer
from jboost._stored import stored_as
from jboost._struct import static
from jboost._types import ArrayLike, Scalar
from jboost._vectors import divide
from jboost.learners import _draws
from jboost.learners._adaptive import steps
from jboost.learners._adaptive.splits import Splits
from jboost.learners._adaptive.state import AdaptiveShared, Statistics
from jboost.learners._adaptive.window import PastRows
from jboost.learners._leaves import Leaves
from jboost.learners._offsets import flat, half_width, to_actions, to_offsets
from jboost.learners._protocol import Feedback, Stack, StackedLearner

_WATCHED = 32  # copies whose last steps set the rate
_IMPORTANCE_ROWS = 512


@stored_as("learners.AdaptiveTrees")
class AdaptiveTrees(StackedLearner):
    """The default learner: oblivious trees that renew their splits and need no step size.

    A copy's point μ + (W − μ)/γ is a shared level plus the value of its leaf. Each round:

    1. The gradients of neighbouring copies give the loss's curvature β.
    2. Copy i moves its leaf towards the minimiser of gⁱ·x + (β/2)·‖x − xⁱ⁻¹‖², with a step
       that falls as 1/(the leaf's rows).
    3. The leaves learn a row from the window again, as far as it is not already accounted for.
    4. The steps grow if residuals in a leaf agree over time, as they do under drift, and old rows
       are then left out. The level follows what all contexts share: jumps, trends and correlated
       residuals. Whatever has not come true so far is shrunk towards the best constant.
    5. Each time the stream doubles, a quarter of the trees get new splits, each the best of
       some random ones by the residuals in the window. Their leaves are fitted to the window.

    The state holds N·2^depth·(action size + 1) numbers and the window, however long the stream.

    Attributes:
        depth: Splits in a tree. `None` gives 9 for actions of up to four numbers, and else 8.
        window: How many recent rows are kept, to choose splits by and to learn again.
        candidates: How many random splits compete for each level.
        max_step: The largest share of a row's residual that one round may remove.
        prior: An action to use as the level, which is otherwise learnt. A bandit can
            put its lowest cost here, so that untried arms look good.
        replays: How many old rows are learnt again for each new one. 0 is the fastest.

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
    window: int = static(default=4096)
    candidates: int = static(default=15)
    max_step: Scalar = 1.0
    prior: ArrayLike = None
    replays: int = static(default=1)

    def __post_init__(self) -> None:
        self._set(
            depth=None if self.depth is None else _checks.integer("depth", self.depth, most=24),
            window=_checks.integer("window", self.window, least=2, most=8191),
            candidates=_checks.integer("candidates", self.candidates, most=30),
            replays=_checks.integer("replays", self.replays, least=0, most=64),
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
        leaves = Leaves.empty(count, depth, center.size)
        shared = AdaptiveShared(
            Statistics.empty(center, context.size).packed(),
            Splits.empty(depth, count),
            jnp.zeros((self.window, context.size + 3 * center.size)),
            jnp.zeros((min(count, _WATCHED) << depth, center.size)),
            _draws.seed_of(key),
        )
        return Stack(shared, leaves)

    def start(self, stack: Stack, mixer: Mixer) -> jax.Array:
        nothing = jnp.zeros((1, 1, mixer.decision_set.center.size))
        return to_actions(mixer.decision_set, self._points(stack, nothing, mixer)[0, 0])

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        values = stack.copies.read(stack.shared.splits.slots(flat(contexts)))[0]
        return to_actions(mixer.decision_set, mixer.gamma * self._points(stack, values, mixer))

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        shared, leaves = stack
        before, contexts = shared.statistics, flat(contexts)
        live, count, factor = feedback.weights > 0, len(contexts), before.rate.factor
        slots = shared.splits.slots(contexts)
        values = leaves.read(slots)[0]

        # 1. Residuals.
        outputs = mixer.weighted_sum(values)
        now, residuals, weights = self._observe(before, outputs, feedback, mixer)
        last = residuals[:, -1]
        rows = PastRows(contexts, outputs + last, last, weights)
        weights = now.curvature.weights(feedback)

        # 2. Old rows, as far as they can still be believed.
        horizon = steps.horizon(before, self.window)
        window = shared.window(now)
        ages, replayed = window.pick(self.replays * count, horizon, count)
        replayed &= live.any()
        errors = last
        if self.replays:
            old = _xla.stored(live.any(), window.read(ages))
            old_slots = shared.splits.slots(old.contexts)
            errors = steps.replay_residuals(
                old, mixer.weighted_sum(leaves.read(old_slots)[0]), factor
            )
            old = (
                old._replace(applied=old.applied + errors),
                old_slots,
                jnp.where(replayed, jnp.max(old.weights, axis=1), 0),
                errors,
            )
            rows, slots, weights, errors = jax.tree.map(
                lambda *parts: jnp.concatenate(parts), (rows, slots, weights, last), old
            )

        # 3. The leaves step. One that the set has clipped goes on from where it was clipped.
        sizes, totals, shares = steps.step_sizes(
            leaves, slots, weights, count, factor, self.max_step, mixer
        )
        wanted = mixer.gamma * self._points(stack, values, mixer)
        clipped = (
            shares * (to_offsets(mixer.decision_set, feedback.actions) - wanted) * (1 / mixer.gamma)
        )
        moves = sizes[:count] * residuals
        new, sizes = _xla.stored(live.any(), (moves + clipped, sizes))
        # A mask over 1 + `replays` blocks of B rows, since a CPU is slow across a concatenation.
        old = (sizes * errors[:, None]).reshape(-1, *new.shape)
        is_new = (np.arange(len(old)) == 0)[:, None, None, None]
        leaves = leaves.add(slots, jnp.where(is_new, new[None], old), totals)

        # 4. The rate follows the agreement of the new residuals with their leaves' last steps.
        watched = min(mixer.num_learners, _WATCHED)
        slots = slots[:count, -watched:] - (mixer.num_learners - watched << self._depth(mixer))
        last_steps = _xla.take(shared.last_steps, slots)
        agreements = jnp.sum(last_steps * last[:, None], axis=(1, 2))
        rate = now.rate.observe(agreements, live, now.curvature.rows)
        informed = flat(feedback.gradients[:, -watched:], 2) != 0
        last_steps = jnp.where(informed, moves[:, -watched:], last_steps)
        slots = jnp.where(live[:, None], slots, len(shared.last_steps))
        last_steps = shared.last_steps.at[slots].set(last_steps, mode="drop")

        # 5. Renewal.
        window = window.write(rows, jnp.concatenate([live, replayed]), ages)
        renewal, splits, leaves = now.renewal.advance(
            shared.seed,
            shared.splits,
            leaves,
            window,
            live,
            now.curvature.rows,
            horizon,
            self.candidates,
        )
        numbers = now._replace(rate=rate, ring=window.ring, renewal=renewal).packed()
        numbers = jnp.where(live.any(), numbers, shared.numbers)
        return Stack(AdaptiveShared(numbers, splits, window.table, last_steps, shared.seed), leaves)

    def feature_importances(self, stack: Stack, mixer: Mixer) -> jax.Array:
        """How much the output on the recent rows changes when a feature comes from other rows."""
        window, ages = (
            stack.shared.window(stack.shared.statistics),
            jnp.arange(_IMPORTANCE_ROWS, dtype=jnp.int32),
        )
        rows = window.read(ages * window.filled // _IMPORTANCE_ROWS).contexts
        others = jnp.roll(rows, _IMPORTANCE_ROWS // 3, axis=0)

        def output(feature: jax.Array) -> jax.Array:
            mixed = jnp.where((jnp.arange(rows.shape[1]) == feature)[None], others, rows)
            return mixer.weighted_sum(stack.copies.read(stack.shared.splits.slots(mixed))[0])

        outputs = jax.lax.map(output, jnp.arange(-1, rows.shape[1]))
        changes = jnp.sum((outputs[1:] - outputs[:1]) ** 2, axis=(1, 2))
        return divide(changes, jnp.sum(changes))

    def _depth(self, mixer: Mixer) -> int:
        size = mixer.decision_set.center.size
        return self.depth or (9 if size <= 4 else 8)

    def _level(self, statistics: Statistics) -> jax.Array:
        base = statistics.level.base if self.prior is None else jnp.ravel(self.prior)
        return base + statistics.level.carryover.value

    def _points(self, stack: Stack, values: jax.Array, mixer: Mixer) -> jax.Array:
        """The points (W − μ)/γ that (B, N, action size) leaf values stand for."""
        level, shrinkage = self._level(stack.shared.statistics), stack.shared.statistics.shrinkage
        start = level - (1 - shrinkage.share) * (level - shrinkage.mean)
        return (start - mixer.decision_set.center.ravel())[None, None] + shrinkage.share * values

    def _observe(
        self, before: Statistics, outputs: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> tuple[Statistics, jax.Array, jax.Array]:
        """Learns what all contexts share, from rows on which the leaves' mix was `outputs`.

        Returns:
            The new statistics; the (B, N, action size) residuals that are left for the leaves, as
            they would be with no shrinkage; and the weights of the last copy's residuals.
        """
        curvature, informed = before.curvature.observe(feedback), flat(feedback.gradients, 2) != 0
        played = curvature.residuals(
            feedback, mixer, caution=2 / jnp.maximum(before.rate.factor, 1)
        )
        # Until there is a secant, a residual is only a probe.
        weights = jnp.where(
            (curvature.secants > 0) | (mixer.num_learners == 1), curvature.weights(feedback), 0
        )
        claims = outputs + (self._level(before) - before.shrinkage.mean)[None]
        claims = jnp.where(informed[:, -1], claims, 0)
        held_back, total = (1 - before.shrinkage.share) * claims, jnp.sum(weights)

        common = divide(jnp.sum(weights[:, None] * (played[:, -1] - held_back), axis=0), total)
        rounds, fixed = (
            jnp.maximum(jnp.ceil(curvature.rows / len(weights)), 1),
            self.prior is not None,
        )
        level, taken = before.level.observe(common, total, len(weights), rounds, fixed)
        shrinkage = before.shrinkage
        if not fixed:
            rescale = divide(before.curvature.usual_weight, curvature.usual_weight)
            usual_size = before.level.carryover.usual_size * len(weights) ** 0.5
            shrinkage = shrinkage.observe(
                claims, played[:, -1], weights, rescale, usual_size, half_width(mixer.decision_set)
            )

        residuals = played - jnp.where(informed, (held_back + taken[None])[:, None], 0)
        return (
            before._replace(curvature=curvature, level=level, shrinkage=shrinkage),
            _xla.stored(jnp.any(feedback.weights > 0), residuals),
            jnp.where(informed[:, -1], weights[:, None], 0),
        )
