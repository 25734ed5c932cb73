"""The online estimators inside scikit-learn."""

import pickle

import numpy as np
import pytest
import sklearn
from scipy import sparse
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_class_weight_classifiers, parametrize_with_checks

import jboost
from jboost import learners
from jboost.sklearn import OnlineClassifier, OnlineRegressor
from tests.estimators.streams import NUM_LEARNERS, WIDTH, QuickLinear, classification, regression

SMALL = {"learner": QuickLinear(), "num_learners": 8, "gamma": 1.0}
CANNOT_APPLY = {
    f"check_sample_weight_equivalence_on_{kind}_data": "a row of weight 2 is one round, and not two"
    for kind in ("dense", "sparse")
}


@parametrize_with_checks(
    [OnlineRegressor(**SMALL), OnlineClassifier(**SMALL)],
    expected_failed_checks=lambda estimator: CANNOT_APPLY,
)
def test_check_estimator(estimator, check):
    if check_class_weight_classifiers in (check, getattr(check, "func", None)):
        # Its weights of 1,000 are too much for the fixed step of `QuickLinear`.
        estimator = OnlineClassifier(learner=learners.RandomTrees(depth=2), num_learners=8)
    check(estimator)


@pytest.mark.parametrize(
    ("kind", "rows"), [(OnlineRegressor, regression()), (OnlineClassifier, classification())]
)
@pytest.mark.slow
def test_grid_search_over_a_pipeline(kind, rows):
    pipeline = make_pipeline(StandardScaler(), kind(num_learners=NUM_LEARNERS))
    grid = {f"{kind.__name__.lower()}__gamma": [0.1, 1.0]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(*rows)
    assert search.best_score_ > 0.5
    assert np.ptp(search.cv_results_["mean_test_score"]) > 0


@pytest.mark.slow
def test_a_grid_search_reaches_the_fields_of_the_learner():
    search = GridSearchCV(
        OnlineRegressor(num_learners=NUM_LEARNERS), {"learner__max_step": [0.001, 1.0]}, cv=2
    )
    # Few rows, since with more the refitted leaves make up for small steps.
    assert search.fit(*regression(100)).best_estimator_.learner.max_step == 1.0
    assert np.ptp(search.cv_results_["mean_test_score"]) > 0.1


def test_nested_settings_are_listed_checked_and_leave_the_original_alone():
    learner = learners.Weakened(learners.RandomTrees(depth=2), 0.5)
    model = OnlineRegressor(learner=learner).set_params(learner__learner__depth=3, gamma=0.5)
    assert (model.get_params()["learner__learner__depth"], learner.learner.depth) == (3, 2)
    with pytest.raises(ValueError, match="Invalid parameter 'learner__dept'"):
        model.set_params(learner__dept=3)
    with pytest.raises(ValueError, match="depth"):
        model.set_params(learner__learner__depth=-1)


def test_metadata_requests_are_saved_and_pickled(tmp_path):
    with sklearn.config_context(enable_metadata_routing=True):
        model = OnlineRegressor().set_fit_request(sample_weight="exposure")
    jboost.save(tmp_path / "model", model)
    for twin in jboost.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert twin.get_metadata_routing().fit.requests == {"sample_weight": "exposure"}


@pytest.mark.slow
def test_a_sparse_matrix_is_made_dense_unless_it_is_too_large():
    codes = np.random.default_rng(0).integers(WIDTH, size=(300, 1))
    pipeline = make_pipeline(OneHotEncoder(), OnlineRegressor(num_learners=NUM_LEARNERS))
    assert pipeline.fit(codes, codes[:, 0] % 2).score(codes, codes[:, 0] % 2) > 0.9
    with pytest.raises(MemoryError, match="too large to make dense"):
        OnlineRegressor().fit(sparse.csr_matrix((10**6, 10**7)), np.zeros(10**6))
