"""What the two batch estimators share."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from jboost import _checks
from jboost._estimators.settings import check_seed
from jboost._features.columns import middles
from jboost._loop import Row
from jboost._types import ArrayLike
from jboost.batch import BatchBooster, BatchState
from jboost.losses import Loss
from jboost.optimizers import Trees, WeakOptimizer
from jboost.sets import ConvexSet
from jboost.sklearn import _batch_fit
from jboost.sklearn._base import Estimator

# Deep trees suit interactions, and shallow ones sums of smooth terms. The first is the fallback.
_LEVELS = (7, 3)
# Freer than `Trees()`, because held-out rows say when to stop.
_TREES = Trees(depth=max(_LEVELS), min_leaf_weight=1.0)
_CHANGEABLE = ("num_stages", "learning_rate", "subsample")  # in a warm start

Problem = tuple[ConvexSet, Loss]


class BatchEstimator(Estimator, abc.ABC):
    """Fits one booster for each problem that a subclass makes of the targets."""

    _boosters_: list[BatchBooster]
    _states_: list[BatchState]

    def __init__(
        self,
        *,
        optimizer: WeakOptimizer | None = None,
        num_stages: int = 500,
        learning_rate: float = 0.1,
        gamma: float = BatchBooster.gamma,
        subsample: float = BatchBooster.subsample,
        early_stopping: bool = True,
        patience: int | None = 50,
        warm_start: bool = False,
        random_state: Any = None,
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

    @abc.abstractmethod
    def _pose(self, targets: np.ndarray, weights: np.ndarray) -> list[Problem]:
        """Learns how to code the targets, and returns each booster's set and loss."""

    @abc.abstractmethod
    def _code(self, targets: np.ndarray) -> list[np.ndarray]:
        """Each booster's targets."""

    def _loss_units(self) -> np.ndarray:
        """What turns each booster's loss into the user's units."""
        return np.ones(len(self._boosters_))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_states_")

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
            _checks.integer("patience", self.patience)
        for name in ("early_stopping", "warm_start"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        resumed = self._learnt() if self.warm_start and self.__sklearn_is_fitted__() else {}
        with self._afresh():
            self.__dict__.update(resumed)
            rows = self._read_rows(X, y, sample_weight)
            held = None if X_val is None else self._read_rows(X_val, y_val, sample_weight_val)
            self._fit(rows, held)
        return self

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each column's share of the fall in the training loss."""
        check_is_fitted(self)
        try:
            shares = [
                np.asarray(booster.feature_importances(state), float)
                for booster, state in zip(self._boosters_, self._states_, strict=True)
            ]
        except NotImplementedError as error:
            raise AttributeError(str(error)) from None  # so that `hasattr` can ask
        widths = self._layout_.widths
        column_of = np.repeat(np.arange(len(widths)), widths)
        summed = np.bincount(column_of, np.sum(shares, axis=0)[: len(column_of)], len(widths))
        return summed / (summed.sum() or 1)

    def _fit(self, rows: tuple[np.ndarray, ...], held: tuple[np.ndarray, ...] | None) -> None:
        features, targets, weights = rows
        resumed: list[Any] = getattr(self, "_states_", [])
        if not resumed:
            self._origins_ = middles(features[weights > 0])
            optimizer = _TREES if self.optimizer is None else self.optimizer
            problems = self._pose(targets, weights)
            self._boosters_ = [BatchBooster(*one, optimizer, gamma=self.gamma) for one in problems]
            resumed = [None] * len(problems)
        changeable = {name: getattr(self, name) for name in _CHANGEABLE}
        self._boosters_ = [booster.replace(**changeable) for booster in self._boosters_]

        plan = _batch_fit.Selection(
            check_seed("random_state", self.random_state),
            hold_out=self.early_stopping and not self.warm_start,
            patience=self.patience if self.early_stopping else None,
            levels=_LEVELS if self.optimizer is None and resumed[0] is None else (),
        )
        helds = [None] * len(resumed) if held is None else self._tables(*held)
        fits = [
            _batch_fit.fit(*arguments, plan)
            for arguments in zip(self._boosters_, self._tables(*rows), helds, resumed, strict=True)
        ]
        self._boosters_, self._states_, curves = map(list, zip(*fits, strict=True))
        self._record(curves)

    def _tables(self, features: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> list[Row]:
        contexts = self._measure(features)
        return [Row(contexts, coded, weights) for coded in self._code(targets)]

    def _record(self, curves: list[Any]) -> None:
        states, units = self._states_, self._loss_units()
        self.n_stages_ = max(int(state.num_stages) for state in states)
        run = max(int(state.stages_run) for state in states)
        losses = np.array([state.train_losses for state in states], float)
        self.train_losses_ = (units @ losses)[:run]
        self.gaps_ = (units @ np.array([state.gaps for state in states], float))[:run]
        self.validation_losses_ = None if any(c is None for c in curves) else units @ curves

    def _measure(self, features: np.ndarray) -> np.ndarray:
        """Features as distances from their medians, of which float32 then keeps the differences."""
        with np.errstate(over="ignore"):
            return features - self._origins_

    def _actions(self, X: ArrayLike, num_stages: int | None) -> list[np.ndarray]:
        """Each booster's actions."""
        features = self._read_features(X)
        if num_stages is not None:
            _checks.integer("num_stages", num_stages, 0)
        return [
            _batch_fit.predict(booster, state, self._measure(features), num_stages)
            for booster, state in zip(self._boosters_, self._states_, strict=True)
        ]

    def _staged_actions(self, X: ArrayLike) -> Iterator[list[np.ndarray]]:
        features = self._read_features(X)
        staged = []
        for booster, state in zip(self._boosters_, self._states_, strict=True):
            wide = _batch_fit.widen(self._measure(features), state.context_shape[0])
            actions = np.asarray(booster.staged_predict(state, wide))
            kept = actions[: int(state.num_stages)]
            staged.append(kept if len(kept) else [_batch_fit.predict(booster, state, wide, 0)])
        for stage in range(self.n_stages_):
            yield [actions[min(stage, len(actions) - 1)].astype(float) for actions in staged]
