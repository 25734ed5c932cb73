"""`class_weight`, for whole tables and for streams."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from jboost._core import checks
from jboost._estimators.records import Record
from jboost._estimators.settings import check_weights

ClassWeight = Mapping[Hashable, float] | str | None


def weigh(class_weight: ClassWeight, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights of a whole table's rows. `"balanced"` gives each class the same total."""
    if class_weight is None:
        return weights
    classes, numbers = np.unique(labels, return_inverse=True)
    if isinstance(class_weight, Mapping):
        refuse_misnamed(class_weight, classes.tolist())
        factors = _given(class_weight, classes.tolist())
    else:
        _check_balanced(class_weight)
        totals = np.bincount(numbers, weights)
        factors = totals.sum() / (np.count_nonzero(totals) * np.where(totals > 0, totals, 1))
    weights = check_weights("class_weight times sample_weight", weights * factors[numbers])
    if not weights.any():
        raise ValueError("class_weight is zero in every row, so there is nothing to fit")
    return weights


def refuse_misnamed(class_weight: ClassWeight, classes: list[Hashable]) -> None:
    """A key that is no class, beside a class with no key, is most likely "1" for 1 or the like."""
    if isinstance(class_weight, Mapping):
        strays = [key for key in class_weight if key not in classes]
        if strays and any(label not in class_weight for label in classes):
            raise ValueError(f"class_weight names {strays[0]!r}, but the classes are {classes}")


class ClassTotals(Record):
    """The weight of each class so far, by which a stream is balanced."""

    totals: dict[Hashable, float] = dataclasses.field(default_factory=dict)

    def weigh(
        self, class_weight: ClassWeight, labels: Sequence[Hashable], weights: np.ndarray
    ) -> np.ndarray:
        """The weights of the next rows, each from its own label and the earlier ones."""
        if class_weight is None:
            return weights
        if isinstance(class_weight, Mapping):
            weights = weights * _given(class_weight, labels)
            return check_weights("class_weight times sample_weight", weights)
        _check_balanced(class_weight)
        totals, balanced = self.totals, np.zeros(len(labels))
        for row, (label, weight) in enumerate(zip(labels, weights.tolist(), strict=True)):
            if weight:
                totals[label] = totals.get(label, 0.0) + weight
                balanced[row] = weight * sum(totals.values()) / (len(totals) * totals[label])
        return balanced


def _check_balanced(class_weight: object) -> None:
    if not isinstance(class_weight, str) or class_weight != "balanced":
        raise ValueError(f"class_weight must be None, 'balanced' or a dict, got {class_weight!r}")


def _given(class_weight: Mapping[Hashable, float], labels: Sequence[Hashable]) -> np.ndarray:
    factors = {
        label: checks.non_negative(f"class_weight[{label!r}]", factor)
        for label, factor in class_weight.items()
    }
    return np.array([factors.get(label, 1.0) for label in labels], float)
