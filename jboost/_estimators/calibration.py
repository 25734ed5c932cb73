"""Turns a booster's class scores into probabilities with a low log loss."""

import dataclasses

import numpy as np

from jboost._estimators.class_coding import FLOOR
from jboost._estimators.records import Record
from jboost._estimators.settings import UsualWeight

# Each choice is p ∝ (score + offset)^power. The first leaves the scores as they are.
_OFFSETS, _POWERS = np.reshape(
    np.meshgrid([0, 0.01, 0.05, 0.2, 0.6], [1, 1.5, 2.2, 3.3, 5]), (2, -1)
)
# In nats: a sharp choice must earn its place, or the first few lucky rows would pick it.
_HANDICAPS = 2 * np.log(_POWERS) * (1 + np.log((1 + _OFFSETS) / (0.01 + _OFFSETS)))
_MEMORY = 4096.0  # rows


class Calibration(Record):
    """Follows the choice that has had the least log loss. No choice changes the classes' order.

    Boosting under the squared loss gives scores that are too timid in the middle, and too often
    exactly 0.
    """

    losses: np.ndarray = dataclasses.field(default_factory=_HANDICAPS.copy)
    usual_weight: UsualWeight = dataclasses.field(default_factory=UsualWeight)
    played: list[list[float]] = dataclasses.field(default_factory=list)  # scores, under a delay

    def apply(self, scores: np.ndarray) -> np.ndarray:
        best = self.losses.argmin()
        return _probabilities(scores, _OFFSETS[best], _POWERS[best])

    def learn(self, scores: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Returns each row's probabilities from the choice that led before it."""
        rows, chosen = np.arange(len(scores)), []
        candidates = _probabilities(scores[:, None], _OFFSETS[:, None], _POWERS[:, None])
        if not scores.size:
            return scores
        losses = -np.log(candidates[rows, :, np.where(weights > 0, labels, 0)])
        for loss, weight in zip(losses, weights.tolist(), strict=True):
            chosen.append(self.losses.argmin())
            if weight:
                self.losses = (1 - 1 / _MEMORY) * self.losses + self.usual_weight.see(weight) * loss
        return candidates[rows, chosen]

    def learn_late(
        self, scores: np.ndarray, labels: np.ndarray, weights: np.ndarray, delay: int
    ) -> np.ndarray:
        """`learn`, where a row comes at weight 0, and with its label after `delay` more have.

        It is judged by the scores that it got the first time, as those are what users see.
        """
        probabilities = np.empty(scores.shape)
        for row, weight in enumerate(weights.tolist()):
            probabilities[row] = self.apply(scores[row])
            if not weight:
                self.played.append(scores[row].tolist())
                del self.played[: -delay - 1]
            elif len(self.played) > delay and labels[row] < len(self.played[0]):
                self.learn(np.array(self.played[:1]), labels[[row]], weights[[row]])
        return probabilities


def _probabilities(scores: np.ndarray, offset: np.ndarray, power: np.ndarray) -> np.ndarray:
    odds = (scores + offset) ** power
    return (odds / odds.sum(axis=-1, keepdims=True) + FLOOR) / (1 + FLOOR * scores.shape[-1])
