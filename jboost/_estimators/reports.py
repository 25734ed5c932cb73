"""How every estimator reports its quantiles and its feature importances."""

from collections.abc import Callable, Hashable, Iterable

import numpy as np


def uncrossed(predictions: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Rearranges the last axis, so that a higher level never has a lower quantile."""
    return np.sort(predictions, axis=-1)[..., np.argsort(np.argsort(levels))]


def importances(
    measure: Callable[[], np.ndarray], sources: Iterable[tuple[int, Hashable]]
) -> dict[Hashable, float]:
    """The share of each column or key, from one for each feature and the source of each feature.

    If the learner measures none, it raises `AttributeError`, so that `hasattr` can ask.
    """
    try:
        shares = measure().tolist()
    except NotImplementedError as error:
        raise AttributeError(str(error)) from None
    sums: dict[Hashable, float] = {}
    for feature, source in sources:
        sums[source] = sums.get(source, 0.0) + shares[feature]
    total = sum(sums.values()) or 1
    return {source: share / total for source, share in sums.items()}
