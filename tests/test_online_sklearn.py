"""The online estimators inside scikit-learn."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jboost.sklearn import OnlineClassifier, OnlineRegressor
from tests.estimator_data import NUM_LEARNERS, QuickLinear, classification, regression

SMALL = {"learner": QuickLinear(), "num_learners": 8, "gamma": 1.0}
CANNOT_APPLY = {
    "check_sample_weight_equivalence_on_dense_data": "an online learner depends on the rows' order"
}


@parametrize_with_checks(
    [OnlineRegressor(**SMALL), OnlineClassifier(**SMALL)],
    expected_failed_checks=lambda estimator: CANNOT_APPLY,
)
def test_check_estimator(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("kind", "rows"), [(OnlineRegressor, regression()), (OnlineClassifier, classification())]
)
def test_grid_search_over_a_pipeline(kind, rows):
    pipeline = make_pipeline(StandardScaler(), kind(num_learners=NUM_LEARNERS))
    grid = {f"{kind.__name__.lower()}__gamma": [0.1, 1.0]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(*rows)
    assert search.best_score_ > 0.5
    assert np.ptp(search.cv_results_["mean_test_score"]) > 0
