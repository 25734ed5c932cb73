"""Learns where one output's targets lie, from past rows only."""

import dataclasses

from jboost._core.features.origins import SAMPLE_SIZE, middle_and_spread
from jboost._core.types import Scalar
from jboost._estimators.records import Record

_EARLY_FENCE = 100  # spreads from the median, while there are too few targets to have a range
_FENCE = 10  # widths beyond the range: a target further out is an outlier ...
_CONFIRMATIONS, _SPAN = 8, 512  # ... unless this many come in this many changes of target
_FAR = 2.0**20  # widths: float32 cannot hold both the range and such a target ...
_FAR_RUN = 64  # ... so learning starts again, but only after this many in a row
_WIDEST = 2.0**32  # units: learners sum squares of this size in float32
_GROWTH = 0.05  # widths: the least by which the set grows, so that even a trend seldom moves it


class Scale(Record):
    """The booster sees (target − origin)/unit and plays in [lower, upper]."""

    origin: float = 0.0
    unit: float = 1.0
    lower: float = 0.0
    upper: float = 0.0
    restarts: int = 0  # what was learnt before the last one is in other coordinates

    def replace(self, **changes: Scalar) -> "Scale":
        return Scale(**vars(self) | changes)


class TargetRange(Record):
    """The least and greatest targets so far, outliers apart, and a `Scale` that holds them."""

    clip_outliers: bool
    scale: Scale = dataclasses.field(default_factory=Scale)
    low: float = 0.0
    high: float = 0.0
    sample: list[float] = dataclasses.field(default_factory=list)  # the first few changes
    last: float | None = None
    changes: int = 0  # time counts in changes, or a sparse target would be all outliers
    outlier_times: list[int] = dataclasses.field(default_factory=list)
    far_run: int = 0

    def admit(self, target: float) -> float:
        """Widens the range to hold a target, or else clips the target. Returns it."""
        if target != self.last:
            self.last, self.changes = target, self.changes + 1
            if len(self.sample) < SAMPLE_SIZE:
                self._admit_early(target)
                return min(max(target, self.low), self.high)
        if self.low <= target <= self.high:
            self.far_run = 0
            return target

        widths = max(self.low - target, target - self.high) / (self.high - self.low)
        self.far_run = self.far_run + 1 if widths > _FAR else 0
        if self.far_run == _FAR_RUN:
            self._restart([target])
        elif widths <= _FENCE or (widths <= _FAR and self._confirm_outlier()):
            self._widen(target)
        return min(max(target, self.low), self.high)

    def _admit_early(self, target: float) -> None:
        """The range so far may itself be the work of an outlier, so judge it by the median."""
        self.sample.append(target)
        middle, spread = middle_and_spread(self.sample)
        low, high = middle - _EARLY_FENCE * spread, middle + _EARLY_FENCE * spread
        if len(self.sample) == 1:
            self.low = self.high = target
            self.scale = self.scale.replace(origin=target)
        elif len(self.sample) == 2:  # all targets so far were 0 in any unit
            self.scale = self.scale.replace(unit=spread)
            self._widen(target)
        elif self.low < low or self.high > high:
            self._restart([value for value in self.sample if low <= value <= high])
        elif low <= target <= high:
            self._widen(target)

    def _confirm_outlier(self) -> bool:
        times = self.outlier_times = [*self.outlier_times[1 - _CONFIRMATIONS :], self.changes]
        frequent = len(times) == _CONFIRMATIONS and self.changes - times[0] < _SPAN
        return frequent or not self.clip_outliers

    def _widen(self, target: float) -> None:
        self.low, self.high = min(self.low, target), max(self.high, target)
        scale = self.scale
        scaled = (target - scale.origin) / scale.unit
        least = _GROWTH * (scale.upper - scale.lower)
        if abs(scaled) > _WIDEST:
            self._restart([target])
        elif scaled < scale.lower:
            self.scale = scale.replace(lower=min(scaled, scale.lower - least))
        elif scaled > scale.upper:
            self.scale = scale.replace(upper=max(scaled, scale.upper + least))

    def _restart(self, sample: list[float]) -> None:
        origin, spread = middle_and_spread(sample)
        unit = spread or 1.0
        self.sample, self.low, self.high = sample, min(sample), max(sample)
        lower, upper = (self.low - origin) / unit, (self.high - origin) / unit
        self.scale = Scale(origin, unit, lower, upper, self.scale.restarts + 1)
        self.outlier_times, self.far_run = [], 0
