"""Batch classification as a scikit-learn estimator."""

from collections.abc import Iterator, Mapping

import numpy as np
from sklearn.base import ClassifierMixin

from jboost import losses, sets
from jboost._core.types import ArrayLike
from jboost._estimators.batch.links import LARGEST_LOGIT
from jboost._estimators.class_weights import ClassWeight, weigh
from jboost._estimators.online.guards import exclusive
from jboost._estimators.settings import Seed
from jboost.batch import BatchBooster
from jboost.optimizers import WeakOptimizer
from jboost.sklearn._batch import SUBSAMPLE, BatchEstimator, Problem


class BatchClassifier(ClassifierMixin, BatchEstimator):
    """Predicts classes and their probabilities, by boosting logits in a box under the log loss.

    Its arguments and attributes are those of `BatchRegressor`, less the choice of set and loss.

    Args:
        class_weight: A dict from label to weight, or `"balanced"` to give each class the same
            total weight. It multiplies `sample_weight`, in a validation set too.

    Attributes:
        classes_: The labels, in the order of `predict_proba`'s columns.

    Example:
        >>> import numpy as np
        >>> from jboost.optimizers import Trees
        >>> from jboost.sklearn import BatchClassifier
        >>> X = np.random.default_rng(0).normal(size=(200, 3))
        >>> model = BatchClassifier(optimizer=Trees(depth=2), num_stages=16)
        >>> model = model.fit(X, np.where(X[:, 0] > 0, "up", "down"))
        >>> model.predict([[2.0, 0.0, 0.0], [-2.0, 0.0, 0.0]]).tolist()
        ['up', 'down']
    """

    def __init__(
        self,
        *,
        optimizer: WeakOptimizer | None = None,
        num_stages: int = 500,
        learning_rate: float = 0.1,
        gamma: float = BatchBooster.gamma,
        subsample: float = SUBSAMPLE,
        early_stopping: bool = True,
        patience: int | None = 50,
        warm_start: bool = False,
        random_state: Seed = None,
        class_weight: ClassWeight = None,
    ) -> None:
        self.optimizer = optimizer
        self.num_stages = num_stages
        self.learning_rate = learning_rate
        self.gamma = gamma
        self.subsample = subsample
        self.early_stopping = early_stopping
        self.patience = patience
        self.warm_start = warm_start
        self.random_state = random_state
        self.class_weight = class_weight

    @exclusive
    def predict(self, X: ArrayLike, *, num_stages: int | None = None) -> np.ndarray:
        """Each row's most probable label, from the first `num_stages` stages if that is given."""
        return self._labels(self.predict_proba(X, num_stages=num_stages))

    @exclusive
    def predict_proba(self, X: ArrayLike, *, num_stages: int | None = None) -> np.ndarray:
        """Each row's probability of each class."""
        return self._probabilities(self._actions(X, num_stages))

    def staged_predict(self, X: ArrayLike) -> Iterator[np.ndarray]:
        """Yields the labels after each stage."""
        return map(self._labels, self.staged_predict_proba(X))

    @exclusive
    def staged_predict_proba(self, X: ArrayLike) -> Iterator[np.ndarray]:
        """Yields the probabilities after each stage."""
        return map(self._probabilities, self._staged_actions(X))

    def _pose(self, targets: np.ndarray, weights: np.ndarray) -> list[Problem]:
        self.classes_ = np.unique(targets)
        if len(self.classes_) <= 2:
            return [(sets.Box(-LARGEST_LOGIT, LARGEST_LOGIT), losses.Logistic())]
        corner = np.full(len(self.classes_), LARGEST_LOGIT)
        return [(sets.Box(-corner, corner), losses.SoftmaxCrossEntropy())]

    def _code(self, targets: np.ndarray) -> list[np.ndarray]:
        labels, place = np.unique(targets, return_inverse=True)
        codes = {label: code for code, label in enumerate(self.classes_.tolist())}
        if unknown := [label for label in labels.tolist() if label not in codes]:
            raise ValueError(f"y has the label {unknown[0]!r}, which the first training set lacks")
        return [np.array([codes[label] for label in labels.tolist()], float)[place]]

    def _as_numbers(self, targets: np.ndarray) -> np.ndarray:
        classes = np.arange(len(self.classes_)) if len(self.classes_) > 2 else [1]
        return np.equal.outer(self._code(targets)[0], classes)

    def _weigh(self, targets: np.ndarray, weights: np.ndarray, is_held: bool) -> np.ndarray:
        factors = self.class_weight
        if is_held and isinstance(factors, Mapping):  # it need not have every class that is named
            factors = {label: factors.get(label, 1) for label in set(targets.tolist())}
        return weigh(factors, targets, weights)

    def _probabilities(self, actions: list[np.ndarray]) -> np.ndarray:
        (logits,) = actions
        if logits.ndim == 1:
            logits = np.column_stack([np.zeros_like(logits), logits])[:, : len(self.classes_)]
        odds = np.exp(logits)
        return odds / odds.sum(axis=1, keepdims=True)

    def _labels(self, probabilities: np.ndarray) -> np.ndarray:
        return self.classes_[probabilities.argmax(axis=1)]
