"""Weak online learners. Each sees contexts and linear losses only, and answers inside the set."""

from jboost.learners._adaptive.trees import AdaptiveTrees
from jboost.learners._hedge import Hedge
from jboost.learners._mlp import MLP
from jboost.learners._protocol import WeakLearner
from jboost.learners._random_trees import RandomTrees
from jboost.learners._ridge import Ridge
from jboost.learners._stumps import Stumps
from jboost.learners._weakened import Weakened

__all__ = [
    "MLP",
    "AdaptiveTrees",
    "Hedge",
    "RandomTrees",
    "Ridge",
    "Stumps",
    "WeakLearner",
    "Weakened",
]
