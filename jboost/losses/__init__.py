"""Convex losses, called as `loss(action, target)`."""

from jboost.losses._base import ArrayLoss as ArrayLoss
from jboost.losses._base import Custom, Loss
from jboost.losses._classification import Logistic, SoftmaxCrossEntropy
from jboost.losses._counts import Poisson
from jboost.losses._linear import Linear, NegativeLogWealth
from jboost.losses._regression import Absolute, Huber, Pinball, Squared

__all__ = [
    "Absolute",
    "Custom",
    "Huber",
    "Linear",
    "Logistic",
    "Loss",
    "NegativeLogWealth",
    "Pinball",
    "Poisson",
    "SoftmaxCrossEntropy",
    "Squared",
]
