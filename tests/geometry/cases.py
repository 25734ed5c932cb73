"""The grid of sets and losses, and their twins in CVXPY."""

import functools

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from benchmarks._harness.grid import Routes
from jboost import losses, sets

SETS = {
    "interval": sets.Box(0.25, 2.0),
    "box": sets.Box([0.1, 0.0, 0.5, -0.25], [1.0, 2.0, 0.75, 1.0]),
    "l2": sets.L2Ball([1.0, 0.5, 0.0, 2.0], 1.25),
    "l1": sets.L1Ball([1.0, 0.5, 0.0, 2.0], 1.25),
    "simplex": sets.Simplex(4),
    "capped": sets.CappedSimplex(4, 0.4),
}


@functools.cache
def general_set(name):
    """Sets that are slower to make or to compile, and so meet fewer tests."""
    if name == "polytope":
        rows = np.concatenate([np.random.default_rng(0).normal(size=(5, 4)), -np.eye(4)])
        return sets.Polytope(rows, [2.0] * 5 + [0.0] * 4, [[1, 2, 1, 1], [2, 4, 2, 2]], [2, 4])
    return {
        "birkhoff": sets.Birkhoff(3),
        "ellipsoid": sets.Ellipsoid([1.0, 0.5, 0.0, 2.0], np.diag([9.0, 1, 1, 0.1]) + 0.3),
        "product": sets.Product(
            [sets.Simplex(2), sets.Box(0.0, 2.0), sets.L2Ball([1.0, 1.0], 0.5)]
        ),
        "routes": Routes(3),
    }[name]


GENERAL = ("polytope", "birkhoff", "ellipsoid", "product", "routes")


def newsvendor(action, demand):
    return jnp.sum(action - 3 * jnp.minimum(action, demand))


def worst_error(action, target):
    return jnp.max(jnp.abs(action - target)) + 0.5 * jnp.sum(action**2)


def exponential(action, target):
    return jnp.sum(jnp.exp((action - target) / 2))


LOSSES = {
    "linear": losses.Linear(),
    "squared": losses.Squared(),
    "absolute": losses.Absolute(),
    "pinball": losses.Pinball(0.8),
    "huber": losses.Huber(0.5),
    "logistic": losses.Logistic(),
    "softmax": losses.SoftmaxCrossEntropy(),
    "wealth": losses.NegativeLogWealth(),
    "poisson": losses.Poisson(),
    "newsvendor": losses.Custom(newsvendor),
    "worst_error": losses.Custom(worst_error),
    "exponential": losses.Custom(exponential),
}
PAIRS = [(s, name) for s in SETS for name in LOSSES if (s, name) != ("interval", "softmax")]

_FORMULAS = {
    "linear": lambda p, y: y @ p,
    "squared": lambda p, y: cp.sum_squares(p - y),
    "absolute": lambda p, y: cp.norm1(p - y),
    "pinball": lambda p, y: cp.sum(cp.maximum(0.8 * (y - p), 0.2 * (p - y))),
    "huber": lambda p, y: cp.sum(cp.huber(p - y, 0.5)) / 2,
    "logistic": lambda p, y: cp.sum(cp.logistic(p)) - y @ p,
    "softmax": lambda p, y: cp.log_sum_exp(p) - y @ p,
    "wealth": lambda p, y: -cp.log(y @ p),
    "poisson": lambda p, y: cp.sum(cp.exp(p)) - y @ p,
    "newsvendor": lambda p, y: cp.sum(p - 3 * cp.minimum(p, y)),
    "worst_error": lambda p, y: cp.norm_inf(p - y) + cp.sum_squares(p) / 2,
    "exponential": lambda p, y: cp.sum(cp.exp((p - y) / 2)),
}


def draw_target(name, decision_set, rng):
    """A valid target. Where it is a point, it lies in the set half of the time."""
    shape = decision_set.center.shape
    if name == "logistic":
        return rng.integers(0, 2, shape).astype(float)
    if name == "softmax":
        return np.eye(shape[0])[rng.integers(shape[0])]
    if name == "poisson":
        return rng.integers(0, 6, shape).astype(float)
    if name == "wealth":
        return rng.uniform(0.5, 1.5, shape)
    center, offset = np.asarray(decision_set.center, float), rng.normal(size=shape)
    if rng.random() < 0.5:
        return center + offset
    return center + 0.04 * (offset - offset.mean() * bool(shape))


def constraints(decision_set, q):
    match decision_set:
        case sets.Box(lower=lower, upper=upper):
            return [q >= lower, q <= upper]
        case sets.L2Ball(center=center, radius=radius):
            return [cp.norm2(q - center) <= radius]
        case sets.L1Ball(center=center, radius=radius):
            return [cp.norm1(q - center) <= radius]
        case sets.Simplex():
            return [q >= 0, cp.sum(q) == 1]
        case sets.CappedSimplex(cap=cap):
            return [q >= 0, q <= cap, cp.sum(q) == 1]
        case sets.Polytope(A=A, b=b, A_eq=A_eq, b_eq=b_eq):
            return [A @ q <= b, A_eq @ q == b_eq]
        case sets.Birkhoff(n=n):
            matrix = cp.reshape(q, (n, n), order="C")
            return [q >= 0, cp.sum(matrix, axis=0) == 1, cp.sum(matrix, axis=1) == 1]
        case sets.Ellipsoid(center=center, matrix=matrix):
            return [cp.norm2(np.linalg.cholesky(matrix).T @ (q - center)) <= 1]
        case sets.Product(sets=parts):
            ends = np.cumsum([0, *(part.center.size for part in parts)])
            pieces = zip(parts, ends[:-1], ends[1:], strict=True)
            return [one for part, a, b in pieces for one in constraints(part, q[a:b])]
        case Routes():
            matrix, supply = decision_set.conservation()
            return [q >= 0, matrix @ q == supply]


def solve(objective, subject_to):
    # An interior-point solver would get only the square root of its tolerance in the minimiser.
    problem = cp.Problem(cp.Minimize(objective), subject_to)
    return problem.solve("SCS", eps_abs=1e-9, eps_rel=1e-9, max_iters=200_000)


def conic_extension(name, decision_set, x, target, delta, kappa):
    """The value and gradient of the extension, straight from its definition."""
    gradient, nearest = cp.Variable(np.size(x)), cp.Variable(np.size(x))
    point = np.ravel(x) - delta * gradient
    objective = _FORMULAS[name](point, np.ravel(target)) + kappa * cp.norm2(point - nearest)
    objective += delta * cp.sum_squares(gradient) / 2
    value = solve(objective, constraints(decision_set, nearest))
    return value, gradient.value.reshape(np.shape(x))
