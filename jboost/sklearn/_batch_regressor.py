"""Batch regression as a scikit-learn estimator."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from jboost import losses, sets
from jboost._core import checks
from jboost._core.types import ArrayLike
from jboost._estimators import reports
from jboost._estimators.batch import links, scales
from jboost._estimators.online.guards import exclusive
from jboost._estimators.online.regression import enclosing
from jboost._estimators.settings import Seed, check_quantile
from jboost.batch import BatchBooster
from jboost.optimizers import WeakOptimizer
from jboost.sklearn import _columns
from jboost.sklearn._base import read_targets
from jboost.sklearn._batch import SUBSAMPLE, BatchEstimator, Problem

_FARTHEST = 1e8  # in spreads; beyond it the other targets would be lost to rounding


class BatchRegressor(RegressorMixin, BatchEstimator):
    """Predicts the mean or quantiles of one or several outputs, or an action in any convex set.

    With no `decision_set`, each output and quantile has a `BatchBooster` of its own, and its
    predictions lie between the least and the greatest training target. Predictions have the shape
    of `y`, with a last axis added for a list of quantiles.

    Args:
        quantile: `None` for the mean, a level in (0, 1), or a list of levels, whose predictions
            never cross.
        decision_set: A set in which each row of predictions must lie. One booster then fits all
            the outputs, in their own units.
        loss: A convex loss to use in place of the squared error, in the targets' own units. Under
            `Poisson` and `Logistic`, `predict` gives log rates and logits, and `predict_mean` gives
            rates and probabilities.
        optimizer: The weak optimiser. `None` is trees of 7 levels, of 4 levels, or some of
            each, as the held-out rows suggest.
        num_stages: N, or with early stopping the most that it may be.
        learning_rate: The share of each line search's step that is taken.
        gamma: The edge γ that the optimiser is assumed to have.
        subsample: The share of the rows that each stage draws.
        early_stopping: Whether to choose the number of stages on held-out rows. The model is then
            the mean of a few fits. Below 10,000 rows they see all the rows, after cross-validation.
            From there on each holds out a different tenth.
        patience: How many stages without a lower validation loss end a trial.
        warm_start: Whether `fit` adds stages to the fitted model, up to `num_stages`, keeping its
            set, loss, optimiser and γ. No rows are then held out.
        random_state: A seed or a `RandomState`. `None` is seed 0.

    Attributes:
        n_stages_: The number of stages that `predict` uses.
        train_losses_: The mean training loss after each stage, summed over the outputs and
            averaged over the fits.
        validation_losses_: The same on the held-out rows, or `None`.
        gaps_: Each stage's Frank-Wolfe gap.
        feature_importances_: Each column's share of the fall in the training loss.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if `X` had any.

    Example:
        >>> import numpy as np
        >>> from jboost.optimizers import Trees
        >>> from jboost.sklearn import BatchRegressor
        >>> X = np.random.default_rng(0).normal(size=(250, 3))
        >>> y = 1e6 + (X[:, 0] > 0)
        >>> model = BatchRegressor(optimizer=Trees(depth=2), num_stages=16)
        >>> model = model.fit(X[:200], y[:200])
        >>> bool(model.score(X[200:], y[200:]) > 0.7), int(model.feature_importances_.argmax())
        (True, 0)
    """

    def __init__(
        self,
        *,
        quantile: float | Sequence[float] | None = None,
        decision_set: sets.ConvexSet | None = None,
        loss: losses.Loss | None = None,
        optimizer: WeakOptimizer | None = None,
        num_stages: int = 500,
        learning_rate: float = 0.1,
        gamma: float = BatchBooster.gamma,
        subsample: float = SUBSAMPLE,
        early_stopping: bool = True,
        patience: int | None = 50,
        warm_start: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.quantile = quantile
        self.decision_set = decision_set
        self.loss = loss
        self.optimizer = optimizer
        self.num_stages = num_stages
        self.learning_rate = learning_rate
        self.gamma = gamma
        self.subsample = subsample
        self.early_stopping = early_stopping
        self.patience = patience
        self.warm_start = warm_start
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    @exclusive
    def predict(self, X: ArrayLike, *, num_stages: int | None = None) -> np.ndarray:
        """Predicts each row, from the first `num_stages` stages if that is given."""
        return self._decode(self._actions(X, num_stages))

    @exclusive
    def predict_mean(self, X: ArrayLike) -> np.ndarray:
        """`predict` on the scale of `y`: rates under `Poisson`, probabilities under `Logistic`."""
        actions = self.predict(X)
        return links.means(self._boosters_[0].loss, actions)

    @exclusive
    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> float:
        """The R² of `predict_mean`, averaged over the outputs."""
        means = self.predict_mean(X)
        if isinstance(self._boosters_[0].loss, losses.Logistic):
            _columns.target_names(y, self._target_names_)
            y = np.maximum(read_targets(y), 0)  # as the loss reads a label of −1
        return self._score(means, y, sample_weight)

    @exclusive
    def staged_predict(self, X: ArrayLike) -> Iterator[np.ndarray]:
        """Yields the predictions after each stage."""
        return map(self._decode, self._staged_actions(X))

    def _pose(self, targets: np.ndarray, weights: np.ndarray) -> list[Problem]:
        self._target_shape_ = targets.shape[1:]
        self._levels_: Any = None if self.quantile is None else check_quantile(self.quantile)
        self._joint_ = self.decision_set is not None
        if self._levels_ is None:
            objectives = [losses.Squared() if self.loss is None else self.loss]
        elif self.loss is None:
            objectives = [losses.Pinball(level) for level in self._levels_.ravel()]
        else:
            raise ValueError("quantile and loss each choose the loss: give only one of them")
        if self.decision_set is not None:
            checks.instance("decision_set", self.decision_set, sets.ConvexSet, "sets.ConvexSet")
            return [(self.decision_set, loss) for loss in objectives]

        columns = targets[weights > 0].reshape(-1, targets[0].size)
        self._range_ = links.action_range(self.loss, columns)
        self._middles_, self._spreads_ = np.zeros(columns.shape[1]), np.ones(columns.shape[1])
        self._farthest_ = np.inf
        if self.loss is None:
            self._middles_ = scales.middles(columns)
            self._spreads_ = np.array(list(map(scales.spread, columns.T, self._middles_)))
            self._farthest_ = _FARTHEST
        return [
            (enclosing(lower, upper), loss)
            for lower, upper in self._scaled(self._range_).T
            for loss in objectives
        ]

    def _scaled(self, columns: np.ndarray) -> np.ndarray:
        scaled = scales.measured(columns, self._middles_, self._spreads_)
        return np.clip(scaled, -self._farthest_, self._farthest_)

    def _code(self, targets: np.ndarray) -> list[np.ndarray]:
        outputs = int(np.prod(self._target_shape_))
        if targets[0].size != outputs:
            raise ValueError(f"y must have {outputs} outputs throughout, got {targets[0].size}")
        columns = [targets] if self._joint_ else self._scaled(targets.reshape(-1, outputs)).T
        return [column for column in columns for _ in range(np.size(self._levels_))]

    def _loss_units(self) -> np.ndarray:
        if self._joint_:
            return super()._loss_units()
        power = 2 if self._levels_ is None else 1
        return np.repeat(self._spreads_**power, np.size(self._levels_))

    def _decode(self, actions: list[np.ndarray]) -> np.ndarray:
        predictions, levels = np.stack(actions, axis=-1), self._levels_
        if not self._joint_:
            rows, outputs = len(predictions), len(self._middles_)
            scaled = predictions.reshape(rows, outputs, np.size(levels)).swapaxes(1, 2)
            predictions = np.clip(self._middles_ + self._spreads_ * scaled, *self._range_)
            shape = (rows, *self._target_shape_, np.size(levels))
            predictions = predictions.swapaxes(1, 2).reshape(shape)
        if levels is None or not levels.ndim:
            return predictions[..., 0]
        if self._joint_ and predictions.ndim > 2:
            return predictions  # sorting each output apart could leave the set
        return reports.uncrossed(predictions, levels)
