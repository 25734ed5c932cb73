"""Oblivious trees that renew their splits and find their own step size."""

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import ArrayLike, Scalar
from jboost._core.vectors import divide
from jboost._kernels import draws
from jboost._kernels.leaves import Leaves
from jboost._kernels.splits import SplitTable
from jboost.learners._adaptive import renewal, steps
from jboost.learners._adaptive.lateness import Lateness, learnt_since
from jboost.learners._adaptive.rate import compare_with_last_steps
from jboost.learners._adaptive.residuals import observe
from jboost.learners._adaptive.shrinkage import Parts, Trial
from jboost.learners._adaptive.state import AdaptiveShared, Statistics
from jboost.learners._adaptive.window import PastRows
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, to_actions, to_offsets
from jboost.learners._protocol import (
    Feedback,
    Stack,
    StackedLearner,
    rows_late,
    upkeep_is_postponed,
)

_WATCHED = 32  # copies whose last steps set the rate
_IMPORTANCE_ROWS = 512


@stored_as("learners.AdaptiveTrees")
class AdaptiveTrees(StackedLearner):
    """The default learner: oblivious trees that renew their splits and need no step size.

    A copy's point μ + (W − μ)/γ is a shared level plus the value of its leaf. Each round:

    1. The gradients give residuals, by the loss's `Curvature`. The level takes what all contexts
       share: the mean, jumps, trends and correlation in time.
    2. An old row from the window joins each new one, as far as it is not already accounted for.
    3. Each leaf steps along its residuals, by a share that falls as 1/(the leaf's rows).
    4. Whatever has not come true so far is shrunk towards the best constant. With late targets,
       each term is judged by what it said when the row was played.
    5. The steps grow if residuals in a leaf agree over time, as they do under drift, and old rows
       are then left out.
    6. Each time the stream doubles, a quarter of the trees get new splits, each the best of
       some random ones by the residuals in the window. Their leaves are fitted to the window.

    The state holds N·2^depth·(action size + 1) numbers and the window, however long the stream.

    Attributes:
        depth: Splits in a tree. `None` gives 9 for actions of up to four numbers, and else 8.
        window: How many recent rows are kept, to choose splits by and to learn again.
        candidates: How many random splits compete for each level.
        max_step: The largest share of a row's residual that one round may remove.
        prior: An action to use as the level, which is otherwise learnt. A bandit can put its lowest
            cost here, so that untried arms look good. `"center"` holds the level where it starts.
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
            depth=None if self.depth is None else checks.integer("depth", self.depth, most=24),
            window=checks.integer("window", self.window, least=2, most=8191),
            candidates=checks.integer("candidates", self.candidates, most=30),
            replays=checks.integer("replays", self.replays, least=0, most=64),
            max_step=checks.fraction("max_step", self.max_step),
        )
        if isinstance(self.prior, str):
            checks.one_of("prior", self.prior, ("center",))
        elif self.prior is not None:
            self._set(prior=checks.real("prior", self.prior, scalar=False))

    @property
    def plays_in_any_set(self) -> bool:
        return not self._has_own_level

    def for_rare_gradients(self) -> "AdaptiveTrees":
        """A learnt level would chase such gradients, and replays would fit their noise."""
        is_default = self.prior is None and self.replays <= 1
        return self.replace(prior="center", replays=0) if is_default else self

    def init_stack(self, key: jax.Array, context: jax.Array, mixer: Mixer) -> Stack:
        center, count, depth = mixer.decision_set.center, mixer.num_learners, self._depth(mixer)
        if self._has_own_level and jnp.shape(self.prior) not in ((), center.shape):
            raise ValueError(
                f"prior must be one number or have the set's shape {center.shape}, "
                f"got {jnp.shape(self.prior)}"
            )
        leaves = Leaves.empty(count, depth, center.size)
        shared = AdaptiveShared(
            Statistics.empty(center, context.size).packed(),
            SplitTable.empty(depth, count),
            jnp.zeros((self.window, context.size + 3 * center.size)),
            jnp.zeros((min(count, _WATCHED) << depth, center.size)),
            draws.seed_of(key),
            Lateness.empty(center.size),
        )
        return Stack(shared, leaves)

    def start(self, stack: Stack, mixer: Mixer) -> jax.Array:
        decision_set, nothing = (
            mixer.decision_set,
            jnp.zeros((1, 1, mixer.decision_set.center.size)),
        )
        aside = to_offsets(decision_set, stack.shared.statistics.curvature.start(mixer))
        return to_actions(decision_set, self._points(stack, nothing, mixer)[0, 0] + aside)

    def predict_stack(self, stack: Stack, contexts: jax.Array, mixer: Mixer) -> jax.Array:
        values = stack.copies.read(stack.shared.splits.slots(_features(contexts)))[0]
        return to_actions(mixer.decision_set, mixer.gamma * self._points(stack, values, mixer))

    def update_stack(
        self, stack: Stack, contexts: jax.Array, feedback: Feedback, mixer: Mixer
    ) -> Stack:
        shared, leaves = stack
        before, contexts = shared.statistics, _features(contexts)
        live, count, factor = feedback.weights > 0, len(contexts), before.rate.factor
        slots = shared.splits.slots(contexts)
        values = leaves.read(slots)[0]

        # 1. Residuals.
        outputs = mixer.weighted_sum(values)
        said = Parts(self._base(before), before.level.carryover.value, outputs)
        now, residuals, known, trial = observe(
            before, said, feedback, mixer, self.prior is not None
        )
        last, weights = residuals[:, -1], now.curvature.weights(feedback)
        rows, errors = PastRows(contexts, outputs + last, last, known), last

        # 2. Old rows, as far as they can still be believed.
        horizon, window = steps.horizon(before, self.window), shared.window(now)
        ages, replayed = window.pick(self.replays * count, horizon, count)
        replayed &= live.any()
        if self.replays:
            old = window.read(ages)
            old_weights = jnp.where(replayed, jnp.max(old.weights, axis=1), 0)
            rows, slots, errors, weights = jax.tree.map(
                lambda *parts: jnp.concatenate(parts),
                (rows, slots, errors, weights),
                (*steps.replay(old, shared.splits, leaves, factor, mixer), old_weights),
            )

        # 3. The leaves step. One that the set has clipped goes on from where it was clipped.
        sizes, totals, shares = steps.step_sizes(
            leaves, slots, weights, count, factor, self.max_step, mixer
        )
        played = to_offsets(mixer.decision_set, feedback.actions)
        clipped = (played - mixer.gamma * self._points(stack, values, mixer)) * (1 / mixer.gamma)
        moves = sizes[:count] * residuals
        leaves = leaves.step(slots, moves + shares * clipped, totals, sizes, errors)

        # 4. How much of what was said has come true.
        now, lateness = self._judge(now, shared, said, trial, slots[:count], sizes[:count], live)

        # 5. The rate.
        unwatched = max(mixer.num_learners - _WATCHED, 0)
        slots = slots[:count, unwatched:] - (unwatched << self._depth(mixer))
        agreements, last_steps = compare_with_last_steps(
            shared.last_steps, slots, last, moves, feedback
        )
        rate = now.rate.observe(agreements, live, now.curvature.rows)
        if mixer.memory > 1:  # residuals then agree without any drift
            rate = rate._replace(log_factor=jnp.minimum(rate.log_factor, 0))

        # 6. Renewal.
        window = window.write(rows, jnp.concatenate([live, replayed]), ages)
        owed = now.renewal.after_round(live, now.curvature.rows, mixer.num_learners)
        now = now._replace(rate=rate, ring=window.ring, renewal=owed)
        stack = Stack(
            shared._replace(rows=window.table, last_steps=last_steps, lateness=lateness), leaves
        )
        if not upkeep_is_postponed():
            stack, now = self._renew(stack, now, renewal.most_turns(count, mixer.num_learners))
        numbers = jnp.where(live.any(), now.packed(), shared.numbers)
        return Stack(stack.shared._replace(numbers=numbers), stack.copies)

    def _judge(
        self,
        now: Statistics,
        shared: AdaptiveShared,
        said: Parts,
        trial: Trial,
        slots: jax.Array,
        sizes: jax.Array,
        live: jax.Array,
    ) -> tuple[Statistics, Lateness]:
        """Finds the shares of the next prediction's terms. A prior is never shrunk."""
        has_prior = self.prior is not None
        if not (delay := rows_late()):
            shrinkage = now.shrinkage if has_prior else now.shrinkage.observe(said, trial)
            return now._replace(shrinkage=shrinkage, level_shares=jnp.zeros(2)), shared.lateness
        lateness = shared.lateness.noting(said, live, delay)
        base, carryover, gaps = lateness.when_played(live, delay)
        since = learnt_since(gaps, slots, sizes, shared.splits, shared.window(now), delay)
        claims = Parts(base, carryover, said.leaves - since).claims(
            now.shrinkage.mean, trial.informed
        )
        shrinkage, kept = now.shrinkage.averaged(trial)
        lateness, shares = lateness.observe(claims, now.shares, trial, kept, live, delay)
        shares = jnp.array([1, shares[1], 1]) if has_prior else shares
        return now.with_shares(shrinkage, shares), lateness

    def upkeep_is_due(self, stack: Stack) -> jax.Array | None:
        is_own = isinstance(stack.shared, AdaptiveShared)  # a subclass may keep more in it
        return stack.shared.statistics.renewal.is_due if is_own else None

    def upkeep(self, stack: Stack) -> Stack:
        (shared, leaves), statistics = self._renew(stack, stack.shared.statistics, None)
        return Stack(shared._replace(numbers=statistics.packed()), leaves)

    def _renew(self, stack: Stack, now: Statistics, turns: int | None) -> tuple[Stack, Statistics]:
        (shared, leaves), horizon = stack, steps.horizon(now, self.window)
        done, splits, leaves = now.renewal.take_turns(
            turns, shared.seed, shared.splits, leaves, shared.window(now), horizon, self.candidates
        )
        return Stack(shared._replace(splits=splits), leaves), now._replace(renewal=done)

    def feature_importances(self, stack: Stack, mixer: Mixer) -> jax.Array:
        """How much the output on the recent rows changes when a feature comes from other rows."""
        window = stack.shared.window(stack.shared.statistics)
        ages = jnp.arange(_IMPORTANCE_ROWS, dtype=jnp.int32)
        rows = window.read(ages * window.filled // _IMPORTANCE_ROWS).contexts
        others = jnp.roll(rows, _IMPORTANCE_ROWS // 3, axis=0)

        def output(feature: jax.Array) -> jax.Array:
            mixed = jnp.where((jnp.arange(rows.shape[1]) == feature)[None], others, rows)
            return mixer.weighted_sum(stack.copies.read(stack.shared.splits.slots(mixed))[0])

        outputs = jax.lax.map(output, jnp.arange(-1, rows.shape[1]))
        changes = jnp.sum((outputs[1:] - outputs[:1]) ** 2, axis=(1, 2))
        return divide(changes, jnp.sum(changes))

    @property
    def _has_own_level(self) -> bool:
        return not (self.prior is None or isinstance(self.prior, str))

    def _depth(self, mixer: Mixer) -> int:
        size = mixer.decision_set.center.size
        return self.depth or (9 if size <= 4 else 8)

    def _base(self, statistics: Statistics) -> jax.Array:
        base = statistics.level.base
        return jnp.broadcast_to(jnp.ravel(self.prior), base.shape) if self._has_own_level else base

    def _points(self, stack: Stack, values: jax.Array, mixer: Mixer) -> jax.Array:
        """The points (W − μ)/γ that (B, N, action size) leaf values stand for."""
        now = stack.shared.statistics
        base, (of_base, of_carryover, of_leaves) = self._base(now), now.shares
        start = base - (1 - of_base) * (base - now.shrinkage.mean)
        start += of_carryover * now.level.carryover.value
        return (start - mixer.decision_set.center.ravel())[None, None] + of_leaves * values


def _features(contexts: jax.Array) -> jax.Array:
    """One flat row for each context, in which an infinite value is missing."""
    return jnp.where(jnp.isfinite(flat(contexts)), flat(contexts), jnp.nan)
