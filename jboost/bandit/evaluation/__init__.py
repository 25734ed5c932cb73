"""Logs of decisions, and what another policy would have cost on them."""

from jboost.bandit.evaluation._estimators import Estimate, Evaluation, evaluate
from jboost.bandit.evaluation._log import read_log, read_mask, read_rows

__all__ = ["Estimate", "Evaluation", "evaluate", "read_log", "read_mask", "read_rows"]
