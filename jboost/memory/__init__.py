"""Boosting for losses with memory."""

from jboost.memory._booster import MemoryBooster
from jboost.memory._windows import windows_of

__all__ = ["MemoryBooster", "windows_of"]
