"""Turns gradients of any scale into residuals, which have the units of an action."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.types import Scalar
from jboost._core.vectors import divide, greatest
from jboost._kernels.copies import once
from jboost.learners._mixing import Mixer
from jboost.learners._offsets import flat, half_width, to_actions, to_offsets
from jboost.learners._protocol import Feedback

MEMORY = 500.0  # rows, after which a running mean starts to forget
_MOST_ROWS = 2.0**20  # the count stops here, so step sizes that fall with it never reach 0
_WEIGHT_MEMORY = 4096.0  # rows; long enough to hold several of a rare, heavily weighted class
_HEAVIEST = 300.0  # times the usual weight; one heavier row would silence all the others
_PROBES = 16  # copies, spread along the stack, that measure the curvature
_NEGLIGIBLE = 3e-3  # of the largest gradient: one below this counts as 0
_WILD = 10.0  # a row whose gradient is this many times any other's sets no scale
_ROUNDING = 16.0  # rounding errors, within which two mixes are one point and give no secant
_CLEAR = 100.0  # the same once there is a secant, which rougher ones would only blur
_FORGETTING = 1e-4  # a row, for the largest gradients
_CAUTION = 2.0  # times the secants' scatter, added to their mean on a still stream
# Correlations of successive gradients: what chance gives a still stream, and what shows full drift.
_STILL, _DRIFTING = 0.05, 0.25
_ASIDE = 0.05  # the first x⁰ from the centre, as a share of the set's half width
# Where no curvature limits it, the largest gradient steps across this share of the set's width:
_FIRST_STEP = 1e-3  # before any is measured, only to spread the mixes
_FLAT_STEP = 1 / 8  # under a loss that is flat, or flat between kinks
_LONE_STEP = 0.7  # with one copy, which has no second point to measure by


class _Numbers(NamedTuple):
    """What a `Curvature` keeps. The order is part of the file format."""

    rows: jax.Array
    secants: jax.Array  # how many were measured, up to `MEMORY`
    mass: jax.Array  # the recent rows' total weight
    weight: jax.Array  # the usual one
    density: jax.Array  # the share of gradients that are not 0
    secant: jax.Array  # their mean
    scatter: jax.Array  # of the secants
    largest: jax.Array  # gradient
    runner_up: jax.Array  # the largest in any other row
    push: jax.Array  # the last round's gradient at the last copy, as one number of at most 1
    energy: jax.Array  # the mean square of those
    correlation: jax.Array  # of each with the one before


@jax.jit  # so that it is traced once
def _named(numbers: jax.Array) -> _Numbers:
    return _Numbers(*numbers)


@stored_as("learners.Curvature")
class Curvature(NamedTuple):
    """The curvature β of the loss, measured from the gradients along the stack.

    Neighbouring copies get the gradient of one loss at two points, and that is a secant of it.
    Copy i gets gⁱ at xⁱ⁻¹, so it never sees its own effect, which the booster multiplies by ηᵢ/γ.
    Left to follow gⁱ it would run to the edge of the set. Its residual allows for that effect:

        rⁱ = −gⁱ/β − (xⁱ − xⁱ⁻¹)

    Under the squared loss this is the target less xⁱ. Keep one in a stack's shared state.
    """

    numbers: jax.Array  # the `_Numbers` as one vector, which a GPU updates in one launch

    @classmethod
    def empty(cls) -> Self:
        """Returns one that has observed nothing."""
        return cls(jnp.zeros(len(_Numbers._fields)))

    def start(self, mixer: Mixer) -> jax.Array:
        """Returns an x⁰ that gives a secant in the first round, when all the copies agree.

        It is the centre, but in that round a point beside it, which a first step size of 1 erases.
        A learner needs it if its copies start alike, or if it keeps what each row aimed at.
        """
        decision_set = mixer.decision_set
        offset = _ASIDE * half_width(decision_set) * _slant(decision_set.center.size)
        is_useful = (self.rows == 0) & (mixer.num_learners > 1)
        return jnp.where(is_useful, to_actions(decision_set, offset), decision_set.center)

    def observe(self, feedback: Feedback) -> "Curvature":
        """Learns from a round. Call it before `residuals` and `weights`."""
        old, live = _named(self.numbers), feedback.weights > 0
        count = jnp.sum(live, dtype=float)
        rows = jnp.minimum(self.rows + count, _MOST_ROWS)
        mass, weight = _weigh(old, feedback.weights, count)

        gradients, sizes = _probes(feedback.gradients), jnp.where(live, _sizes(feedback), 0)
        kept = 1 / (1 + _FORGETTING * count)
        largest, runner_up = _two_largest(kept * old.largest, kept * old.runner_up, sizes)
        scale = _believed(largest, runner_up)
        is_felt = jnp.any(jnp.abs(gradients) > _NEGLIGIBLE * self.scale, axis=2)
        density = running_mean(old.density, jnp.mean(is_felt, axis=1, dtype=float), live, rows)

        # Only a second gradient can show that the first was wild, and its secant is then dropped.
        secant, measured = self._secant(feedback)
        measured &= live & ((sizes <= scale) | (scale == 0))
        is_false_start = (old.runner_up == 0) & (scale > 0) & (old.largest > _WILD * scale)
        secants = jnp.where(is_false_start, 0, self.secants) + jnp.sum(measured, dtype=float)
        secant = jnp.where(measured, secant, 0)
        mean = running_mean(jnp.where(is_false_start, 0, old.secant), secant, measured, secants)
        scatter = running_mean(old.scatter, jnp.abs(secant - mean), measured, secants)

        lasts = divide(gradients[:, -1], jnp.maximum(scale, sizes)[:, None])
        lasts = jnp.mean(lasts * _slant(lasts.shape[1])[None], axis=1)
        push = divide(jnp.sum(jnp.where(live, lasts, 0)), count)
        rounds = divide(rows, count)
        energy = running_mean(old.energy, push**2, count > 0, rounds)
        product = divide(push * old.push, energy + _NEGLIGIBLE**2)
        correlation = running_mean(old.correlation, product, count > 0, MEMORY)
        push = jnp.where(count > 0, push, old.push)

        counts = rows, jnp.minimum(secants, MEMORY), mass
        means, pushes = (weight, density, mean, scatter), (push, energy, correlation)
        return Curvature(once(jnp.stack(_Numbers(*counts, *means, largest, runner_up, *pushes))))

    def residuals(
        self, feedback: Feedback, mixer: Mixer, damping: Scalar = 1.0, caution: Scalar = None
    ) -> jax.Array:
        """Returns each row's rⁱ, flattened to the shape (B, N, action size).

        Args:
            feedback: The round's.
            mixer: The booster's.
            damping: From 0 to 1: how far a copy allows for its own effect.
            caution: A kinked loss has scattered secants, and steps by their mean alone would feed
                their own noise. This multiple of the scatter is added to β. `None` is 2 on a still
                stream, and falls to 0 with the `drift`, which only long steps can follow.
        """
        caution = _CAUTION * (1 - self.drift) if caution is None else caution
        gradients, decision_set = flat(feedback.gradients, 2), mixer.decision_set
        played, before = (to_offsets(decision_set, x) for x in (feedback.actions, feedback.points))
        moves = (damping * mixer.etas)[None, :, None] * (played * (1 / mixer.gamma) - before)
        # A wild row is its own scale, so it pulls no harder than the largest of the others.
        inverses = self._inverse(jnp.maximum(self.scale, _sizes(feedback)), mixer, caution)
        return -inverses[:, None, None] * gradients - jnp.where(gradients != 0, moves, 0)

    def weights(self, feedback: Feedback) -> jax.Array:
        """Returns each row's weight over the usual weight, shape (B,)."""
        return jnp.minimum(divide(feedback.weights, self.usual_weight), _HEAVIEST)

    def tamed(self, gradients: jax.Array) -> jax.Array:
        """Returns gradients with a wild row's cut short. A first row's are 0, as it may be wild."""
        return jnp.clip(gradients, -_WILD * self.scale, _WILD * self.scale)

    @property
    def rows(self) -> jax.Array:
        """How many rows it has observed, up to about a million."""
        return _named(self.numbers).rows

    @property
    def secants(self) -> jax.Array:
        """How many secants it has measured, up to 500."""
        return _named(self.numbers).secants

    @property
    def usual_weight(self) -> jax.Array:
        """The weights' weighted mean. Steps saturate, so a heavy row must be near 1."""
        return _named(self.numbers).weight

    @property
    def steadiness(self) -> jax.Array:
        """1 if all the secants agree, as under a quadratic loss, and less as they scatter."""
        kept = _named(self.numbers)
        return jnp.clip(divide(kept.secant, kept.secant + 2 * kept.scatter), 0, 1)

    @property
    def drift(self) -> jax.Array:
        """0 on a still stream, and up to 1 while each round's gradient foretells the next."""
        return jnp.clip((_named(self.numbers).correlation - _STILL) / (_DRIFTING - _STILL), 0, 1)

    @property
    def scale(self) -> jax.Array:
        """The largest entry of any recent gradient, leaving out a lone wild row."""
        kept = _named(self.numbers)
        return _believed(kept.largest, kept.runner_up)

    def _secant(self, feedback: Feedback) -> tuple[jax.Array, jax.Array]:
        """Each row's secant, and whether its mixes lie far enough apart to give one."""
        is_start = (self.rows == 0) & (np.arange(_probes(feedback.points).shape[1]) == 0)
        gradients, points = (
            jnp.where(is_start[None, :, None], flat(part[:, :1], 2), _probes(part))
            for part in (feedback.gradients, feedback.points)
        )
        # A coordinate with no gradient, such as an arm that was not played, says nothing.
        informed = gradients != 0
        moves = jnp.where(informed[:, 1:] | informed[:, :-1], jnp.diff(points, axis=1), 0)
        travel = jnp.sum(moves**2, axis=(1, 2))
        secant = divide(jnp.sum(jnp.diff(gradients, axis=1) * moves, axis=(1, 2)), travel)
        errors = jnp.where(self.secants > 0, _CLEAR, _ROUNDING)
        rounding = errors * jnp.finfo(points.dtype).eps * points[:, 1:]
        return secant, (travel > jnp.sum(rounding**2, axis=(1, 2))) & jnp.isfinite(secant)

    def _inverse(self, scales: jax.Array, mixer: Mixer, caution: Scalar) -> jax.Array:
        """1/β for each row."""
        # With this curvature the largest gradient would step across the whole set.
        flattest = divide(scales, 2 * half_width(mixer.decision_set))
        if mixer.num_learners == 1:
            return divide(jnp.asarray(_LONE_STEP), flattest)
        kept = _named(self.numbers)
        density, secant, scatter = kept.density, kept.secant, kept.scatter
        # Rare gradients, such as those of Algorithm 2, would teach too little with short steps.
        measured = secant + caution * density * scatter
        flatness = density * (1 - divide(secant, measured))
        curvature = jnp.maximum(
            measured, flattest * density * (1 + (1 / _FLAT_STEP - 1) * flatness)
        )
        return divide(jnp.ones(()), jnp.where(self.secants > 0, curvature, flattest / _FIRST_STEP))


def _weigh(old: _Numbers, weights: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The new mass and usual weight."""
    # The first row had no other to be limited by.
    limit = jnp.where((old.rows == 1) & (count > 0), _HEAVIEST * greatest(weights), jnp.inf)
    mass, usual = jnp.minimum(old.mass, limit), jnp.minimum(old.weight, limit)
    weights = jnp.minimum(weights, jnp.where(usual > 0, _HEAVIEST * usual, jnp.inf))
    mass = mass / (1 + count / _WEIGHT_MEMORY) + jnp.sum(weights)
    return mass, usual + jnp.sum(divide(weights, mass) * (weights - usual))


def _probes(part: jax.Array) -> jax.Array:
    """A few copies' entries of a round's gradients or points, shape (B, probes, action size)."""
    stride = max(part.shape[1] // _PROBES, 1)
    return flat(part[:, stride - 1 :: stride], 2)


def _sizes(feedback: Feedback) -> jax.Array:
    return greatest(flat(jnp.abs(_probes(feedback.gradients))))


def _two_largest(first: jax.Array, second: jax.Array, sizes: jax.Array) -> tuple[jax.Array, ...]:
    """The two largest so far, after B more."""
    peak = greatest(sizes)
    others = greatest(jnp.where(jnp.arange(len(sizes)) == jnp.argmax(sizes), 0, sizes))
    return jnp.maximum(first, peak), jnp.maximum(
        jnp.maximum(second, others), jnp.minimum(first, peak)
    )


def _believed(largest: jax.Array, runner_up: jax.Array) -> jax.Array:
    return jnp.where(largest > _WILD * runner_up, runner_up, largest)


def _slant(size: int) -> np.ndarray:
    """A fixed direction that lies along no axis, and is not level as a simplex's normal is."""
    return np.cos(np.arange(size)).astype(jnp.result_type(float))


def running_mean(
    mean: jax.Array, values: jax.Array, counted: jax.Array, count: Scalar
) -> jax.Array:
    """Takes in those of B values that are `counted`. `count` includes them."""
    span = jnp.maximum(jnp.clip(count, 1, MEMORY), jnp.sum(counted, dtype=float))
    return mean + jnp.sum(jnp.where(counted, values - mean, 0)) / span


def check_damping(damping: Scalar) -> Scalar:
    return checks.real("damping", damping, "in [0, 1]", lambda v: (v >= 0) & (v <= 1))
