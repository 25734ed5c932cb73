"""What the two online estimators share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from jboost._core import checks
from jboost._core.features import origins
from jboost._core.struct import Struct
from jboost._core.types import ArrayLike
from jboost._estimators.online.guards import exclusive
from jboost._estimators.online.recipe import Recipe
from jboost._estimators.settings import Seed, check_seed
from jboost._estimators.tables.contexts import Contexts
from jboost.learners import AdaptiveTrees, WeakLearner, late_by
from jboost.sklearn._base import Estimator

_PIECE = 2048  # rows between chances to interrupt


class OnlineEstimator(Estimator):
    """Feeds rows to a model in order, measuring each feature from its origin."""

    learner: WeakLearner | None
    num_learners: int
    gamma: float
    shuffle: bool | str
    random_state: Seed
    n_samples_seen_: int

    _waiting_: list[np.ndarray]  # the features, targets and weights that a delay still holds back
    _learn: Callable[[Contexts, np.ndarray, np.ndarray], np.ndarray]
    _importances: Callable[[], np.ndarray]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_samples_seen_")

    @property
    @exclusive
    def feature_importances_(self) -> np.ndarray:
        """Each column's share in what the model has learnt."""
        check_is_fitted(self)
        return self._by_column(self._importances, range(len(self._origins_)))

    def _default_part(self, name: str) -> Struct | None:
        return AdaptiveTrees() if name == "learner" else None

    def _begin(self, width: int) -> Recipe:
        self.n_samples_seen_ = 0
        self._origins_ = [origins.Origin() for _ in range(width)]
        seed = check_seed("random_state", self.random_state)
        return Recipe(self.learner, self.num_learners, self.gamma, seed, width)

    def _contexts(self, X: ArrayLike) -> Contexts:
        features = self._read_features(X)
        return Contexts(origins.measure(self._origins_, features), self._layout_.tokens(features))

    def _stream(self, *columns: np.ndarray, delay: int = 0) -> list[np.ndarray]:
        """The predictions for one piece after another. Each is learnt whole or not at all."""

        def play(features: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
            piece = [features, targets, self._weigh(targets, weights)]
            is_late = delay or hasattr(self, "_waiting_")
            return self._play_late(piece, delay) if is_late else self._play(*piece)

        starts = range(0, len(columns[0]) or hasattr(self, "_waiting_"), _PIECE)
        pieces = ([column[start : start + _PIECE] for column in columns] for start in starts)
        return [self._uninterrupted(play, *piece) for piece in pieces]

    def _weigh(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weights with which a stream's next rows are learnt."""
        return weights

    def _play(self, features: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        numbers = origins.measure_then_see(self._origins_, features, weights > 0)
        predictions = self._learn(
            Contexts(numbers, self._layout_.tokens(features)), targets, weights
        )
        self.n_samples_seen_ += int(np.count_nonzero(weights))
        return predictions

    def _play_late(self, piece: list[np.ndarray], delay: int) -> np.ndarray:
        """Plays each row at weight 0, and again with its weight once its target has arrived."""
        count = len(piece[0])
        if hasattr(self, "_waiting_"):
            pairs = zip(self._waiting_, piece, strict=True)
            piece = [
                np.concatenate([old, new.reshape(-1, *old.shape[1:])]) if count else old
                for old, new in pairs
            ]
        features, targets, weights = piece
        played, num_arrived = (
            np.arange(len(weights) - count, len(weights)),
            max(len(weights) - delay, 0),
        )
        arrived = np.flatnonzero(weights[:num_arrived])
        times = np.concatenate([played, arrived + min(delay, len(weights))])
        order, predictions = np.argsort(times, kind="stable"), np.empty((0, 0))
        rows, is_played = np.concatenate([played, arrived])[order], order < count
        if len(rows):
            with late_by(delay):
                predictions = self._play(features[rows], targets[rows], weights[rows] * ~is_played)
        self._waiting_ = [column[num_arrived:].copy() for column in piece]
        if not delay:
            del self._waiting_
        return predictions[is_played]

    def _fit(self, *columns: np.ndarray) -> None:
        """Learns a table's features, targets and weights, in the order that `shuffle` asks."""
        if not isinstance(self.shuffle, bool | np.bool_) and self.shuffle != "auto":
            raise ValueError(f"shuffle must be True, False or 'auto', got {self.shuffle!r}")
        rows = np.flatnonzero(columns[2])
        if self.shuffle:  # sorted first, so that the order in which they came leaves no trace
            features, targets, weights = (column[rows] for column in columns)
            outputs = targets.reshape(len(rows), -1).T
            ranks = [np.unique(output, return_inverse=True)[1] for output in outputs]
            rows = rows[np.lexsort([weights, *features.T[::-1], *ranks])]
            np.random.default_rng(check_seed("random_state", self.random_state)).shuffle(rows)
        for start in range(0, len(rows), _PIECE):
            piece = rows[start : start + _PIECE]
            self._uninterrupted(self._play, *(column[piece] for column in columns))

    def _prepare(self, read: Callable[..., Any], *arguments: Any) -> Any:
        """Calls `read`. If this is the first call and it fails or is empty, it leaves no trace."""
        if self.__sklearn_is_fitted__():
            return read(*arguments)
        before = self.__dict__

        def first_read() -> Any:
            rows = read(*arguments)
            if not self.__sklearn_is_fitted__():
                self.__dict__ = before
            return rows

        return self._afresh(first_read)


def check_delay(delay: int) -> int:
    return checks.integer("delay", delay, least=0)
