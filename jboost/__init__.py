"""Boosting for online convex optimisation, after Hazan and Singh (2021)."""

from jboost import learners, losses, sets
from jboost._struct import Struct, static
from jboost.extension import extend
from jboost.online import OnlineBooster
from jboost.run import run

__all__ = [
    "OnlineBooster",
    "Struct",
    "extend",
    "learners",
    "losses",
    "run",
    "sets",
    "static",
]
