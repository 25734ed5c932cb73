"""scikit-learn estimators. They need the `sklearn` extra."""

try:
    import narwhals as _narwhals  # noqa: F401
    import sklearn as _sklearn  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"jboost.sklearn needs {error.name}: pip install 'jboost[sklearn]'", name=error.name
    ) from error

from jboost.sklearn._batch_classifier import BatchClassifier
from jboost.sklearn._batch_regressor import BatchRegressor
from jboost.sklearn._online_classifier import OnlineClassifier
from jboost.sklearn._online_regressor import OnlineRegressor

__all__ = ["BatchClassifier", "BatchRegressor", "OnlineClassifier", "OnlineRegressor"]
