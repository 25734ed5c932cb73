"""Standardises features on the host, by the median and spread of recent rows."""

import dataclasses
from typing import Self

import numpy as np

from jboost._core.stored import stored_as

_KEPT_ROWS = 256
_FIRST_FIT, _LONGEST_WAIT = 8, 1024  # rows; in between, the scale is fitted when they have doubled
_WILD = 30.0  # median distances, past which a value widens the spread no further
_LIMIT = 8.0  # spreads


@stored_as("estimators.Spreads")
@dataclasses.dataclass(eq=False, repr=False)
class Spreads:
    """A spread counts only values off the median, so that a rare flag or word scores about 1."""

    recent: np.ndarray  # a ring of rows
    middles: np.ndarray
    spreads: np.ndarray
    count: int = 0

    @classmethod
    def empty(cls, width: int) -> Self:
        return cls(np.full((_KEPT_ROWS, width), np.nan), *np.full((2, width), np.nan))

    def scores(self, rows: np.ndarray) -> np.ndarray:
        """Clipped standard scores. A missing value scores 0."""
        with np.errstate(all="ignore"):
            distances = rows - self.middles
            scores = np.where(self.spreads > 0, distances / self.spreads, np.sign(distances))
        return np.where(np.isfinite(distances), scores.clip(-_LIMIT, _LIMIT), 0)

    def score_then_see(self, rows: np.ndarray, live: np.ndarray) -> np.ndarray:
        """Scores each row by the live rows before it."""
        scores, start, unseen = np.empty(rows.shape), 0, np.flatnonzero(live)
        while start < len(rows):
            step = min(max(1 << self.count.bit_length(), _FIRST_FIT), _LONGEST_WAIT)
            wait = step - self.count % step
            taken, unseen = unseen[:wait], unseen[wait:]
            stop = taken[-1] + 1 if len(taken) == wait else len(rows)
            scores[start:stop] = self.scores(rows[start:stop])
            self.count += len(taken)
            kept = taken[-_KEPT_ROWS:]
            self.recent[np.arange(self.count - len(kept), self.count) % _KEPT_ROWS] = rows[kept]
            if len(taken) == wait:
                self._fit()
            start = stop
        return scores

    def _fit(self) -> None:
        """A feature that the recent rows say nothing of keeps its old scale."""
        with np.errstate(all="ignore"):
            middles = _medians(self.recent)
            distances = np.abs(self.recent - middles)
            distances[~np.isfinite(distances) | (distances == 0)] = np.nan
            usual = _medians(distances)
            squares = np.minimum(distances / usual, _WILD) ** 2
            spreads = usual * np.sqrt(np.nansum(squares, 0) / np.isfinite(squares).sum(0))
        self.middles = np.where(np.isfinite(middles), middles, self.middles)
        self.spreads = np.where(np.isfinite(spreads), spreads, self.spreads)


def _medians(rows: np.ndarray) -> np.ndarray:
    """Each column's lower median, NaN apart."""
    places = np.maximum(np.sum(~np.isnan(rows), axis=0) - 1, 0) // 2
    return np.sort(rows, axis=0)[places, np.arange(rows.shape[1])]
