"""Plays a settled stream's rows on the caller's thread, since a job takes longer than a round.

Most rows change nothing on the host but counts, and that can be done later, for many rows in one
job. Meanwhile only the device's state moves on, each time in one step that no signal can split.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jboost._estimators.online.driver import Driver
from jboost.learners import rows_late

MOST_CALLS = 256  # before the host catches up


class Steady(NamedTuple):
    """How a model treats a row that changes nothing but its booster and its counts."""

    driver: Driver
    target: Callable[[Any], Any]  # as the booster takes it, or `None` if the row would change more
    prediction: Callable[[np.ndarray, list], Any]  # from all the actions, and the targets learnt


class Lane:
    """Has the driver's state on loan until it is closed. It leaves the model as it is."""

    def __init__(self, steady: Steady, width: int) -> None:
        self._steady, self._width = steady, width
        self._call, self._settings, arrays, self._table = steady.driver.lend(width)
        self._spans = jax.device_put([np.uint32(1), np.uint32(2)])
        self._journal: list[tuple[int, Any]] = [(0, (arrays, None))]  # rows learnt, and results
        self._is_open = [True]
        self._is_free = self._call is not None
        self._setting = jax.enable_x64.value, rows_late()  # for which the program was made
        self.num_learnt = 0

    def play(self, position: int, contexts: list[np.ndarray], targets: list) -> Any:
        """Learns one row or none, and predicts the last context. `None` asks for a job instead.

        `position` is `num_learnt` as the caller saw it: a signal handler may have played since.
        """
        was_free, self._is_free = self._is_free, False  # for good, if this call is interrupted
        if not (was_free and position == self.num_learnt and len(self._journal) <= MOST_CALLS):
            return None
        coded = [self._steady.target(target) for target in targets]
        if self._setting != (jax.enable_x64.value, rows_late()) or (coded and coded[0] is None):
            return None
        table, count, journal = self._table, len(targets), self._journal
        with np.errstate(over="ignore"):  # too large for float32 reads as infinite
            table[: count + 1, -self._width :] = contexts
        table[count, 0] = 0
        if count:
            table[0, 0], table[0, 1 : -self._width] = 1, coded[0]

        # The old state is gone once the call is made. Python looks for signals between its own
        # instructions, and `extend` makes the call and stores the new state without any.
        arguments = self._settings, journal[-1][1][0], table, self._spans[count]
        calls = itertools.starmap(self._call, itertools.compress([arguments], self._is_open))
        journal.extend(zip([count], calls, strict=False))
        actions, stop, is_due = Driver.read(journal[-1][1][1]) if self._is_open[0] else (None, 0, 1)
        if is_due:
            return None
        self.num_learnt += count
        prediction = self._steady.prediction(actions[:stop].astype(np.float64), targets)
        self._is_free = True
        return prediction

    def close(self) -> int:
        """Returns the state, and says how many rows the driver's next `learn` must be told of."""
        self._is_open[0] = self._is_free = False
        played = [Driver.read(results)[0][0] for count, (_, results) in self._journal if count]
        self._steady.driver.take_back(*self._journal[-1][1], played)
        return len(played)
