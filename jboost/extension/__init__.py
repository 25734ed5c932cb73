"""The extension operator, which carries a loss on a set over to the whole space."""

from jboost.extension._operator import Extension, extend
from jboost.extension._settings import check_delta, check_kappa, extend_for_round

__all__ = ["Extension", "check_delta", "check_kappa", "extend", "extend_for_round"]
