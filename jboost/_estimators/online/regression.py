"""Regression on one output whose range is not known in advance."""

import dataclasses

import numpy as np

from jboost import losses, sets
from jboost._core.features.origins import SAMPLE_SIZE
from jboost._core.types import ArrayLike
from jboost._estimators.online.categories import Categories
from jboost._estimators.online.driver import Driver
from jboost._estimators.online.lane import Steady
from jboost._estimators.online.recipe import Recipe
from jboost._estimators.online.target_range import Scale, TargetRange
from jboost._estimators.records import Record
from jboost._estimators.tables.contexts import Contexts

_LARGEST = 1e300  # so that differences of targets are finite
_ROUNDING = 2.0**-22  # twice float32's relative precision


class Regression(Record):
    """A booster for the mean or for one quantile, on a set that grows to hold the targets."""

    recipe: Recipe
    range: TargetRange
    driver: Driver
    categories: Categories = dataclasses.field(default_factory=Categories)

    @classmethod
    def start(cls, recipe: Recipe, quantile: float | None, clip_outliers: bool) -> "Regression":
        loss = losses.Squared() if quantile is None else losses.Pinball(quantile)
        target_range = TargetRange(clip_outliers)
        driver = recipe.start(_interval(target_range.scale), loss)
        return cls(recipe, target_range, driver, Categories(blends=quantile is None))

    def predict(self, contexts: Contexts) -> np.ndarray:
        predictions = _to_target(self.categories.predict(self.driver, contexts), self.range.scale)
        return np.minimum(np.maximum(predictions, self.range.low), self.range.high)

    def learn(self, contexts: Contexts, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Returns each row's prediction before it was learnt."""
        seen, scale = self.range, self.range.scale
        lows, highs, admitted = [], [], []
        stretches = [(0, scale)]  # the row at which each scale takes over
        rows = zip(targets.tolist(), weights.tolist(), strict=True)
        for row, (target, weight) in enumerate(rows):
            lows.append(seen.low)
            highs.append(seen.high)
            admitted.append(
                seen.admit(min(max(target, -_LARGEST), _LARGEST)) if weight else seen.low
            )
            if seen.scale is not stretches[-1][1]:
                stretches.append((row, seen.scale))

        predictions = np.empty(len(targets))
        stops = [start for start, _ in stretches[1:]] + [len(targets)]
        for (start, new), stop in zip(stretches, stops, strict=True):
            if start == stop:
                continue
            first = None
            if new is not scale:  # this row's target moved the set, so predict it before the move
                first = _to_target(
                    self.categories.learn(self.driver, contexts[[start]], *np.zeros((2, 1)))[0],
                    scale,
                )
                self._move(scale, new)
                scale = new
            scaled = (np.array(admitted[start:stop]) - scale.origin) / scale.unit
            actions = self.categories.learn(
                self.driver, contexts[start:stop], scaled, weights[start:stop]
            )
            predictions[start:stop] = _to_target(actions, scale)
            if first is not None:
                predictions[start] = first
        return np.minimum(np.maximum(predictions, lows), highs)

    def steady(self) -> Steady | None:
        """Once the first few targets are past, one inside their range moves nothing."""
        if self.categories.model is not None or len(self.range.sample) < SAMPLE_SIZE:
            return None
        low, high, scale = self.range.low, self.range.high, self.range.scale

        def scaled(target: float) -> float | None:
            return (target - scale.origin) / scale.unit if low <= target <= high else None

        def prediction(actions: np.ndarray, targets: list[float]) -> float:
            return min(max(_to_target(actions.item(-1), scale), low), high)

        return Steady(self.driver, scaled, prediction)

    def importances(self) -> np.ndarray:
        return self.categories.importances(self.driver)

    def _move(self, old: Scale, new: Scale) -> None:
        if new.restarts == old.restarts:
            self.driver.change(decision_set=_interval(new))
        else:
            self.driver = self.recipe.start(_interval(new), self.driver.booster.loss)
            self.categories = Categories(self.categories.blends)


def enclosing(lower: float, upper: float) -> sets.Box:
    """The interval rounded outwards, or a quantile could fall just short of the targets' cap."""
    return sets.Box(lower - _ROUNDING * abs(lower), upper + _ROUNDING * abs(upper))


def _interval(scale: Scale) -> sets.Box:
    return enclosing(scale.lower, scale.upper)


def _to_target(actions: ArrayLike, scale: Scale) -> ArrayLike:
    return scale.origin + scale.unit * actions
