"""Classification among classes that may appear at any time."""

import copy
import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from jboost._estimators import class_coding
from jboost._estimators.calibration import Calibration
from jboost._estimators.online.categories import Categories
from jboost._estimators.online.driver import Driver
from jboost._estimators.online.lane import Steady
from jboost._estimators.online.recipe import Recipe
from jboost._estimators.records import Record
from jboost._estimators.tables.contexts import TOKEN_SIZE, Contexts, widened

_RECENT_ROWS = 512
_LEAST_ROOM = 8  # each size of booster is a compilation, so grow in large steps


class Head(Record):
    """A booster over `size` outcomes: "class `first` or any before it", then each class after."""

    driver: Driver
    first: int
    size: int
    categories: Categories = dataclasses.field(default_factory=Categories)

    @property
    def end(self) -> int:
        return self.first + self.size

    def predict(self, contexts: Contexts) -> np.ndarray:
        return self.categories.predict(self.driver, contexts)

    def learn(self, contexts: Contexts, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
        outcomes = np.maximum(labels - self.first, 0)
        targets = class_coding.targets(outcomes, self.size)
        return self.categories.learn(self.driver, contexts, targets, weights * (labels < self.end))


class Recent(Record):
    """A ring of the last rows learnt."""

    contexts: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    count: int = 0
    tokens: np.ndarray = dataclasses.field(
        default_factory=lambda: np.zeros((_RECENT_ROWS, 0, TOKEN_SIZE), np.int64)
    )

    def add(self, contexts: Contexts, labels: np.ndarray, weights: np.ndarray) -> None:
        live = np.flatnonzero(weights)
        self.count += len(live)
        live = live[-len(self.labels) :]
        slots = self._last(len(live))
        self.contexts[slots] = contexts.numbers[live]
        if len(live) and (contexts.tokens.size or self.tokens.size):
            self.tokens = widened(self.tokens, contexts.tokens.shape[1])
            self.tokens[slots] = widened(contexts.tokens[live], self.tokens.shape[1])
        self.labels[slots] = labels[live]
        self.weights[slots] = weights[live]

    def rows(self) -> tuple[Contexts, np.ndarray, np.ndarray]:
        slots = self._last(min(self.count, len(self.labels)))
        return Contexts(self.contexts, self.tokens)[slots], self.labels[slots], self.weights[slots]

    def _last(self, rows: int) -> np.ndarray:
        return np.arange(self.count - rows, self.count) % len(self.labels)


class Classification(Record):
    """Predicts labels 0, 1, 2 …, numbered in the order in which they were declared or seen.

    A booster's action has a fixed size. When a class finds no room, and the recent rows are still
    all the rows, a larger booster learns them again. Later on, the old boosters stay and a new one
    is added, for P(old class) = P(not a new class)·P(old class | not a new class).
    """

    recipe: Recipe
    heads: list[Head]
    recent: Recent
    num_classes: int
    calibration: Calibration | None = None  # version 1 had none

    @classmethod
    def start(cls, recipe: Recipe, num_classes: int) -> "Classification":
        rows = _RECENT_ROWS
        recent = Recent(np.zeros((rows, recipe.width)), np.zeros(rows, np.int64), np.zeros(rows))
        heads = [_new_head(recipe, 0, max(num_classes, 2))]
        return cls(recipe, heads, recent, num_classes, Calibration())

    def predict(self, contexts: Contexts) -> np.ndarray:
        """Probabilities, of shape (rows, `num_classes`)."""
        scores = self._combine(lambda head: head.predict(contexts))
        return self.calibration.apply(scores) if self.calibration else scores

    def learn(
        self, contexts: Contexts, labels: np.ndarray, weights: np.ndarray, delay: int = 0
    ) -> np.ndarray:
        """Returns each row's probabilities before it was learnt, with 0 for classes yet to come."""
        if len(labels) and labels.max() < self.num_classes:
            return self._learn_known(contexts, labels, weights, delay)
        needed = np.where(weights > 0, labels + 1, 0)
        known = np.maximum.accumulate(np.append(self.num_classes, needed))
        probabilities = np.zeros((len(labels), known[-1]))
        arrivals = np.flatnonzero(np.diff(known)).tolist()
        for start, stop in itertools.pairwise(sorted({0, *arrivals, len(labels)})):
            first = None
            if start in arrivals:
                first = self._learn_known(contexts[[start]], np.zeros(1, int), np.zeros(1))[0]
                self.declare(int(needed[start]))
            rows = slice(start, stop)
            learnt = self._learn_known(contexts[rows], labels[rows], weights[rows], delay)
            probabilities[rows, : self.num_classes] = learnt
            if first is not None:
                probabilities[start] = np.pad(first, (0, known[-1] - len(first)))
        return probabilities

    def declare(self, num_classes: int) -> None:
        """Makes room for this many classes in all."""
        end = self.heads[-1].end
        if num_classes > end:
            if self.recent.count <= len(self.recent.labels):
                kept, first, size = [], 0, max(num_classes, 2 * end, _LEAST_ROOM)
            else:
                kept, first, size = (
                    self.heads,
                    end - 1,
                    max(num_classes - end + 1, end, _LEAST_ROOM),
                )
            head = _new_head(self.recipe, first, size)
            if self.recent.count:
                head.learn(*self.recent.rows())
            self.heads = [*kept, head]
        self.num_classes = num_classes

    def steady(self) -> Steady | None:
        """A known class moves only the calibration, which a copy follows meanwhile."""
        head, *later = self.heads
        if later or head.categories.model is not None:
            return None
        calibration, count = copy.deepcopy(self.calibration), self.num_classes
        coded = class_coding.targets(np.arange(count), head.size)

        def prediction(actions: np.ndarray, labels: list[int]) -> np.ndarray:
            scores = class_coding.probabilities(actions, head.size, count)
            if calibration is None:
                return scores[-1]
            weights = np.array([1.0] * len(labels) + [0.0])
            return calibration.learn(scores, np.array([*labels, 0]), weights)[-1]

        return Steady(
            head.driver, lambda label: coded[label] if label < count else None, prediction
        )

    def importances(self) -> np.ndarray:
        return np.mean([head.categories.importances(head.driver) for head in self.heads], axis=0)

    def _learn_known(
        self, contexts: Contexts, labels: np.ndarray, weights: np.ndarray, delay: int = 0
    ) -> np.ndarray:
        scores = self._combine(lambda head: head.learn(contexts, labels, weights))
        self.recent.add(contexts, labels, weights)
        if self.calibration and delay and scores.size:
            return self.calibration.learn_late(scores, labels, weights, delay)
        return self.calibration.learn(scores, labels, weights) if self.calibration else scores

    def _combine(self, act: Callable[[Head], np.ndarray]) -> np.ndarray:
        oldest, *later = (
            class_coding.probabilities(act(head), head.size, self.num_classes - head.first)
            for head in self.heads
        )
        for newer in later:
            oldest = np.hstack([oldest * newer[:, :1], newer[:, 1:]])
        return oldest


def _new_head(recipe: Recipe, first: int, size: int) -> Head:
    return Head(recipe.start(*class_coding.problem(size)), first, size)
