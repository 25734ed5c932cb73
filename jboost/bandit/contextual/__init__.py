"""Bandits that choose among arms, by estimates of their costs."""

from jboost.bandit.contextual._arms import WarmStartInfo
from jboost.bandit.contextual._candidates import CandidateBandit
from jboost.bandit.contextual._exploration import (
    EpsilonGreedy,
    Exploration,
    InverseGap,
    PaperScheme,
)
from jboost.bandit.contextual._fixed_arms import ContextualBandit
from jboost.bandit.contextual._models import ContextualState

__all__ = [
    "CandidateBandit",
    "ContextualBandit",
    "ContextualState",
    "EpsilonGreedy",
    "Exploration",
    "InverseGap",
    "PaperScheme",
    "WarmStartInfo",
]
