"""Weak contextual optimisers: what `BatchBooster` calls once a stage."""

from jboost.optimizers._from_online import FromOnline
from jboost.optimizers._mlp import MLP
from jboost.optimizers._protocol import LinearLosses, WeakOptimizer
from jboost.optimizers._ridge import Ridge
from jboost.optimizers._trees import Trees

__all__ = ["MLP", "FromOnline", "LinearLosses", "Ridge", "Trees", "WeakOptimizer"]
