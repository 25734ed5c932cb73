"""Online regression as a scikit-learn estimator."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from jboost._core.types import ArrayLike
from jboost._estimators import reports
from jboost._estimators.online.guards import exclusive
from jboost._estimators.online.regression import Regression
from jboost._estimators.settings import Seed, check_quantile
from jboost._estimators.tables.contexts import Contexts
from jboost.learners import WeakLearner
from jboost.online import OnlineBooster
from jboost.sklearn._online import OnlineEstimator, check_delay


class OnlineRegressor(RegressorMixin, OnlineEstimator):
    """Predicts the mean or quantiles of one or several outputs, learning one row at a time.

    Each output and quantile has an `OnlineBooster` of its own, on an interval that grows to hold
    the targets. A prediction lies between the least and the greatest past target; before any it
    is 0. Predictions have the shape of `y`, with a last axis added for a list of quantiles.

    Args:
        quantile: `None` for the mean, a level in (0, 1), or a list of levels, whose predictions
            never cross.
        learner: The weak learner. `None` is `OnlineBooster`'s default.
        num_learners: N. Time and memory are linear in it.
        gamma: The edge γ that the learner is assumed to have.
        clip_outliers: Whether a target far outside the range so far is learnt as if it lay on the
            range's edge, until such targets become frequent.
        shuffle: Whether `fit` shuffles the rows, so that their order does not matter. `"auto"` is
            the same as `True`. The other methods always keep the order.
        random_state: A seed or a `RandomState`. `None` is seed 0.

    Attributes:
        n_samples_seen_: The number of rows learnt, those of weight 0 apart.
        feature_importances_: Each column's share in what has been learnt. The shares sum to 1.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if `X` had any.

    Example:
        >>> import numpy as np
        >>> from jboost.sklearn import OnlineRegressor
        >>> X = np.random.default_rng(0).normal(size=(500, 6))
        >>> y = 1e6 + np.abs(X[:, 0])
        >>> predictions = OnlineRegressor(num_learners=24).predict_then_learn(X, y)
        >>> bool(np.mean((predictions - y)[250:] ** 2) < y.var())
        True
    """

    def __init__(
        self,
        *,
        quantile: float | Sequence[float] | None = None,
        learner: WeakLearner | None = None,
        num_learners: int = OnlineBooster.num_learners,
        gamma: float = OnlineBooster.gamma,
        clip_outliers: bool = True,
        shuffle: bool | str = True,
        random_state: Seed = None,
    ) -> None:
        self.quantile = quantile
        self.learner = learner
        self.num_learners = num_learners
        self.gamma = gamma
        self.clip_outliers = clip_outliers
        self.shuffle = shuffle
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    @exclusive
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Forgets everything, then learns each row once."""
        self._afresh(lambda: self._fit(*self._read(X, y, sample_weight, allow_empty=False)))
        return self

    def partial_fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Learns more rows, in order."""
        self.predict_then_learn(X, y, sample_weight)
        return self

    @exclusive
    def predict_then_learn(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None, *, delay: int = 0
    ) -> np.ndarray:
        """Learns more rows, and returns what it predicted for each before it learnt it.

        With a `delay` of d, a row is learnt just after the d-th row after it has been predicted.
        The last d rows wait in the estimator, until a later call brings more rows or has no delay.
        """
        delay = check_delay(delay)
        features, targets, weights = self._prepare(self._read, X, y, sample_weight)
        pieces = self._stream(features, targets, weights, delay=delay)
        if not len(targets):
            return np.empty((*targets.shape, *np.asarray(self.quantile).shape))
        return self._shaped(np.concatenate(pieces), targets.shape[1:])

    @exclusive
    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predicts each row. It changes nothing."""
        contexts = self._contexts(X)
        columns = [[model.predict(contexts) for model in output] for output in self._models_]
        return self._shaped(np.transpose(columns, (2, 0, 1)), self._target_shape_)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> float:
        """R², averaged over the outputs."""
        return self._score(self.predict(X), y, sample_weight)

    def _read(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike, allow_empty: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        features, targets, weights = self._read_rows(X, y, sample_weight, allow_empty=allow_empty)
        outputs = int(np.prod(targets.shape[1:]))
        if len(targets) and not self.__sklearn_is_fitted__():
            recipe = self._begin(features.shape[1])
            self._levels_ = None if self.quantile is None else check_quantile(self.quantile)
            levels = [None] if self._levels_ is None else self._levels_.ravel().tolist()
            self._target_shape_ = targets.shape[1:]
            self._models_ = [
                [Regression.start(recipe, level, self.clip_outliers) for level in levels]
                for _ in range(outputs)
            ]
        elif len(targets) and outputs != len(self._models_):
            raise ValueError(f"y has {outputs} outputs, and had {len(self._models_)} before")
        return features, targets, weights

    def _learn(self, contexts: Contexts, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        columns = [
            [model.learn(contexts, column, weights) for model in output]
            for output, column in zip(
                self._models_, targets.reshape(len(targets), -1).T, strict=True
            )
        ]
        return np.transpose(columns, (2, 0, 1))

    def _importances(self) -> np.ndarray:
        return np.sum([model.importances() for output in self._models_ for model in output], axis=0)

    def _shaped(self, predictions: np.ndarray, target_shape: tuple[int, ...]) -> np.ndarray:
        """From (rows, outputs, levels) to the user's shape."""
        if self._levels_ is None or not self._levels_.ndim:
            return predictions.reshape(len(predictions), *target_shape)
        uncrossed = reports.uncrossed(predictions, self._levels_)
        return uncrossed.reshape(len(predictions), *target_shape, len(self._levels_))
