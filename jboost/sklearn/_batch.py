"""What the two batch estimators share."""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from jboost._core import checks
from jboost._core.types import ArrayLike
from jboost._estimators.batch import ensembles, scales, times
from jboost._estimators.batch.categories import CategoryEncoder
from jboost._estimators.batch.rows import reweigh
from jboost._estimators.online.guards import exclusive
from jboost._estimators.settings import Seed, check_seed
from jboost._kernels.loop import Row
from jboost.batch import BatchBooster, BatchState
from jboost.losses import Loss
from jboost.optimizers import Trees, WeakOptimizer
from jboost.sets import ConvexSet
from jboost.sklearn._base import Estimator

# Deep trees suit interactions, and shallow ones sums of smooth terms. The first is the fallback.
_LEVELS = (7, 4)
# Freer than `Trees()`, because held-out rows say when to stop.
_TREES = Trees(depth=max(_LEVELS), min_leaf_weight=1.0, feature_fraction=0.45)
SUBSAMPLE = 0.85  # more than the booster's, as these trees each see fewer features
_CHANGEABLE = ("num_stages", "learning_rate", "subsample")  # in a warm start

Problem = tuple[ConvexSet, Loss]


class BatchEstimator(Estimator, abc.ABC):
    """Fits one booster for each problem that a subclass makes of the targets."""

    optimizer: WeakOptimizer | None
    num_stages: int
    learning_rate: float
    gamma: float
    subsample: float
    early_stopping: bool
    patience: int | None
    warm_start: bool
    random_state: Seed

    _boosters_: list[BatchBooster]
    _states_: list[list[BatchState]]  # for each booster, the fits whose actions are averaged
    _categories_: CategoryEncoder
    _recent_times_: list[times.RecentTimes]

    @abc.abstractmethod
    def _pose(self, targets: np.ndarray, weights: np.ndarray) -> list[Problem]:
        """Learns how to code the targets, and returns each booster's set and loss."""

    @abc.abstractmethod
    def _code(self, targets: np.ndarray) -> list[np.ndarray]:
        """Each booster's targets."""

    def _as_numbers(self, targets: np.ndarray) -> np.ndarray:
        """The targets as categories are to predict them, shape (rows, outputs)."""
        return targets.reshape(len(targets), -1)

    def _weigh(self, targets: np.ndarray, weights: np.ndarray, is_held: bool) -> np.ndarray:
        return weights

    def _loss_units(self) -> np.ndarray:
        """What turns each booster's loss into the user's units."""
        return np.ones(len(self._boosters_))

    def _default_part(self, name: str) -> Trees | None:
        return _TREES if name == "optimizer" else None

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_states_")

    @exclusive
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike = None,
        *,
        X_val: ArrayLike = None,
        y_val: ArrayLike = None,
        sample_weight_val: ArrayLike = None,
    ) -> Self:
        """Fits the model. A validation set, if given, takes the place of the held-out rows.

        Whole-number weights that average at most 4 are the same as repeating rows. Of any others
        only the ratios matter. If the fit fails, the model is left as it was.
        """
        if (X_val is None) != (y_val is None) or (X_val is None and sample_weight_val is not None):
            raise ValueError("X_val and y_val must be given together")
        if self.patience is not None:
            checks.integer("patience", self.patience)
        for name in ("early_stopping", "warm_start"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        resumed = self._learnt() if self.warm_start and self.__sklearn_is_fitted__() else {}

        def fit() -> None:
            self.__dict__.update(resumed)
            rows = self._read_table(X, y, sample_weight, is_held=False)
            held = None
            if X_val is not None:
                held = self._read_table(X_val, y_val, sample_weight_val, is_held=True)
            self._fit(rows, held)

        self._afresh(fit)
        return self

    @property
    @exclusive
    def feature_importances_(self) -> np.ndarray:
        """Each column's share of the fall in the training loss."""
        check_is_fitted(self)

        def measure() -> np.ndarray:
            return np.sum(self._averaged(BatchBooster.feature_importances), axis=0)

        return self._by_column(measure, self._categories_.sources(sum(self._layout_.widths)))

    def _read_table(self, X: ArrayLike, y: ArrayLike, weights: ArrayLike, is_held: bool) -> Row:
        features, targets, weights = self._read_rows(X, y, weights)
        return Row(features, targets, self._weigh(targets, weights, is_held))

    def _fit(self, rows: Row, held: Row | None) -> None:
        seed, is_new = check_seed("random_state", self.random_state), not hasattr(self, "_states_")
        if is_new:
            optimizer = _TREES if self.optimizer is None else self.optimizer
            problems = self._pose(rows.target, rows.weight)
            self._boosters_ = [BatchBooster(*one, optimizer, gamma=self.gamma) for one in problems]
            self._states_ = [[] for _ in problems]
            blocks = [(block.start, block.stop) for block in self._layout_.category_blocks()]
            self._categories_ = CategoryEncoder(blocks, [], [])
        rows = reweigh(rows, rows.weight)
        numbers = rows._replace(target=self._as_numbers(rows.target))
        self._categories_, features = self._categories_.learn(numbers, seed)
        if is_new:
            self._origins_ = scales.middles(features)

        tables = self._tables(rows, features)
        helds: Sequence[Row | None] = [None] * len(tables)
        if held is not None:
            helds = self._tables(held, self._categories_.encode(held.context))
        plan = ensembles.Selection(
            seed,
            hold_out=self.early_stopping and not self.warm_start,
            patience=self.patience if self.early_stopping else None,
            levels=_LEVELS if self.optimizer is None and is_new else (),
        )
        changeable = {name: getattr(self, name) for name in _CHANGEABLE}
        boosters = [booster.replace(**changeable) for booster in self._boosters_]
        fit = functools.partial(ensembles.fit, plan=plan)
        self._record(list(map(fit, boosters, tables, helds, self._states_)))
        self._recent_times_ = self._find_recent_times(tables[0].context)

    def _tables(self, rows: Row, features: np.ndarray) -> list[Row]:
        contexts = scales.measured(features, self._origins_)
        return [Row(contexts, coded, rows.weight) for coded in self._code(rows.target)]

    def _record(self, fits: list[ensembles.Ensemble]) -> None:
        self._boosters_, self._states_ = [fit.booster for fit in fits], [fit.states for fit in fits]
        states, units = [state for fit in fits for state in fit.states], self._loss_units()
        self.n_stages_ = max(int(state.num_stages) for state in states)
        run = max(int(state.stages_run) for state in states)
        self.train_losses_ = (units @ self._averaged(lambda _, state: state.train_losses))[:run]
        self.gaps_ = (units @ self._averaged(lambda _, state: state.gaps))[:run]
        curves = [fit.validation_losses for fit in fits if fit.validation_losses is not None]
        self.validation_losses_ = units @ curves if len(curves) == len(fits) else None

    def _find_recent_times(self, contexts: np.ndarray) -> list[times.RecentTimes]:
        sources = self._categories_.sources(sum(self._layout_.widths)).tolist()
        found = [
            times.recent_times(contexts, sources.index(start), self._predict)
            for start in self._layout_.time_starts()
        ]
        return [recent for recent in found if recent]

    def _averaged(self, read: Callable[[BatchBooster, BatchState], ArrayLike]) -> list[np.ndarray]:
        """For each booster, the mean over its fits."""
        return [
            np.mean([np.asarray(read(booster, state), float) for state in states], axis=0)
            for booster, states in zip(self._boosters_, self._states_, strict=True)
        ]

    def _contexts(self, X: ArrayLike) -> np.ndarray:
        features = self._read_features(X)
        return scales.measured(self._categories_.encode(features), self._origins_)

    def _actions(self, X: ArrayLike, num_stages: int | None) -> list[np.ndarray]:
        """Each booster's actions."""
        contexts = self._contexts(X)
        if num_stages is not None:
            checks.integer("num_stages", num_stages, 0)
        plain = functools.partial(self._predict, num_stages=num_stages)
        return times.predict(contexts, self._recent_times_, plain)

    def _predict(self, contexts: np.ndarray, num_stages: int | None = None) -> list[np.ndarray]:
        predict = functools.partial(ensembles.predict, contexts=contexts, most=num_stages)
        return self._averaged(predict)

    def _staged_actions(self, X: ArrayLike) -> Iterator[list[np.ndarray]]:
        def plain(contexts: np.ndarray) -> list[np.ndarray]:
            predict = functools.partial(ensembles.staged_predict, contexts=contexts, count=count)
            return self._averaged(predict)

        contexts, count = self._contexts(X), self.n_stages_
        staged = times.predict(contexts, self._recent_times_, plain)
        return ([actions[:, stage] for actions in staged] for stage in range(count))
