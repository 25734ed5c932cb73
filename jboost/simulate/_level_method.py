"""Minimises convex functions over the simplex from their tangent planes, with or without kinks.

This is the level method of Lemaréchal, Nemirovskii and Nesterov (1995). The planes bound the
minimum from below, so it stops with a proof of its accuracy. On a simplex, a plane is given by its
heights at the K vertices, and its height at the weights w is w·heights.
"""

import collections
import functools
import warnings
from collections.abc import Callable

import numpy as np

_TOLERANCE = 1e-5  # of the minimum
_FLOOR = 1e-12  # of the scale, for a minimum near 0
_DEPTH = 0.3  # how far the level lies from the upper bound to the lower; best in theory too
_PLANES_PER_VERTEX = 3  # K planes can meet in a point, and the others save some evaluations
_STEPS_PER_VERTEX = 200


def minimize_each(
    planes_at: Callable[[np.ndarray], np.ndarray], metric: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the best weights (P, K) and the minima (P,) of P similar functions.

    Args:
        planes_at: Maps weights (K,) to every function's tangent plane there, (P, K).
        metric: (K − 1, K − 1), positive definite: how much the functions bend, roughly and up to a
            factor, as weight moves from vertex 0 to the others.
    """
    size = len(metric) + 1
    # A step z, of length ‖z‖ in the metric, changes the weights by moves @ z.
    moves = np.linalg.inv(np.linalg.cholesky(metric)).T
    moves = np.vstack([-moves.sum(axis=0), moves])
    tried: collections.deque = collections.deque(maxlen=_PLANES_PER_VERTEX * size + 10)

    def evaluate(weights: np.ndarray) -> np.ndarray:
        tried.append((weights, planes_at(weights)))
        return tried[-1][1]

    def plane_at(index: int, weights: np.ndarray) -> np.ndarray:
        return evaluate(weights)[index]

    evaluate(np.full(size, 1 / size))
    scales = np.abs(evaluate(np.eye(size)[0])[:, 0])
    best, minima = np.full((len(scales), size), np.nan), np.full(len(scales), np.nan)
    for index in reversed(range(len(scales))):  # each starts from the planes of the one before
        known = [(weights, planes[index]) for weights, planes in tried]
        if known := [(weights, plane) for weights, plane in known if np.isfinite(plane).all()]:
            floor = _FLOOR * np.nan_to_num(scales[index], posinf=0)
            points, planes = map(np.array, zip(*known, strict=True))
            best[index], minima[index] = _minimize(
                functools.partial(plane_at, index), points, planes, moves, floor
            )
    return best, minima


def _minimize(
    plane_at: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    planes: np.ndarray,
    moves: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, float]:
    values, size = (points * planes).sum(axis=1), points.shape[1]
    best, upper, lower = points[values.argmin()], values.min(), planes.min(axis=1).max()
    for _ in range(_STEPS_PER_VERTEX * size):
        tolerance = max(_TOLERANCE * abs(upper), floor)
        if upper - lower <= tolerance:
            return best, upper
        level = upper - max(_DEPTH * (upper - lower), 0.9 * tolerance)
        weights, shares = _project(best, planes - level, moves)
        lower = max(lower, (shares @ planes).min())  # any mixture of the planes is a lower bound
        if weights is None:
            lower = max(lower, level)
            continue
        plane = plane_at(weights)
        while not np.isfinite(plane).all():  # outside the loss's domain
            weights = best if np.allclose(weights, best) else (weights + best) / 2
            plane = plane_at(weights)
        if weights @ plane < upper:
            best, upper = weights, weights @ plane
        lower = max(lower, plane.min())
        is_kept = (shares > 0) | (np.arange(len(planes))[::-1] < _PLANES_PER_VERTEX * size)
        is_kept[np.argmax(planes @ best)] = True  # so that the best point is never below the level
        planes = np.vstack([planes[is_kept], plane])
    warnings.warn(
        f"the best mixture's loss is only known to lie between {lower:.6g} and {upper:.6g}: is "
        "the loss convex?",
        RuntimeWarning,
        stacklevel=2,
    )
    return best, upper


def _project(
    start: np.ndarray, planes: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray]:
    """The nearest weights at which no plane is above 0, if any, and the planes' multipliers.

    Lawson and Hanson (1974, chapter 23) reduce this to non-negative least squares.
    """
    from scipy.optimize import nnls  # JAX brings SciPy, which is slow to import

    rows = np.vstack([planes, -np.eye(len(start))])  # rows @ weights ≤ 0
    normals = rows @ moves
    lengths = np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny ** 0.25)
    distances = rows @ start / lengths
    unit = distances.max()
    system = np.vstack([-normals.T / lengths, distances / unit])
    sizes = np.linalg.norm(system, axis=0)
    multipliers = nnls(system / sizes, np.eye(len(system))[-1], maxiter=30 * len(rows))[0] / sizes
    *direction, reach = system @ multipliers
    shares = (multipliers / lengths)[: len(planes)]
    shares /= shares.sum()
    if (shares @ planes).min() > 0 or 1 - reach < 1e-14:
        return None, shares
    weights = np.maximum(start + moves @ direction * unit / (1 - reach), 0)
    return weights / weights.sum(), shares
