"""Learning from the cost of the action played and nothing else."""

from jboost.bandit._arms import WarmStartInfo
from jboost.bandit._booster import BanditBooster
from jboost.bandit._candidates import CandidateBandit
from jboost.bandit._contextual import ContextualBandit
from jboost.bandit._decision import BanditInfo, Decision
from jboost.bandit._evaluation import Estimate, Evaluation, evaluate
from jboost.bandit._exploration import EpsilonGreedy, Exploration, InverseGap, PaperScheme
from jboost.bandit._models import ContextualState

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
