"""Learning from the cost of the action played and nothing else."""

from jboost.bandit._booster import BanditBooster
from jboost.bandit._decision import BanditInfo, Decision
from jboost.bandit.contextual import (
    CandidateBandit,
    ContextualBandit,
    ContextualState,
    EpsilonGreedy,
    Exploration,
    InverseGap,
    PaperScheme,
    WarmStartInfo,
)
from jboost.bandit.evaluation import Estimate, Evaluation, evaluate

__all__ = [
    "BanditBooster",
    "BanditInfo",
    "CandidateBandit",
    "ContextualBandit",
    "ContextualState",
    "Decision",
    "EpsilonGreedy",
    "Estimate",
    "Evaluation",
    "Exploration",
    "InverseGap",
    "PaperScheme",
    "WarmStartInfo",
    "evaluate",
]
