"""What the two River estimators share: they feed dicts, or a frame's rows, to a model."""

import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from jboost._core import checks
from jboost._core.types import ArrayLike
from jboost._estimators import reports
from jboost._estimators.online.guards import exclusive, uninterrupted
from jboost._estimators.online.recipe import Recipe
from jboost._estimators.records import Checkpointable
from jboost._estimators.settings import check_seed, check_weights
from jboost._estimators.tables.allotment import room_for
from jboost._estimators.tables.arrays import numpy_ready
from jboost._estimators.tables.contexts import Contexts
from jboost._estimators.tables.dicts import Features
from jboost._estimators.tables.frame_rows import Dict, dicts_of
from jboost._estimators.tables.slots import Slots
from jboost._estimators.tables.values import CODE, NUMBER
from jboost.learners import WeakLearner
from jboost.online import OnlineBooster

_PIECE = 2048  # rows between chances to interrupt
_LONGEST_QUEUE = 32
_WORD_COUNTS = range(16)  # values that lose little if only their presence is used


class RiverEstimator(Checkpointable):
    """The model is built at the first row, which shows how many features to make room for.

    A call to JAX takes longer than a round. So rows wait in a queue until something depends on
    them, and then one call learns them all and makes the prediction, as a row of weight 0.
    """

    _start: Callable[[Recipe], Any]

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
        self._has_warned_ = False
        self._queue_: list[tuple[np.ndarray, list[tuple[int, ...]], Any, float]] = []

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"num_learners": 4}

    @property
    @exclusive
    def feature_importances_(self) -> dict[Hashable, float]:
        """Each key's share in what the model has learnt, among the keys that have a slot."""
        self._settle()
        if self._model_ is None:
            return {}
        keys = ((slot.index, key) for (key, *_), slot in self._slots_.taken.items())
        return reports.importances(self._model_.importances, keys)

    @exclusive
    def _predict_one(self, x: Dict) -> Any:
        slots = self._slots_
        features = slots.read(x)
        if self._model_ is None:
            return None
        with uninterrupted():
            return self._play((slots.context(features), slots.tokens(features), 0, 0.0))[-1]

    @exclusive
    def _predict(self, dicts: list[Dict]) -> np.ndarray | None:
        self._settle()
        slots = self._slots_
        rows = [slots.read(x) for x in dicts]
        if self._model_ is None:
            return None
        numbers = np.array([slots.context(row) for row in rows]).reshape(len(rows), slots.size)
        return self._model_.predict(Contexts.of(numbers, [slots.tokens(row) for row in rows]))

    @exclusive
    def _learn(self, dicts: list[Dict], targets: list[Any], weights: np.ndarray) -> None:
        # A bad row is refused before any is learnt.
        rows = [self._slots_.read(x, warn=False) for x in dicts]
        for start in range(0, len(rows), _PIECE):
            piece = slice(start, start + _PIECE)
            with uninterrupted():
                self._learn_piece(dicts[piece], rows[piece], targets[piece], weights[piece])
        if self._slots_.overflowed and not self._has_warned_ and any(map(self._loses, rows)):
            self._has_warned_ = True
            warnings.warn(
                f"more than {self._slots_.size} features are in use, so the trees do not see the "
                "newest: raise max_features",
                stacklevel=4,
            )

    def _learn_piece(
        self, dicts: list[Dict], rows: list[Features], targets: list[Any], weights: np.ndarray
    ) -> None:
        weights = self._weigh(targets, weights)
        live = weights.nonzero()[0]
        if not len(live):
            return
        if is_first := self._model_ is None:
            size, seed = self._room_for(len(rows[live[0]])), check_seed("seed", self.seed)
            model = self._start(Recipe(self.learner, self.num_learners, self.gamma, seed, size))
            self._slots_, self._model_ = Slots(size, {}), model
        slots = self._slots_
        for row in live.tolist():
            x = dicts[row]
            features = slots.read(x, warn=False) if slots.note(x) else rows[row]
            tokens, numbers = slots.tokens(features), slots.context_then_see(features)
            self._queue_.append((numbers, tokens, self._admit(targets[row]), weights[row]))
        if is_first or len(self._queue_) >= _LONGEST_QUEUE:  # a learner's faults show at once
            self._play()

    def _play(self, *more: tuple) -> np.ndarray:
        """Plays the queue, and `more` rows after it. Call it inside `uninterrupted`."""
        numbers, tokens, targets, weights = zip(*self._queue_, *more, strict=True)
        self._queue_ = []
        contexts = Contexts.of(np.array(numbers), tokens)
        return self._model_.learn(contexts, np.array(targets), np.array(weights))

    def _settle(self) -> None:
        if self._queue_:
            self._empty_queue()

    @exclusive
    def _empty_queue(self) -> None:
        with uninterrupted():
            self._play()

    def _weigh(self, targets: list[Any], weights: np.ndarray) -> np.ndarray:
        return weights

    def _admit(self, target: Any) -> Any:
        """The target as the model takes it."""
        return target

    @staticmethod
    def _weight(w: float) -> np.ndarray:
        is_usual = type(w) is float and w == 1
        return np.ones(1) if is_usual else check_weights("w", checks.real("w", w))[None]

    def _room_for(self, features: int) -> int:
        if self.max_features is not None:
            return checks.integer("max_features", self.max_features)
        return room_for(features)

    def _loses(self, features: Features) -> bool:
        """Whether something that needs a slot has none. The words of a bag need none."""
        slots = self._slots_
        takes_words = self.max_features is None and not slots.verbatim
        return not all(
            name in slots.taken
            or name[1] == CODE
            or (takes_words and name[1] == NUMBER and value in _WORD_COUNTS)
            for name, value in features.items()
        )


def rows_of(X: ArrayLike, y: ArrayLike, w: ArrayLike) -> tuple[list[Dict], list[Any], np.ndarray]:
    """The dicts, targets and weights of a mini-batch."""
    dicts, y, weights = dicts_of(X), numpy_ready(y), check_weights("w", numpy_ready(w))
    if not isinstance(y, list) and np.ndim(y) != 1:
        raise ValueError(f"y must have one target for each row, got shape {np.shape(y)}")
    targets = (
        y.to_list() if hasattr(y, "to_list") else y.tolist() if hasattr(y, "tolist") else list(y)
    )
    if len(targets) != len(dicts):
        raise ValueError(f"lengths differ: X has {len(dicts)}, y has {len(targets)} rows")
    if weights.shape not in ((), (len(dicts),)):
        raise ValueError(f"w must be one number or have shape ({len(dicts)},), got {weights.shape}")
    return dicts, targets, np.broadcast_to(weights, len(dicts))
