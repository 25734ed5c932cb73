"""Online classification as a scikit-learn estimator."""

from typing import Self

import numpy as np
from sklearn.base import ClassifierMixin

from jboost._core.types import ArrayLike
from jboost._estimators.class_weights import ClassTotals, ClassWeight, refuse_misnamed, weigh
from jboost._estimators.online.classification import Classification
from jboost._estimators.online.guards import exclusive
from jboost._estimators.settings import Seed
from jboost._estimators.tables.contexts import Contexts
from jboost.learners import WeakLearner, rows_late
from jboost.online import OnlineBooster
from jboost.sklearn._base import read_labels
from jboost.sklearn._online import OnlineEstimator, check_delay


class OnlineClassifier(ClassifierMixin, OnlineEstimator):
    """Predicts one of any number of classes, learning one row at a time.

    Classes declared with `classes=` have their column of probabilities from the start. Any other
    class gets one when it is first seen, and what was learnt of the rest is kept.

    Args:
        learner: The weak learner. `None` is `OnlineBooster`'s default.
        num_learners: N. Time and memory are linear in it.
        gamma: The edge γ that the learner is assumed to have.
        shuffle: Whether `fit` shuffles the rows, so that their order does not matter. `"auto"` is
            the same as `True`. The other methods always keep the order.
        random_state: A seed or a `RandomState`. `None` is seed 0.
        class_weight: A dict of factors on the weights of each class's rows, or `"balanced"` to give
            all classes the same total: over the table in `fit`, and over the rows so far otherwise.

    Attributes:
        classes_: The classes declared or seen so far, sorted. Probabilities are in this order.
        n_samples_seen_: The number of rows learnt, those of weight 0 apart.
        feature_importances_: Each column's share in what has been learnt. The shares sum to 1.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if `X` had any.

    Example:
        >>> import numpy as np
        >>> from jboost.sklearn import OnlineClassifier
        >>> X = np.random.default_rng(0).normal(size=(500, 6))
        >>> y = np.where(X[:, 0] > 0, "up", "down")
        >>> model = OnlineClassifier(num_learners=24)
        >>> labels = model.predict_then_learn(X, y, classes=["up", "down"])
        >>> model.predict([[2, 0, 0, 0, 0, 0]]).tolist()
        ['up']
    """

    _model_: Classification
    _labels_: np.ndarray  # in the model's order

    def __init__(
        self,
        *,
        learner: WeakLearner | None = None,
        num_learners: int = OnlineBooster.num_learners,
        gamma: float = OnlineBooster.gamma,
        shuffle: bool | str = True,
        random_state: Seed = None,
        class_weight: ClassWeight = None,
    ) -> None:
        self.learner = learner
        self.num_learners = num_learners
        self.gamma = gamma
        self.shuffle = shuffle
        self.random_state = random_state
        self.class_weight = class_weight

    @property
    def classes_(self) -> np.ndarray:
        return np.sort(self._labels_)

    @exclusive
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Forgets everything, declares the classes in `y`, then learns each row once."""
        self._afresh(lambda: self._fit(*self._read(X, y, y, sample_weight, allow_empty=False)))
        return self

    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, classes: ArrayLike = None, sample_weight: ArrayLike = None
    ) -> Self:
        """Learns more rows, in order. `classes` declares classes that may come later."""
        self._predict_then_learn(X, y, classes, sample_weight, delay=0)
        return self

    @exclusive
    def predict_then_learn(
        self,
        X: ArrayLike,
        y: ArrayLike,
        classes: ArrayLike = None,
        sample_weight: ArrayLike = None,
        *,
        delay: int = 0,
    ) -> np.ndarray:
        """Learns more rows, and returns the label it predicted for each before it learnt it.

        With a `delay` of d, a row is learnt just after the d-th row after it has been predicted.
        The last d rows wait in the estimator, until a later call brings more rows or has no delay.

        With no `classes`, rows that come before any label has been learnt get the first label.
        """
        first = getattr(self, "_waiting_", [None, []])[1][:1]
        probabilities, labels = self._predict_then_learn(X, y, classes, sample_weight, delay=delay)
        first = first if len(first) else labels[:1]
        if not probabilities.size:
            return first.repeat(len(labels))
        chosen = self.classes_[probabilities.argmax(axis=1)]
        blank = ~probabilities.any(axis=1)
        return np.where(blank, first, chosen) if blank.any() else chosen

    def predict_proba_then_learn(
        self,
        X: ArrayLike,
        y: ArrayLike,
        classes: ArrayLike = None,
        sample_weight: ArrayLike = None,
        *,
        delay: int = 0,
    ) -> np.ndarray:
        """`predict_then_learn` for probabilities. A class neither declared nor seen yet has 0."""
        return self._predict_then_learn(X, y, classes, sample_weight, delay=delay)[0]

    @exclusive
    def predict(self, X: ArrayLike) -> np.ndarray:
        """The likeliest label of each row. It changes nothing."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    @exclusive
    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Probabilities of shape (rows, classes). Each is above 0, and each row sums to 1."""
        contexts = self._contexts(X)
        return self._model_.predict(contexts)[:, np.argsort(self._labels_)]

    @exclusive
    def _predict_then_learn(
        self, *arguments: ArrayLike, delay: int
    ) -> tuple[np.ndarray, np.ndarray]:
        delay = check_delay(delay)
        features, labels, weights = self._prepare(self._read, *arguments)
        if not self.__sklearn_is_fitted__():
            return np.empty((len(labels), 0)), labels
        pieces = [np.empty((0, 0)), *self._stream(features, labels, weights, delay=delay)]
        count = len(self._labels_)
        padded = [np.pad(piece, ((0, 0), (0, count - piece.shape[1]))) for piece in pieces]
        return np.concatenate(padded)[:, np.argsort(self._labels_)], labels

    def _read(
        self,
        X: ArrayLike,
        y: ArrayLike,
        classes: ArrayLike,
        sample_weight: ArrayLike,
        allow_empty: bool = True,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        features, labels, weights = self._read_rows(X, y, sample_weight, allow_empty=allow_empty)
        if classes is y:
            declared = np.unique(labels)
        else:
            declared = labels[:0] if classes is None else np.unique(read_labels("classes", classes))
        known = getattr(self, "_labels_", declared)
        if len({isinstance(a[0], str) for a in (labels, declared, known) if len(a)}) > 1:
            raise ValueError("y and classes must not mix strings with other labels, in any call")

        if classes is not None and classes is not y:
            refuse_misnamed(self.class_weight, [*known.tolist(), *declared.tolist()])
        # A stream's totals count a row only once it is played, so this is a trial on a copy.
        totals = ClassTotals(dict(getattr(self, "_class_totals_", ClassTotals()).totals))
        has_rows = totals.weigh(self.class_weight, labels.tolist(), weights).any()
        if not allow_empty:
            weights = weigh(self.class_weight, labels, weights)

        if self.__sklearn_is_fitted__():
            if len(declared):
                self._uninterrupted(self._declare, _extended(known, declared))
        elif len(declared) or has_rows:
            self._labels_, self._class_totals_ = declared, ClassTotals() if allow_empty else totals
            self._model_ = Classification.start(self._begin(features.shape[1]), len(declared))
        return features, labels, weights

    def _declare(self, labels: np.ndarray) -> None:
        self._model_.declare(len(labels))
        self._labels_ = labels

    def _weigh(self, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
        totals = self.__dict__.setdefault("_class_totals_", ClassTotals())  # version 1 had none
        return totals.weigh(self.class_weight, labels.tolist(), weights)

    def _learn(self, contexts: Contexts, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
        known = _extended(self._labels_, labels[weights > 0])
        numbers = {label: number for number, label in enumerate(known.tolist())}
        numbered = np.array([numbers.get(label, 0) for label in labels.tolist()])
        probabilities = self._model_.learn(contexts, numbered, weights, rows_late())
        self._labels_ = known
        return probabilities

    def _importances(self) -> np.ndarray:
        return self._model_.importances()


def _extended(known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The known labels, then the new ones in the order of their first appearance."""
    old = set(known.tolist())
    new = [label for label in dict.fromkeys(labels.tolist()) if label not in old]
    return np.concatenate([known, np.array(new, labels.dtype)]) if new else known
