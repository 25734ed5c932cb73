"""The linear base under a regression of costs, and the scale in which the costs are learnt."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as
from jboost._core.vectors import divide, norm
from jboost._kernels.xla import apart_on_gpu
from jboost.extension import _outsize
from jboost.extension._outsize import Coordinates
from jboost.learners import LinearModel
from jboost.sets import ConvexSet

_SURPRISE = 2.0  # the most by which a row's log size counts as differing from its prediction
_DEAREST = 1e6  # predicted sizes, the most that a closed coordinate is charged
_LIKELY = 0.25  # the predicted chance at which a coordinate is taken to be closed
_FORGIVEN = 1.5  # closures that were not predicted, so that a lone wild cost is forgotten
_MEMORY = 8000.0  # rows
_UNEVEN = 30.0  # times their usual size, by which the costs outweigh the change in one of them
_REFITS = 3  # of a whole data set, each with the sizes that the one before predicts


class Costs(NamedTuple):
    """B rows of gradients, shape (B, d), and their flat contexts."""

    contexts: jax.Array
    gradients: jax.Array
    within: ConvexSet  # whose `parallel_part` drops what is the same for every action


class _Lesson(NamedTuple):
    """What B rows teach, in units of their predicted sizes."""

    ordinary: jax.Array  # (B, d): within the set's plane, with the closed coordinates filled in
    excess: jax.Array  # (B, d): what that leaves out, which is 0 unless a coordinate is closed
    surprise: jax.Array  # (B,): the log of `ordinary`'s length, before it was cut short
    is_zero: jax.Array  # (B,)


@stored_as("extension.CostModel")
class CostModel(NamedTuple):
    """Predicts a row's gradient g, its size s, and which coordinates are closed.

    The learners are taught g/s. As s depends on the context and not on the row's own noise, the
    best action for g/s is the best for g, and rows of large costs no longer drown the others.
    """

    base: LinearModel  # of g/s, of whether each coordinate is closed, and of log s less its level
    coordinates: Coordinates
    rows: jax.Array
    level: jax.Array  # of log s, which follows a change of units within a few rows
    lean: jax.Array  # the mean of the last few rows' surprises, which is large after such a change
    unit: jax.Array  # the first size, so that gradients stay in about the loss's own units
    peaks: jax.Array  # (3,), the largest recent sizes over their predictions
    heights: jax.Array  # (d,): each coordinate's excess when it was last closed
    unforeseen: jax.Array  # (d,): how often it was lately closed without warning
    labelled: jax.Array  # the recent share of rows that, like a class's costs, take two values
    claims: jax.Array  # (2,): Σxy and Σx², to regress what the base left on what the learners said

    @classmethod
    def empty(cls, num_features: int, size: int) -> Self:
        zero, zeros = jnp.zeros(()), jnp.zeros(size)
        base, coordinates = LinearModel.empty(num_features, 2 * size + 1), Coordinates.empty(size)
        return cls(
            base,
            coordinates,
            zero,
            zero,
            zero,
            zero + 1,
            jnp.zeros(3),
            zeros,
            zeros,
            zero,
            jnp.zeros(2),
        )

    def expected(self, contexts: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The predicted g/s, and the expected excess of each coordinate."""
        costs, chances, _ = self._predict(contexts)
        rates = jnp.maximum(self.unforeseen - _FORGIVEN, 0) / jnp.maximum(self.rows / 3, 1)
        chances = jnp.where(chances > _LIKELY, 1, jnp.minimum(rates, 1)[None])
        return jnp.where(self.is_used, costs, 0), chances * self.heights[None]

    def sizes(self, contexts: jax.Array) -> jax.Array:
        return jnp.exp(self.level + self._predict(contexts)[2])

    def scaled(self, costs: Costs) -> jax.Array:
        """g/s."""
        return self._lesson(costs).ordinary

    @property
    def is_used(self) -> jax.Array:
        """Not for the costs of classes, which trees learn better whole than less a linear fit."""
        return self.labelled < 0.5

    @property
    def trust(self) -> jax.Array:
        """How much of what the learners have added to the base has come true."""
        slope = jnp.clip(divide(self.claims[0], self.claims[1]), 0, 1)
        return jnp.where(self.is_used & (self.claims[1] > 0), slope, 1)

    @property
    def is_uneven(self) -> jax.Array:
        """Whether some cost changes too little for a projected gradient step to notice."""
        size = len(self.heights)
        return _UNEVEN * size**0.5 * jnp.min(self.base.spreads[:size]) < 1

    def measure(self, costs: Costs, live: jax.Array) -> "CostModel":
        """Updates the scales, which B rows need before they can be learnt."""
        live &= jnp.isfinite(costs.gradients).all(axis=1) & (costs.gradients != 0).any(axis=1)
        rows = jnp.minimum(self.rows + jnp.sum(live, dtype=float), _MEMORY)
        model = self._replace(coordinates=self.coordinates.observe(costs.gradients, live, rows))
        _, _, surprise, is_zero = CostModel._lesson(model, costs)
        live &= ~is_zero
        count = jnp.sum(live, dtype=float)
        rows = jnp.minimum(self.rows + count, _MEMORY)
        mean = divide(jnp.sum(jnp.where(live, surprise, 0)), count)
        lean = self.lean + jnp.sign(count) * (jnp.clip(mean, -_SURPRISE, _SURPRISE) - self.lean) / 4
        move = _outsize.recent_mean(jnp.zeros(()), surprise, live, rows)
        move += jnp.clip(jnp.abs(lean) - 1, 0, 1) * (mean - move)
        is_calm = live & (self.lean < 0.7)  # a run of large rows is no sign of rare large costs
        return model._replace(
            rows=rows,
            level=self.level + move,
            lean=jnp.where(self.rows > 0, lean, 0),
            unit=jnp.where(self.rows > 0, self.unit, jnp.exp(self.level + move)),
            labelled=_outsize.recent_mean(self.labelled, _is_label(costs.gradients), live, rows),
            peaks=_outsize.with_peaks(self.peaks, jnp.exp(surprise - move), is_calm),
        )

    def judge(self, claims: jax.Array, outcomes: jax.Array, live: jax.Array) -> "CostModel":
        """Takes in what the learners added to the base in B rows, and what they should have."""
        products = jnp.where(live[None, :, None], jnp.stack([claims * outcomes, claims**2]), 0)
        return self._replace(claims=self._kept(live) * self.claims + products.sum(axis=(1, 2)))

    def learn(self, costs: Costs, weights: jax.Array) -> "CostModel":
        """Learns B rows that were measured."""
        lesson = self._lesson(costs)
        base = self.base.observe(costs.contexts, self._outputs(costs, lesson), weights)
        return self._with_closures(costs, lesson, weights > 0)._replace(base=base)

    def fit(self, costs: Costs, weights: jax.Array) -> "CostModel":
        """Measures and learns a whole data set."""

        def refit(_: int, last: CostModel) -> CostModel:
            model = self._replace(base=last.base).measure(costs, weights > 0)
            lesson = CostModel._lesson(model, costs)
            base = self.base.fit(costs.contexts, CostModel._outputs(model, costs, lesson), weights)
            return CostModel._with_closures(model, costs, lesson, weights > 0)._replace(base=base)

        return jax.lax.fori_loop(0, _REFITS, refit, self)

    def _predict(self, contexts: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        apart, size = self.base.predict(contexts, apart=True), len(self.heights)
        return self.base.predict(contexts)[:, :size], apart[:, size:-1], apart[:, -1]

    @jax.jit
    def _lesson(self, costs: Costs) -> _Lesson:
        def in_plane(row: jax.Array) -> jax.Array:
            return costs.within.parallel_part(row.reshape(costs.within.center.shape)).ravel()

        gradients, closed = self.coordinates.split(costs.gradients)
        # A cost that every action must pay, such as all those of one worker, closes nothing.
        avoidable = jax.vmap(in_plane)(closed.astype(float))
        closed &= avoidable > jnp.maximum(0.15 * avoidable.max(axis=1, keepdims=True), 1e-3)
        usual = jnp.mean(gradients, axis=1, where=~closed, keepdims=True)
        usual = jnp.where(closed.all(axis=1, keepdims=True), 0, usual)
        ordinary = jax.vmap(in_plane)(jnp.where(closed, usual, gradients))

        sizes, lengths = self.sizes(costs.contexts)[:, None], jax.vmap(norm)(ordinary)[:, None]
        excess = jnp.where(closed, jnp.minimum((gradients - usual) / sizes, _DEAREST), 0)
        ordinary = divide(ordinary, jnp.maximum(sizes, lengths / _outsize.row_limit(self.peaks)))
        surprise = jnp.log(jnp.where(lengths > 0, lengths, sizes)) - jnp.log(sizes)
        return apart_on_gpu(_Lesson(ordinary, excess, surprise[:, 0], lengths[:, 0] == 0))

    def _outputs(self, costs: Costs, lesson: _Lesson) -> jax.Array:
        log_sizes = self._predict(costs.contexts)[2] + jnp.clip(
            lesson.surprise, -_SURPRISE, _SURPRISE
        )
        parts = lesson.ordinary, (lesson.excess > 0).astype(float), log_sizes[:, None]
        return jnp.concatenate(parts, axis=1)

    def _with_closures(self, costs: Costs, lesson: _Lesson, live: jax.Array) -> "CostModel":
        closed = live[:, None] & (lesson.excess > 0)
        count = jnp.sum(closed, axis=0, dtype=float)
        heights = divide(jnp.sum(jnp.where(closed, lesson.excess, 0), axis=0), count)
        missed = closed & (self._predict(costs.contexts)[1] <= _LIKELY)
        return self._replace(
            heights=jnp.where(count > 0, heights, self.heights),
            unforeseen=self._kept(live) * self.unforeseen + jnp.sum(missed, axis=0, dtype=float),
        )

    def _kept(self, live: jax.Array) -> jax.Array:
        """A sum's memory is a third of the stream, so the first mistakes are soon forgotten."""
        return 1 / (1 + 3 * jnp.sum(live, dtype=float) / jnp.maximum(self.rows, 1))


def _is_label(gradients: jax.Array) -> jax.Array:
    """1 for each row that takes just two values. With two coordinates, one of them must be 0."""
    low, high = gradients.min(axis=1, keepdims=True), gradients.max(axis=1, keepdims=True)
    is_telling = (gradients.shape[1] > 2) | (gradients == 0).any(axis=1)
    return (((gradients == low) | (gradients == high)).all(axis=1) & is_telling).astype(float)
