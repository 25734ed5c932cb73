"""What the two River estimators share: they feed dicts, or a frame's rows, to a model."""

import copy
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self

import numpy as np

from jboost._core import checks
from jboost._core.types import ArrayLike
from jboost._estimators import reports
from jboost._estimators.online.guards import exclusive
from jboost._estimators.online.lane import MOST_ROWS, Lane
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
from jboost.learners import WeakLearner, rows_late
from jboost.online import OnlineBooster

_PIECE = 2048  # rows between chances to interrupt
_LONGEST_QUEUE = 32
_WORD_COUNTS = range(16)  # values that lose little if only their presence is used
_NUMBERS = frozenset({float, int, bool, np.float64})
_Test = Callable[[Features], bool]


class Cloneable(Checkpointable):
    """River copies a model's attributes one by one, and these are of use only together."""

    _get_params: Callable[[], dict[str, Any]]  # River's

    def clone(self, new_params: dict | None = None, include_attributes: bool = False) -> Self:
        """A new model with the same settings, and what was learnt only if `include_attributes`."""
        twin = super().clone(new_params)  # type: ignore[misc]
        if include_attributes:
            settings, attributes = self._get_params(), vars(copy.deepcopy(self))
            vars(twin).update({k: value for k, value in attributes.items() if k not in settings})
        return twin


class RiverEstimator(Cloneable):
    """The model is built at the first row, which shows how many features to make room for.

    A call to JAX takes longer than a round. So rows wait in a queue until something depends on
    them, and then one call learns them all and makes the prediction, as a row of weight 0.
    A row of plain numbers needs no job of its own either: it waits unseen, for a lane or a job.
    """

    _start: Callable[[Recipe], Any]
    _unseen_: list[tuple[Features, Any]]  # rows and targets that follow those in the queue
    _lane: tuple[Lane, _Test] | None = None  # with a test of the rows that may take it

    def __new__(cls, *arguments: object, **options: object) -> Self:
        self = super().__new__(cls)
        self._unseen_ = []  # here, since an old pickle has none
        return self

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
        features = self._slots_.read(x)
        if self._model_ is None:
            return None
        prediction = self._predict_in_lane(*lane, features) if (lane := self._lane) else None
        if prediction is None:
            return self._uninterrupted(self._predict_in_job, features)
        return prediction

    def _predict_in_lane(self, lane: Lane, is_steady: _Test, features: Features) -> Any:
        waiting = self._unseen_[(position := len(lane.learnt)) :]
        rows = [*(row for row, _ in waiting), features]
        targets = [self._known(target) for _, target in waiting]
        if len(waiting) > 1 or None in targets or not all(map(is_steady, rows)):
            return None
        return lane.play(position, [*map(self._slots_.context, rows)], targets)

    def _predict_in_job(self, features: Features) -> Any:
        prediction, slots = self._play(features)[-1], self._slots_
        if steady := self._model_.steady():
            self._lane = Lane(steady, slots.size), slots.steady(MOST_ROWS)
        return prediction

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
    def _learn_one(self, x: Dict, target: Any, w: float) -> None:
        slots, is_usual = self._slots_, type(w) is float and w == 1
        is_plain = type(x) is dict and _NUMBERS.issuperset(map(type, x.values()))
        if is_usual and is_plain and slots.taken and slots.notations.keys().isdisjoint(x):
            features = slots.read(x)
            if features.keys() <= slots.taken.keys() and not rows_late():
                self._unseen_.append((features, target))
                if len(self._unseen_) >= MOST_ROWS + _LONGEST_QUEUE:
                    self._uninterrupted(self._play)
                return
        weights = np.ones(1) if is_usual else check_weights("w", checks.real("w", w))[None]
        self._learn([x], [target], weights, stacklevel=6)

    @exclusive
    def _learn(
        self, dicts: list[Dict], targets: list[Any], weights: np.ndarray, stacklevel: int = 4
    ) -> None:
        if self._unseen_:
            self._uninterrupted(self._see)
        # A bad row is refused before any is learnt.
        rows = [self._slots_.read(x, warn=False) for x in dicts]
        for start in range(0, len(rows), _PIECE):
            piece = slice(start, start + _PIECE)
            columns = dicts[piece], rows[piece], targets[piece], weights[piece]
            self._uninterrupted(self._learn_piece, *columns)
        if self._slots_.overflowed and not self._has_warned_ and any(map(self._loses, rows)):
            self._has_warned_ = True
            warnings.warn(
                f"more than {self._slots_.size} features are in use, so the trees do not see the "
                "newest: raise max_features",
                stacklevel=stacklevel,
            )

    def _learn_piece(
        self, dicts: list[Dict], rows: list[Features], targets: list[Any], weights: np.ndarray
    ) -> None:
        self._see()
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
            self._enqueue(features, targets[row], weights[row])
        # A learner's faults show at once, and the caller's `late_by` may end before the next call.
        if is_first or rows_late() or len(self._queue_) >= _LONGEST_QUEUE:
            self._play()

    def _see(self) -> None:
        """Moves the unseen rows into the queue, or past it if a lane has played them."""
        lane, self._lane, unseen = self._lane, None, self._unseen_.copy()
        self._unseen_.clear()
        if played := lane[0].close() if lane else []:
            for context, (features, target) in zip(played, unseen, strict=False):
                self._slots_.see(features)
                self._queue_.append((context, [], self._admit(target), 1.0))
            self._play()
        if unseen := unseen[len(played) :]:
            weights = self._weigh([target for _, target in unseen], np.ones(len(unseen)))
            for (features, target), weight in zip(unseen, weights.tolist(), strict=True):
                if weight:
                    self._enqueue(features, target, weight)

    def _enqueue(self, features: Features, target: Any, weight: float) -> None:
        """A new feature is missing in its first row, as it was when that row was predicted."""
        tokens, numbers = self._slots_.tokens(features), self._slots_.context(features)
        self._slots_.see(features)
        self._queue_.append((numbers, tokens, self._admit(target), weight))

    def _play(self, query: Features | None = None) -> Any:
        """Learns all the rows that wait, and then predicts the query. Call it inside a job."""
        self._see()
        rows, self._queue_ = self._queue_, []
        if query is not None:
            rows.append((self._slots_.context(query), self._slots_.tokens(query), 0, 0.0))
        if not rows:
            return None
        numbers, tokens, targets, weights = zip(*rows, strict=True)
        contexts = Contexts.of(np.array(numbers), tokens)
        return self._model_.learn(contexts, np.array(targets), np.array(weights))

    def _settle(self) -> None:
        if self._queue_ or self._unseen_ or self._lane:
            self._empty_queue()

    @exclusive
    def _empty_queue(self) -> None:
        self._uninterrupted(self._play)

    def _weigh(self, targets: list[Any], weights: np.ndarray) -> np.ndarray:
        return weights

    def _admit(self, target: Any) -> Any:
        """The target as the model takes it."""
        return target

    def _known(self, target: Any) -> Any:
        """The same, if the row keeps its weight and `_admit` would change nothing. Else `None`."""
        return target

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
