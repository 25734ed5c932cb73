"""Algorithm 3 (B4CO): boosting on a fixed data set or a sampling oracle."""

from jboost.batch._booster import BatchBooster
from jboost.batch._state import BatchState

__all__ = ["BatchBooster", "BatchState"]
