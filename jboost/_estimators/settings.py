"""The arguments that the estimators have in common."""

import numpy as np

from jboost._core import checks
from jboost._core.types import ArrayLike
from jboost._estimators.records import Record

Seed = int | np.random.RandomState | None

_LIGHTEST = 1e-30
_HEAVIEST = 1e15  # its square, which learners sum, must fit in float32


class UsualWeight(Record):
    """Σw²/Σw. In this unit even rare heavy rows weigh about 1, so that no step saturates."""

    total: float = 0.0
    squares: float = 0.0

    def see(self, weight: float) -> float:
        """Returns a positive weight in that unit."""
        self.total += weight
        self.squares += weight**2
        return max(weight * self.total / self.squares, _LIGHTEST) if self.squares else 1.0


def check_seed(name: str, seed: Seed) -> int:
    """Returns an integer seed. `None` is 0, so that a run with nothing set can be repeated."""
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**31 - 1))
    return 0 if seed is None else checks.integer(name, seed, 0, 2**32 - 1)


def check_weights(name: str, weights: ArrayLike) -> np.ndarray:
    weights = checks.numeric(name, weights).astype(np.float64)
    valid = (weights >= 0) & (weights <= _HEAVIEST)
    checks.refuse_unless(valid, name, f"finite, from 0 to {_HEAVIEST:g}")
    return weights


def check_quantile(quantile: ArrayLike) -> np.ndarray:
    """Returns one level or several, each strictly between 0 and 1."""
    levels = np.asarray(
        checks.real("quantile", quantile, "in (0, 1)", lambda q: (q > 0) & (q < 1), scalar=False)
    )
    if levels.ndim > 1 or not levels.size:
        raise ValueError(f"quantile must be a number or a list of numbers, got {quantile}")
    return levels
