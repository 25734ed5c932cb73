"""Oblivious splits, and how new ones are chosen from the recent rows."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._stored import stored_as
from jboost._vectors import divide
from jboost._xla import pack, take

_OBLIQUE_SHARE = 2 / 3  # of the candidates, which mix two features
_LEAF_PRIOR = 5.0  # rows added to each leaf's count when a split is scored
_MERIT_FLOOR = 0.2  # so that a feature which was never chosen is still tried
_MERIT_MEMORY = 1000.0  # splits
_WILD = 32.0  # times the mean residual, past which rounding would drown the other rows
_SCORED_LEAVES = 128  # deeper levels are scored within the last 7 splits alone


@stored_as("learners.Splits")
class Splits(NamedTuple):
    """Tests `signed[first] + slope·signed[second] ≥ cut`, which a missing value fails."""

    first: jax.Array
    second: jax.Array
    slope: jax.Array
    cut: jax.Array

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> Self:
        """Splits that every context fails."""
        index = jnp.zeros(shape, jnp.int32)
        return cls(index, index, jnp.zeros(shape), jnp.full(shape, jnp.inf, float))

    def passed(self, signed: jax.Array) -> jax.Array:
        """The outcomes, shape (*splits, *rows), for `signed` of shape (2·features + 1, *rows)."""
        over_rows = (..., *(None,) * (signed.ndim - 1))
        sides = take(signed, self.first) + self.slope[over_rows] * take(signed, self.second)
        return sides >= self.cut[over_rows]


def with_signs(features: jax.Array) -> jax.Array:
    """Each feature, each negated, and a 0 that a test of one feature takes as its second."""
    features = jnp.where(jnp.isfinite(features), features, jnp.nan)
    return jnp.concatenate([features, -features, jnp.zeros_like(features[:1])])


@stored_as("learners.Window")
class Window(NamedTuple):
    """The last rows, in a ring."""

    contexts: jax.Array  # (rows, features)
    residuals: jax.Array  # (rows, action size), of the last copy
    filled: jax.Array
    position: jax.Array

    @classmethod
    def empty(cls, rows: int, features: int, action_size: int) -> Self:
        zero = jnp.int32(0)
        return cls(jnp.zeros((rows, features)), jnp.zeros((rows, action_size)), zero, zero)

    @property
    def present(self) -> jax.Array:
        return jnp.arange(len(self.contexts)) < self.filled

    def add(self, context: jax.Array, residual: jax.Array, live: jax.Array) -> "Window":
        rows = len(self.contexts)
        row = jnp.where(live, self.position, rows)
        return Window(
            self.contexts.at[row].set(context, mode="drop"),
            self.residuals.at[row].set(residual, mode="drop"),
            jnp.minimum(self.filled + live, rows),
            (self.position + live) % rows,
        )


def choose(
    key: jax.Array, window: Window, merits: jax.Array, shape: tuple[int, ...], candidates: int
) -> tuple[Splits, jax.Array, jax.Array]:
    """Grows trees level by level, taking the best of some random splits at each.

    Features are drawn in proportion to their merit, which is how often they were chosen lately.

    Returns:
        Splits of the given (depth, trees) shape, each tree's leaf for each row, and the new merits.
    """
    depth, trees = shape
    signed = with_signs(window.contexts.T)
    spreads, varies = _spreads(signed[: len(merits)], window)
    # One draw serves every choice, as each call of the generator is slow to compile.
    draws = jax.random.uniform(key, (depth, trees, 7 * candidates + window.residuals.shape[1]))
    drawn = _draw(
        draws[..., : 7 * candidates].reshape(depth, trees, 7, candidates),
        jnp.where(varies, merits + _MERIT_FLOOR, 0),
        spreads,
        signed,
        window.filled,
    )
    residuals = window.residuals * window.present[:, None]
    residuals -= jnp.sum(residuals, axis=0, keepdims=True) / jnp.maximum(window.filled, 1)
    # Scoring one random direction of the residuals costs the same for any action size.
    along = jnp.matmul(2 * draws[..., 7 * candidates :] - 1, residuals.T)
    tallies = _tallies(along, window.present)
    outcomes = pack(jnp.moveaxis(drawn.passed(signed), 2, 0))  # bit c: the row passes candidate c

    def grow(leaves: jax.Array, level: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        outcomes, tallies = level
        best = jnp.argmax(_gains(outcomes, tallies, leaves, candidates)).astype(jnp.int32)
        return 2 * leaves + (outcomes >> best & 1), best

    root = jnp.zeros((trees, len(residuals)), jnp.int32)
    leaves, best = jax.lax.scan(jax.vmap(grow), root, (outcomes, tallies))
    splits = Splits(*(jnp.take_along_axis(field, best[..., None], 2)[..., 0] for field in drawn))
    return splits, leaves, _credit(merits, splits, jnp.sum(varies))


def _spreads(columns: jax.Array, window: Window) -> tuple[jax.Array, jax.Array]:
    """Each feature's typical gap between two rows, and whether it varies or is at times missing.

    The mean is geometric, so one wild cell hardly moves it.
    """
    partners = (jnp.arange(columns.shape[1]) + window.filled // 3 + 1) % jnp.maximum(
        window.filled, 1
    )
    present = window.present[None]
    gaps = jnp.abs(columns - columns[:, partners])
    counted = present & (gaps > 0) & jnp.isfinite(gaps)
    counts = jnp.sum(counted, axis=1)
    spreads = jnp.exp(jnp.sum(jnp.log(jnp.where(counted, gaps, 1)), 1) / jnp.maximum(counts, 1))
    missing = jnp.sum(present & jnp.isnan(columns), axis=1)
    return spreads, (counts > 0) | ((missing > 0) & (missing < window.filled))


def _draw(
    draws: jax.Array, odds: jax.Array, spreads: jax.Array, signed: jax.Array, filled: jax.Array
) -> Splits:
    """Random splits that each pass through a row of the window."""
    one, other, one_sign, other_sign, kind, tilt, row = jnp.moveaxis(draws, 2, 0)
    features = len(odds)
    bounds = jnp.cumsum(odds)
    one, other = jnp.minimum(
        jnp.searchsorted(
            bounds, jnp.stack([one, other]) * bounds[-1], "right", method="compare_all"
        ),
        features - 1,
    )
    oblique = (kind < _OBLIQUE_SHARE) & (one != other)
    first = one + features * (one_sign < 0.5)
    second = jnp.where(oblique, other + features * (other_sign < 0.5), 2 * features)
    slope = jnp.where(oblique, tilt * spreads[one] / spreads[other], 0)
    row = (row * filled).astype(jnp.int32)
    # An oblique cut sits just off its row, or rounding would decide the side of all equal rows.
    cut = signed[first, row] + slope * signed[second, row] - 1e-3 * oblique * spreads[one]
    # Through a missing value, the split tells missing from present.
    cut = jnp.where(jnp.isnan(cut), -jnp.inf, cut)
    return Splits(first.astype(jnp.int32), second.astype(jnp.int32), slope, cut)


def _tallies(residuals: jax.Array, present: jax.Array) -> jax.Array:
    """Packs each row's count into the low bits of an integer, and its rounded residual above.

    The histogram is most of the cost of renewal, and this way one does the work of two.
    """
    count_bits, present = len(present).bit_length(), present[None, None]
    sizes = jnp.abs(residuals * present)
    usual = jnp.sum(sizes, axis=2, keepdims=True) / jnp.maximum(jnp.sum(present), 1)
    scale = divide(jnp.ones(()), jnp.minimum(jnp.max(sizes, axis=2, keepdims=True), _WILD * usual))
    rounded = jnp.round(((1 << (31 - 2 * count_bits)) - 1) * jnp.clip(residuals * scale, -1, 1))
    return ((rounded.astype(jnp.int32) << count_bits) + 1) * present


def _gains(
    outcomes: jax.Array, tallies: jax.Array, leaves: jax.Array, candidates: int
) -> jax.Array:
    """Each candidate's sum over the new leaves of (summed residual)²/(rows + prior)."""
    count_bits = len(tallies).bit_length()
    # One more candidate, which every row passes, gives the leaves' totals.
    places = jnp.arange(candidates + 1, dtype=jnp.int32)[None]
    rows = ((outcomes | 1 << candidates)[:, None] >> places & 1) * tallies[:, None]
    passed = jax.ops.segment_sum(rows, leaves % _SCORED_LEAVES, _SCORED_LEAVES)

    def gain(tally: jax.Array) -> jax.Array:
        sums, counts = (tally >> count_bits).astype(float), tally & ((1 << count_bits) - 1)
        return sums**2 / (counts + _LEAF_PRIOR)

    return jnp.matmul(jnp.ones(_SCORED_LEAVES), gain(passed) + gain(passed[:, -1:] - passed))[:-1]


def _credit(merits: jax.Array, splits: Splits, in_use: jax.Array) -> jax.Array:
    """Moves the merits towards the features' shares of the new splits. They average about 1."""
    features = len(merits)
    second = jnp.where(splits.second == 2 * features, splits.first, splits.second)
    used = jnp.stack([splits.first, second]).ravel() % features
    shares = jnp.bincount(used, length=features) / used.size
    rate = min(splits.cut.size / _MERIT_MEMORY, 0.25)
    return merits + rate * (shares * in_use - merits)
