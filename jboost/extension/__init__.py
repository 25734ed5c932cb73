"""The extension operator, and the surrogate problems that a booster gives its weak learners."""

from jboost.extension._based import choose_surrogate
from jboost.extension._extended import ExtendedLoss
from jboost.extension._gauge import Gauge
from jboost.extension._operator import Extension, extend
from jboost.extension._regression import CostRegression
from jboost.extension._settings import check_delta, check_kappa, extend_for_round
from jboost.extension._stages import Stages
from jboost.extension._surrogate import Surrogate

__all__ = [
    "CostRegression",
    "ExtendedLoss",
    "Extension",
    "Gauge",
    "Stages",
    "Surrogate",
    "check_delta",
    "check_kappa",
    "choose_surrogate",
    "extend",
    "extend_for_round",
]
