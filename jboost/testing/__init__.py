"""Checks to run on your own set, loss, learner or environment. A failure says what is broken."""

from jboost.testing._environments import check_environment
from jboost.testing._learners import check_learner
from jboost.testing._losses import check_loss
from jboost.testing._report import CheckError
from jboost.testing._sets import check_set

__all__ = ["CheckError", "check_environment", "check_learner", "check_loss", "check_set"]
