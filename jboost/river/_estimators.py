"""Online regression and classification as River estimators."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
from river import base

from jboost import _checks
from jboost._estimators.classification import Classification
from jboost._estimators.driver import uninterrupted
from jboost._estimators.records import Checkpointable
from jboost._estimators.regression import Regression
from jboost._estimators.settings import CLASSIFIER_LEARNERS, Recipe, check_seed, check_weights
from jboost._estimators.slots import Slots, read
from jboost._estimators.values import is_foreign, kind_of
from jboost.learners import WeakLearner
from jboost.online import OnlineBooster

_LEAST_SLOTS = 64


class _RiverEstimator(Checkpointable):
    """The model is built at the first row, which shows how many features to make room for."""

    def __init__(
        self,
        learner: WeakLearner | None = None,
        num_learners: int = OnlineBooster.num_learners,
        gamma: float = OnlineBooster.gamma,
        max_features: int | None = None,
        seed: int | None = None,
    ) -> None:
        self.learner = learner
        self.num_learners = num_learners
        self.gamma = gamma
        self.max_features = max_features
        self.seed = seed
        self._slots_ = Slots(0, {})
        self._model_: Any = None

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"num_learners": 4}

    def _predict(self, x: Mapping[Hashable, object]) -> Any:
        features = read(x)
        if self._model_ is None:
            return None
        return self._model_.predict(self._slots_.context(features)[None])[0]

    def _learn(
        self, x: Mapping[Hashable, object], w: float, start: Callable[[Recipe], Any], target: Any
    ) -> None:
        features = read(x)
        if type(w) is not float or w != 1:
            w = float(check_weights("w", _checks.real("w", w)))
        if not w:
            return
        if self._model_ is None:
            size = self._room_for(len(features))
            seed = check_seed("seed", self.seed)
            model = start(Recipe(self.learner, self.num_learners, self.gamma, seed, size))
            self._slots_, self._model_ = Slots(size, {}), model
        overflowed = self._slots_.overflowed
        with uninterrupted():
            context = self._slots_.context_then_see(features)
            self._model_.learn(context[None], np.array([self._admit(target)]), np.array([w]))
        if self._slots_.overflowed and not overflowed:
            warnings.warn(
                f"more than {self._slots_.size} features are in use, so the newest are ignored: "
                "raise max_features",
                stacklevel=3,
            )

    def _admit(self, target: Any) -> Any:
        """The target as the model takes it."""
        return target

    def _room_for(self, features: int) -> int:
        if self.max_features is not None:
            return _checks.integer("max_features", self.max_features)
        return _LEAST_SLOTS * max(math.ceil(2 * features / _LEAST_SLOTS), 1)


class OnlineRegressor(_RiverEstimator, base.Regressor):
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

    def learn_one(self, x: Mapping[Hashable, object], y: float, w: float = 1.0) -> None:
        """Learns one row with weight `w`."""
        finite = type(y) is float and math.isfinite(y)
        self._learn(x, w, self._start, y if finite else _checks.real("y", y))

    def predict_one(self, x: Mapping[Hashable, object]) -> float:
        """Predicts one row. It changes nothing."""
        return float(self._predict(x) or 0.0)

    def _start(self, recipe: Recipe) -> Regression:
        return Regression.start(recipe, self.quantile, self.clip_outliers)


class OnlineClassifier(_RiverEstimator, base.Classifier):
    """Predicts one of the classes seen so far from dicts of numbers, strings and times.

    Args:
        learner: The weak learner. `None` is `OnlineBooster`'s default.
        num_learners: N. Time and memory are linear in it.
        gamma: The edge γ that the learner is assumed to have.
        max_features: How many features can be in use at once; a string or a time counts as four.
            `None` makes room for twice those of the first row, and for at least 64.
        seed: `None` is seed 0.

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
        num_learners: int = CLASSIFIER_LEARNERS,
        gamma: float = OnlineBooster.gamma,
        max_features: int | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(learner, num_learners, gamma, max_features, seed)

    @property
    def _multiclass(self) -> bool:
        return True

    def learn_one(self, x: Mapping[Hashable, object], y: Hashable, w: float = 1.0) -> None:
        """Learns one row with weight `w`."""
        if not isinstance(y, Hashable) or not (is_foreign(y) or kind_of(y, "y")):
            raise ValueError(f"y must be a hashable label, not NaN or missing, got {y!r}")
        self._learn(x, w, self._start, y)

    def predict_proba_one(self, x: Mapping[Hashable, object], **kwargs: object) -> dict[Any, float]:
        """The probability of each class seen so far. It changes nothing."""
        probabilities = self._predict(x)
        if probabilities is None:
            return {}
        return dict(zip(self._numbers_, probabilities.tolist(), strict=False))

    def _start(self, recipe: Recipe) -> Classification:
        model = Classification.start(recipe, 0)
        self._numbers_ = {}
        return model

    def _admit(self, target: Hashable) -> int:
        return self._numbers_.setdefault(target, len(self._numbers_))
