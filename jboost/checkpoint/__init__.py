"""Saving and loading boosters, bandits and estimators."""

from jboost.checkpoint._file import CheckpointError
from jboost.checkpoint._models import load, save

__all__ = ["CheckpointError", "load", "save"]
