"""Robust scales of a whole table's features and targets.

They go by distinct values, so repeating a row does not move them.
"""

import numpy as np

_USUAL = 0.95  # of the distinct values lie within a spread of the middle
_TAIL = 100  # one value in so many, at each end, is left out of the range
_FENCE = 3  # widths of that range, beyond which a value is an outlier


def middles(table: np.ndarray) -> np.ndarray:
    """The median of each column's finite values."""
    distinct = (np.unique(column[np.isfinite(column)]) for column in table.T)
    return np.array([values[(len(values) - 1) // 2] if len(values) else 0.0 for values in distinct])


def spread(values: np.ndarray, middle: float) -> float:
    """A distance from the middle that a few outliers do not stretch, or 1 if there is none."""
    distances = np.abs(np.unique(values) - middle)
    distances = distances[distances > 0]
    return float(np.quantile(distances, _USUAL, method="lower")) if len(distances) else 1.0


def measured(table: np.ndarray, middles: np.ndarray, spreads: np.ndarray | float = 1) -> np.ndarray:
    """Distances from the middles, of which float32 then keeps the differences."""
    with np.errstate(over="ignore"):
        return (table - middles) / spreads


def fenced(values: np.ndarray) -> np.ndarray:
    """Clips far outliers, one of which would swamp a mean."""
    distinct = np.unique(values)
    tail = min(len(distinct) // _TAIL + 1, (len(distinct) - 1) // 4)
    low, high = distinct[tail], distinct[-1 - tail]
    return np.clip(values, low - _FENCE * (high - low), high + _FENCE * (high - low))
