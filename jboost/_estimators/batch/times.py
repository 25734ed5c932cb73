"""Predicts rows that are later than all the training rows.

Trees treat every later time as the last one, and so carry that day's accidents on for ever. The
mean over some recent times is steadier, but lags behind a trend. How far back to go is chosen by
which span would have forecast the fitted model's own past best.
"""

from collections.abc import Callable

import numpy as np

from jboost._estimators.batch.rows import ranks
from jboost._estimators.records import Record
from jboost._estimators.tables.times import DAY_OF_YEAR

_STEPS = 64  # the past is sampled at this many times, each with this many rows
_SPANS = (1, 2, 4, 8, 16)  # in steps; the longest is also how far ahead they must forecast
_AVERAGED = 6  # times
_YEAR = 365 * 86400

Predict = Callable[[np.ndarray], list[np.ndarray]]  # contexts -> arrays with one row for each


class RecentTimes(Record):
    """The times that stand in for any later one, in one column."""

    features: list[int]  # the seconds, and the day of the year unless a whole year was seen
    times: np.ndarray  # (_AVERAGED, features), the latest last


def recent_times(contexts: np.ndarray, feature: int, predict: Predict) -> RecentTimes | None:
    """For the time whose seconds are `feature`, or `None` if the last time serves best."""
    seconds, rows = np.unique(contexts[:, feature], return_index=True)
    seconds, rows = seconds[np.isfinite(seconds)], rows[np.isfinite(seconds)]
    if len(rows) < 2:
        return None
    features = [feature] if np.ptp(seconds) >= _YEAR else [feature, feature + DAY_OF_YEAR]
    times = contexts[rows][:, features]
    distinct = np.unique(ranks(contexts), return_index=True)[1]
    probes = np.tile(contexts[_spaced(distinct, _STEPS)], (_STEPS, 1))
    probes[:, features] = np.repeat(_spaced(times, _STEPS), _STEPS, axis=0)
    history = np.hstack([actions.reshape(_STEPS, -1) for actions in predict(probes)])

    def error(span: int) -> float:
        return sum(
            np.sum((history[now : now + _SPANS[-1]] - history[now - span : now].mean(axis=0)) ** 2)
            for now in range(_SPANS[-1], _STEPS)
        )

    span = min(_SPANS, key=error)
    recent = times[len(times) * (_STEPS - span) // _STEPS :]
    return RecentTimes(features, _spaced(recent, _AVERAGED)) if span > 1 else None


def predict(contexts: np.ndarray, columns: list[RecentTimes], plain: Predict) -> list[np.ndarray]:
    """What `plain` predicts, but for each later row its mean over the recent times."""
    is_later = [contexts[:, column.features[0]] > column.times[-1, 0] for column in columns]
    if not np.any(is_later):
        return plain(contexts)
    copies = np.where(np.any(is_later, axis=0), _AVERAGED, 1)
    starts, sources = np.cumsum(copies) - copies, np.repeat(np.arange(len(copies)), copies)
    moved, places = contexts[sources], np.arange(len(sources)) - starts[sources]
    for column, later in zip(columns, is_later, strict=True):
        moved[np.ix_(later[sources], column.features)] = column.times[places[later[sources]]]
    return [(np.add.reduceat(actions, starts).T / copies).T for actions in plain(moved)]


def _spaced(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]
