"""Saving and loading boosters, bandits and estimators."""

from jboost.checkpoint._file import CheckpointError
from jboost.checkpoint._frozen import freeze as freeze
from jboost.checkpoint._frozen import thaw as thaw
from jboost.checkpoint._models import load, save
from jboost.checkpoint._upgrades import v1_pickles as v1_pickles

# The other names serve the estimators' pickles, and are not part of the interface.
__all__ = ["CheckpointError", "load", "save"]
