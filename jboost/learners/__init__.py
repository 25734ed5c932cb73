"""Weak online learners. Each sees contexts and linear losses only, and answers inside the set."""

from jboost._core.features.ranks import Ranks
from jboost._core.features.scaling import Scaler
from jboost.learners._adaptive.trees import AdaptiveTrees
from jboost.learners._damped import Damped
from jboost.learners._hedge import Hedge
from jboost.learners._least_squares import LeastSquares
from jboost.learners._linear_base import LinearBase
from jboost.learners._linear_model import LinearModel
from jboost.learners._mixing import SCHEDULES as SCHEDULES
from jboost.learners._mixing import Mixer
from jboost.learners._mixing import check_step_sizes as check_step_sizes
from jboost.learners._mlp import MLP
from jboost.learners._parametric import Parametric
from jboost.learners._protocol import (
    CopiesLast,
    Feedback,
    Stack,
    StackedLearner,
    WeakLearner,
    as_stacked,
    late_by,
    rows_late,
    upkeep_is_postponed,
)
from jboost.learners._protocol import postponing_upkeep as postponing_upkeep
from jboost.learners._random_trees import RandomTrees
from jboost.learners._regressions import Regressions
from jboost.learners._ridge import Ridge
from jboost.learners._secants import Curvature
from jboost.learners._soft_trees import SoftTrees
from jboost.learners._stumps import Stumps
from jboost.learners._weakened import Weakened

__all__ = [
    "MLP",
    "AdaptiveTrees",
    "CopiesLast",
    "Curvature",
    "Damped",
    "Feedback",
    "Hedge",
    "LeastSquares",
    "LinearBase",
    "LinearModel",
    "Mixer",
    "Parametric",
    "RandomTrees",
    "Ranks",
    "Regressions",
    "Ridge",
    "Scaler",
    "SoftTrees",
    "Stack",
    "StackedLearner",
    "Stumps",
    "WeakLearner",
    "Weakened",
    "as_stacked",
    "late_by",
    "rows_late",
    "upkeep_is_postponed",
]
