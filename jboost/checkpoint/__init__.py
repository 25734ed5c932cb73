"""Saving and loading boosters, bandits, estimators and simulations."""

from jboost.checkpoint._encode import check_storable as check_storable
from jboost.checkpoint._file import CheckpointError
from jboost.checkpoint._frozen import freeze as freeze
from jboost.checkpoint._frozen import thaw as thaw
from jboost.checkpoint._models import load, save
from jboost.checkpoint._models import read_tree as read_tree
from jboost.checkpoint._models import write_tree as write_tree
from jboost.checkpoint._moved import keep_old_paths as keep_old_paths
from jboost.checkpoint._old_pickles import upgraded as upgraded

# The other names serve the rest of jboost, and are not part of the interface.
__all__ = ["CheckpointError", "load", "save"]
