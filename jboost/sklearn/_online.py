"""What the two online estimators share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jboost._estimators.driver import uninterrupted
from jboost._estimators.settings import Recipe, Seed, check_seed
from jboost._features import origins
from jboost._types import ArrayLike
from jboost.learners import WeakLearner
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

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_samples_seen_")

    def _begin(self, width: int) -> Recipe:
        self.n_samples_seen_ = 0
        self._origins_ = [origins.Origin() for _ in range(width)]
        seed = check_seed("random_state", self.random_state)
        return Recipe(self.learner, self.num_learners, self.gamma, seed, width)

    def _contexts(self, X: ArrayLike) -> np.ndarray:
        features = self._read_features(X)
        return origins.measure(self._origins_, features)

    def _stream(
        self,
        learn: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
        features: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
    ) -> list[np.ndarray]:
        """Calls `learn` on one piece after another, each of which is learnt whole or not at all."""
        results = []
        for start in range(0, len(features), _PIECE):
            rows = slice(start, start + _PIECE)
            live = weights[rows] > 0
            with uninterrupted():
                contexts = origins.measure_then_see(self._origins_, features[rows], live)
                results.append(learn(contexts, targets[rows], weights[rows]))
                self.n_samples_seen_ += int(live.sum())
        return results

    def _for_fit(self, *columns: np.ndarray) -> list[np.ndarray]:
        """The features, targets and weights in the order in which `fit` learns them."""
        _, targets, weights = columns
        rows = np.flatnonzero(weights)
        if not isinstance(self.shuffle, bool | np.bool_) and self.shuffle != "auto":
            raise ValueError(f"shuffle must be True, False or 'auto', got {self.shuffle!r}")
        if _is_ordered(targets[rows]) if self.shuffle == "auto" else self.shuffle:
            np.random.default_rng(check_seed("random_state", self.random_state)).shuffle(rows)
        return [column[rows] for column in columns]

    def _prepare(self, read: Callable[..., Any], *arguments: Any) -> Any:
        """Calls `read`. If this is the first call and it fails or is empty, it leaves no trace."""
        if self.__sklearn_is_fitted__():
            return read(*arguments)
        with self._afresh():
            rows = read(*arguments)
        if not self.__sklearn_is_fitted__():
            for name in self._learnt():
                delattr(self, name)
        return rows


def _is_ordered(targets: np.ndarray) -> bool:
    """Whether neighbouring targets are more alike, by three standard errors, than by chance."""
    for output in targets.reshape(len(targets), -1).T:
        ranks = np.unique(output, return_inverse=True)[1]
        ranks = ranks - ranks.mean()
        if ranks[1:] @ ranks[:-1] > 3 * (ranks @ ranks) / np.sqrt(len(ranks)):
            return True
    return False
