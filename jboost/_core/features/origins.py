"""Measures each feature from one of its own values, so that float32 keeps its differences."""

import dataclasses
import math
import statistics

import numpy as np

from jboost._core.stored import stored_as

SAMPLE_SIZE = 9
_FIRST = 3  # the fewest values whose median withstands an outlier
_FAR = 4096  # spreads: an origin further off than this costs half of float32's digits


def middle_and_spread(sample: list[float]) -> tuple[float, float]:
    """A median, and a median distance from it that is 0 only if all the values are equal."""
    middle = statistics.median_low(sample)
    distances = [abs(value - middle) for value in sample if value != middle]
    return middle, statistics.median_low(distances or [0.0])


@stored_as("estimators.Origin")
@dataclasses.dataclass
class Origin:
    """The median of a feature's first finite values, unless its next few changes lie far off.

    Those first values read as 0. Measured from an outlier, they would all be outliers.
    """

    value: float | None = None
    sample: list[float] = dataclasses.field(default_factory=list)

    @property
    def settled(self) -> bool:
        return len(self.sample) == SAMPLE_SIZE

    def measure(self, value: float) -> float:
        return value - (value if self.value is None else self.value)

    def see(self, value: float) -> None:
        if self.settled or not math.isfinite(value):
            return
        if self.value is None or value != self.sample[-1]:
            self.sample.append(value)
        if len(self.sample) >= _FIRST:
            middle, spread = middle_and_spread(self.sample)
            if self.value is None or abs(self.value - middle) > _FAR * spread:
                self.value = middle


def measure(origins: list[Origin], rows: np.ndarray) -> np.ndarray:
    """Each column's distance from its origin."""
    values = np.array([origin.value for origin in origins], float)
    with np.errstate(invalid="ignore", over="ignore"):
        return rows - np.where(np.isnan(values), rows, values)


def measure_then_see(origins: list[Origin], rows: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Measures each row from the origins that the live rows before it gave."""
    measured = measure(origins, rows)
    for index, origin in enumerate(origins):
        if origin.settled:
            continue
        column = rows[:, index]
        usable = np.flatnonzero(live & np.isfinite(column))
        seen = column[usable]
        changes = usable[_FIRST:][seen[_FIRST:] != seen[_FIRST - 1 : -1]]
        for row in (*usable[:_FIRST], *changes[:SAMPLE_SIZE]):
            old = origin.value
            origin.see(float(column[row]))
            if origin.value != old:
                measured[row + 1 :, [index]] = measure([origin], rows[row + 1 :, [index]])
    return measured
