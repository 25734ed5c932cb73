"""River estimators. They need the `river` extra."""

try:
    import river as _river  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"jboost.river needs {error.name}: pip install 'jboost[river]'", name=error.name
    ) from error

from jboost.river._estimators import OnlineClassifier, OnlineRegressor
from jboost.river._service import BanditService, Choice

__all__ = ["BanditService", "Choice", "OnlineClassifier", "OnlineRegressor"]
