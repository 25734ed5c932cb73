"""Online regression and classification as River estimators."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from river import base
from river.utils import dataframe

from jboost._core import checks
from jboost._core.types import ArrayLike
from jboost._estimators.class_weights import ClassTotals, ClassWeight
from jboost._estimators.online.classification import Classification
from jboost._estimators.online.guards import exclusive
from jboost._estimators.online.recipe import Recipe
from jboost._estimators.online.regression import Regression
from jboost._estimators.tables.frame_rows import Dict, dicts_of
from jboost._estimators.tables.values import is_present
from jboost.learners import WeakLearner
from jboost.online import OnlineBooster
from jboost.river._base import RiverEstimator, rows_of


class OnlineRegressor(RiverEstimator, base.MiniBatchRegressor):
    """Predicts the mean or a quantile from dicts of numbers, strings and times.

    A prediction lies between the least and the greatest past target; before any it is 0.

    Args:
        learner: The weak learner. `None` is `OnlineBooster`'s default.
        num_learners: N. Time and memory are linear in it.
        gamma: The edge γ that the learner is assumed to have.
        max_features: How many features can be in use at once; a string or a time counts as four.
            `None` makes room for twice those of the first row, and for at least 64.
        seed: `None` is seed 0.
        quantile: `None` for the mean, or a level in (0, 1).
        clip_outliers: Whether a target far outside the range so far is learnt as if it lay on the
            range's edge, until such targets become frequent.

    Example:
        >>> from jboost.river import OnlineRegressor
        >>> model = OnlineRegressor(num_learners=24, max_features=6)
        >>> for _ in range(50):
        ...     model.learn_one({"sky": "clear"}, 25.0)
        ...     model.learn_one({"sky": "grey", "wind": 30}, 10.0)
        >>> model.predict_one({"sky": "clear"}) > model.predict_one({"sky": "grey", "wind": 30})
        True
    """

    def __init__(
        self,
        learner: WeakLearner | None = None,
        num_learners: int = OnlineBooster.num_learners,
        gamma: float = OnlineBooster.gamma,
        max_features: int | None = None,
        seed: int | None = None,
        quantile: float | None = None,
        clip_outliers: bool = True,
    ) -> None:
        super().__init__(learner, num_learners, gamma, max_features, seed)
        self.quantile = quantile
        self.clip_outliers = clip_outliers

    def learn_one(self, x: Dict, y: float, w: float = 1.0) -> None:
        """Learns one row with weight `w`."""
        finite = isinstance(y, float) and math.isfinite(y)
        self._learn_one(x, y if finite else checks.real("y", y), w)

    def learn_many(self, X: ArrayLike, y: ArrayLike, w: ArrayLike = 1.0) -> None:
        """Learns a data frame's rows in order, as `learn_one` would, and several times as fast."""
        dicts, targets, weights = rows_of(X, y, w)
        numbers = checks.numeric("y", targets).astype(np.float64)
        checks.refuse_unless(np.isfinite(numbers), "y", "finite")
        self._learn(dicts, numbers.tolist(), weights)

    def predict_one(self, x: Dict) -> float:
        """Predicts one row. It changes nothing."""
        return float(self._predict_one(x) or 0.0)

    def predict_many(self, X: ArrayLike) -> ArrayLike:
        """Predicts a data frame's rows, as a series of the same library. It changes nothing."""
        predictions = self._predict(dicts_of(X))
        predictions = np.zeros(len(X)) if predictions is None else predictions
        return dataframe.to_native_series(predictions, name=None, like=dataframe.into_frame(X))

    def _start(self, recipe: Recipe) -> Regression:
        return Regression.start(recipe, self.quantile, self.clip_outliers)


class OnlineClassifier(RiverEstimator, base.MiniBatchClassifier):
    """Predicts one of the classes seen so far from dicts of numbers, strings and times.

    Args:
        learner: The weak learner. `None` is `OnlineBooster`'s default.
        num_learners: N. Time and memory are linear in it.
        gamma: The edge γ that the learner is assumed to have.
        max_features: How many features can be in use at once; a string or a time counts as four.
            `None` makes room for twice those of the first row, and for at least 64.
        seed: `None` is seed 0.
        class_weight: A dict of factors on the weights of each class's rows, or `"balanced"` to give
            all classes the same total over the rows so far.

    Example:
        >>> from jboost.river import OnlineClassifier
        >>> model = OnlineClassifier(num_learners=24, max_features=6)
        >>> for _ in range(50):
        ...     model.learn_one({"legs": 2, "coat": "feathers"}, "bird")
        ...     model.learn_one({"legs": 4}, "cat")
        >>> model.predict_one({"legs": 4})
        'cat'
    """

    _numbers_: dict[Hashable, int]

    def __init__(
        self,
        learner: WeakLearner | None = None,
        num_learners: int = OnlineBooster.num_learners,
        gamma: float = OnlineBooster.gamma,
        max_features: int | None = None,
        seed: int | None = None,
        class_weight: ClassWeight = None,
    ) -> None:
        super().__init__(learner, num_learners, gamma, max_features, seed)
        self.class_weight = class_weight
        self._class_totals_ = ClassTotals()

    @property
    def _multiclass(self) -> bool:
        return True

    def learn_one(self, x: Dict, y: Hashable, w: float = 1.0) -> None:
        """Learns one row with weight `w`."""
        if not _is_label(y):
            raise ValueError(f"y must be a hashable label, not NaN or missing, got {y!r}")
        self._learn_one(x, y, w)

    def learn_many(self, X: ArrayLike, y: ArrayLike, w: ArrayLike = 1.0) -> None:
        """Learns a data frame's rows in order, as `learn_one` would, and several times as fast."""
        dicts, labels, weights = rows_of(X, y, w)
        valid = np.array(list(map(_is_label, labels)), bool)
        checks.refuse_unless(valid, "y", "a hashable label, not NaN or missing")
        self._learn(dicts, labels, weights)

    @exclusive
    def predict_proba_one(self, x: Dict, **kwargs: object) -> dict[Any, float]:
        """The probability of each class seen so far. It changes nothing."""
        probabilities = self._predict_one(x)
        if probabilities is None:
            return {}
        return dict(zip(self._numbers_, probabilities.tolist(), strict=False))

    def predict_proba_many(self, X: ArrayLike) -> ArrayLike:
        """A data frame with a column for each class seen so far. It changes nothing."""
        labels, probabilities = self._classify(X)
        return dataframe.to_native_frame(
            probabilities, like=dataframe.into_frame(X), columns=labels
        )

    def predict_many(self, X: ArrayLike) -> ArrayLike:
        """The likeliest label of each row of a data frame, or `None` before any is learnt."""
        labels, probabilities = self._classify(X)
        chosen = [labels[i] for i in probabilities.argmax(axis=1)] if labels else [None] * len(X)
        return dataframe.to_native_series(chosen, name=None, like=dataframe.into_frame(X))

    @exclusive
    def _classify(self, X: ArrayLike) -> tuple[list[Hashable], np.ndarray]:
        probabilities = self._predict(dicts_of(X))
        if probabilities is None:
            return [], np.empty((len(X), 0))
        return list(self._numbers_), probabilities

    def _start(self, recipe: Recipe) -> Classification:
        model = Classification.start(recipe, 0)
        self._numbers_ = {}
        return model

    def _weigh(self, targets: list[Hashable], weights: np.ndarray) -> np.ndarray:
        return self._class_totals_.weigh(self.class_weight, targets, weights)

    def _admit(self, target: Hashable) -> int:
        return self._numbers_.setdefault(target, len(self._numbers_))

    def _known(self, target: Hashable) -> int | None:
        return self._numbers_.get(target) if self.class_weight is None else None


def _is_label(y: object) -> bool:
    return type(y) in (str, int, bool) or (isinstance(y, Hashable) and is_present(y))
