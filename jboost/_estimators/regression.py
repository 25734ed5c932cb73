"""Regression on one output whose range is not known in advance."""

import numpy as np

from jboost import losses, sets
from jboost._estimators.driver import Driver
from jboost._estimators.records import Record
from jboost._estimators.settings import Recipe
from jboost._estimators.target_range import Scale, TargetRange

_LARGEST = 1e300  # so that differences of targets are finite
_ROUNDING = 2.0**-22  # twice float32's relative precision


class Regression(Record):
    """A booster for the mean or for one quantile, on a set that grows to hold the targets."""

    recipe: Recipe
    range: TargetRange
    driver: Driver

    @classmethod
    def start(cls, recipe: Recipe, quantile: float | None, clip_outliers: bool) -> "Regression":
        loss = losses.Squared() if quantile is None else losses.Pinball(quantile)
        target_range = TargetRange(clip_outliers)
        return cls(recipe, target_range, recipe.start(_interval(target_range.scale), loss))

    def predict(self, contexts: np.ndarray) -> np.ndarray:
        predictions = _to_target(self.driver.predict(contexts), self.range.scale)
        return np.clip(predictions, self.range.low, self.range.high)

    def learn(self, contexts: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Returns each row's prediction before it was learnt."""
        seen, scale = self.range, self.range.scale
        lows, highs, admitted = [], [], []
        stretches = [(0, scale)]  # the row at which each scale takes over
        rows = zip(np.clip(targets, -_LARGEST, _LARGEST).tolist(), weights.tolist(), strict=True)
        for row, (target, weight) in enumerate(rows):
            lows.append(seen.low)
            highs.append(seen.high)
            admitted.append(seen.admit(target) if weight else seen.low)
            if seen.scale is not stretches[-1][1]:
                stretches.append((row, seen.scale))

        predictions = np.empty(len(targets))
        stops = [start for start, _ in stretches[1:]] + [len(targets)]
        for (start, new), stop in zip(stretches, stops, strict=True):
            if start == stop:
                continue
            first = None
            if new is not scale:  # this row's target moved the set, so predict it before the move
                first = _to_target(self.driver.predict(contexts[[start]])[0], scale)
                self._move(scale, new)
                scale = new
            scaled = (np.array(admitted[start:stop]) - scale.origin) / scale.unit
            actions = self.driver.learn(contexts[start:stop], scaled, weights[start:stop])
            predictions[start:stop] = _to_target(actions, scale)
            if first is not None:
                predictions[start] = first
        return np.clip(predictions, lows, highs)

    def _move(self, old: Scale, new: Scale) -> None:
        booster, state = self.driver.parts()
        if new.restarts == old.restarts:
            self.driver = Driver.of(booster.replace(decision_set=_interval(new)), state)
        else:
            self.driver = self.recipe.start(_interval(new), booster.loss)


def enclosing(lower: float, upper: float) -> sets.Box:
    """The interval rounded outwards, or a quantile could fall just short of the targets' cap."""
    return sets.Box(lower - _ROUNDING * abs(lower), upper + _ROUNDING * abs(upper))


def _interval(scale: Scale) -> sets.Box:
    return enclosing(scale.lower, scale.upper)


def _to_target(actions: np.ndarray, scale: Scale) -> np.ndarray:
    return scale.origin + scale.unit * actions
