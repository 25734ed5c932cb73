"""Problems whose context is the advice of a few experts, so the best mixture can be solved for."""

import cvxpy as cp
import numpy as np

from jboost import learners, sets

SETS = {"interval": sets.Box(-1.0, 1.0), "simplex": sets.Simplex(3)}
CORNERS = {"interval": np.array([-1.0, 1.0]), "simplex": np.eye(3)}
EXPERTS = 8


def listen(advice):
    """The class of hypotheses: number j plays the j-th piece of advice."""
    return advice


def weak_hedge(edge: float) -> learners.Weakened:
    return learners.Weakened(learners.Hedge(listen), edge)


def draw(shape: str, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Advice of random corners, a fixed mixture of it, and one more random corner a row."""
    rng, corners = np.random.default_rng(seed), CORNERS[shape]
    advice = corners[rng.integers(len(corners), size=(rows, EXPERTS))]
    mixture = np.einsum("j,tj...->t...", rng.dirichlet(np.ones(EXPERTS)), advice)
    if shape == "interval":
        advice = np.concatenate([advice, -advice], axis=1)
    return advice, mixture, corners[rng.integers(len(corners), size=rows)]


def best_absolute_loss(advice: np.ndarray, targets: np.ndarray) -> float:
    """The least mean absolute loss of any point of the experts' convex hull."""
    weights = cp.Variable(advice.shape[1], nonneg=True)
    columns = np.moveaxis(advice, 1, -1).reshape(-1, advice.shape[1])
    errors = columns @ weights - np.asarray(targets, float).ravel()
    objective = cp.Minimize(cp.norm1(errors) / len(advice))
    return cp.Problem(objective, [cp.sum(weights) == 1]).solve("CLARABEL")


def slope(sizes, regrets) -> float:
    """The fitted exponent of a power law."""
    return float(np.polyfit(np.log(sizes), np.log(regrets), 1)[0])


def paper_bound(shape: str, gamma: float, size: int) -> float:
    """4GD/(γ√N) for the absolute loss."""
    decision_set = SETS[shape]
    lipschitz = np.sqrt(decision_set.center.size)
    return 4 * lipschitz * float(decision_set.diameter) / (gamma * np.sqrt(size))
