"""Plays a settled stream's rows on the caller's thread, since a job takes longer than a round.

Most rows change nothing on the host but counts, and that can be done later, for many rows in one
job. Meanwhile only the device's state moves on, each time in one step that no signal can split.
"""

import collections
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jboost._estimators.online.driver import Driver
from jboost.learners import rows_late

MOST_ROWS = 256  # before the host catches up


class Steady(NamedTuple):
    """How a model treats a row that changes nothing but its booster and its counts."""

    driver: Driver
    target: Callable[[Any], Any]  # as the booster takes it, or `None` if the row would change more
    prediction: Callable[[np.ndarray, list], Any]  # from all the actions, and the targets learnt


class Lane:
    """Has the driver's state on loan until it is closed. It leaves the model as it is."""

    def __init__(self, steady: Steady, width: int) -> None:
        self.learnt: list[tuple[np.ndarray, np.ndarray]] = []  # each row's context and action
        self._steady, self._width = steady, width
        self._call, self._settings, arrays, self._table = steady.driver.lend(width)
        self._spans = jax.device_put([np.uint32(1), np.uint32(2)], arrays[0].sharding)
        self._setting = jax.enable_x64.value, rows_late()  # for which the program was made
        # The last call: how many rows were learnt before it, its own row, and what it returned.
        self._last: collections.deque = collections.deque([(0, None, (arrays, None))], maxlen=1)
        self._is_open = [True]
        self._is_free = self._call is not None

    def play(self, position: int, contexts: list[np.ndarray], targets: list) -> Any:
        """Learns one row or none, and predicts the last context. `None` asks for a job instead.

        `position` is how many rows the caller saw in `learnt`: a handler may have played since.
        """
        was_free, self._is_free = self._is_free, False  # for good, if this call is interrupted
        if not (was_free and position == len(self.learnt) < MOST_ROWS):
            return None
        coded = [self._steady.target(target) for target in targets]
        if self._setting != (jax.enable_x64.value, rows_late()) or (coded and coded[0] is None):
            return None
        table, count, start = self._table, len(targets), -self._width
        with np.errstate(over="ignore"):  # too large for float32 reads as infinite
            table[0, start:], table[1, start:] = contexts[0], contexts[-1]
        table[0, 0], table[0, 1:start] = count, coded[0] if count else 0

        # The old state is gone once the call is made. Python looks for signals between its own
        # instructions, and `extend` makes the call and stores the new state without any.
        arguments = self._settings, self._last[0][2][0], table, self._spans[count]
        calls = itertools.starmap(self._call, itertools.compress([arguments], self._is_open))
        self._last.extend(zip([position], [contexts[0] if count else None], calls, strict=False))
        if not self._is_open[0]:
            return None
        actions, stop, is_due = Driver.read(self._last[0][2][1])
        if is_due:
            return None
        actions = actions[:stop].astype(np.float64)
        if count:
            self.learnt.append((contexts[0], actions[0]))
        prediction = self._steady.prediction(actions, targets)
        self._is_free = True
        return prediction

    def close(self) -> list[np.ndarray]:
        """Returns the state. The driver's next `learn` must be given the contexts returned."""
        self._is_open[0] = self._is_free = False
        (position, context, (arrays, output)), learnt = self._last[0], self.learnt.copy()
        if context is not None and len(learnt) == position:
            learnt.append((context, Driver.read(output)[0][0]))
        self._steady.driver.take_back(arrays, output, [action for _, action in learnt])
        return [context for context, _ in learnt]
