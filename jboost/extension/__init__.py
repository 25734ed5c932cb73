"""The extension operator, which carries a loss on a set over to the whole space."""

from jboost.extension._gauge import Gauge
from jboost.extension._operator import Extension, extend
from jboost.extension._regression import CostRegression
from jboost.extension._settings import check_delta, check_kappa, extend_for_round

__all__ = [
    "CostRegression",
    "Extension",
    "Gauge",
    "check_delta",
    "check_kappa",
    "extend",
    "extend_for_round",
]
