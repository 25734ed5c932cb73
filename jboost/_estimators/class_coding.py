"""How classes become a convex problem, and actions become probabilities."""

import numpy as np

from jboost import losses, sets

FLOOR = 1e-4  # no class is ever impossible


def problem(size: int) -> tuple[sets.ConvexSet, losses.Loss]:
    """The set and the loss for `size` classes. Two need only one number."""
    shape = () if size == 2 else (size,)
    return sets.Box(np.zeros(shape), np.ones(shape)), losses.Squared()


def targets(labels: np.ndarray, size: int) -> np.ndarray:
    """The loss's targets for labels from 0 to `size` − 1."""
    return labels if size == 2 else labels[:, None] == np.arange(size)


def probabilities(actions: np.ndarray, size: int, in_use: int) -> np.ndarray:
    """Each row's distribution over the first `in_use` classes."""
    scores = np.column_stack([1 - actions, actions]) if size == 2 else actions
    scores = np.maximum(scores[:, :in_use], 0) + FLOOR
    return scores / scores.sum(axis=1, keepdims=True)
