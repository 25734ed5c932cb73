"""Today's set: a subset of a booster's own, which confines the action of one round.

It must not bend what is learnt. So the learners are taught as if there were no limit, except that
a mask also hides the costs of the coordinates that it leaves out.
"""

from jboost.today._booster import LimitedBooster
from jboost.today._masks import completed, filled
from jboost.today._sets import Soundness, check_takes_masks, read_sets

__all__ = ["LimitedBooster", "Soundness", "check_takes_masks", "completed", "filled", "read_sets"]
