"""Weak online learners. Each sees contexts and linear losses only, and answers inside the set."""

from jboost.learners._protocol import WeakLearner
from jboost.learners._random_trees import RandomTrees

__all__ = ["RandomTrees", "WeakLearner"]
