"""A synthetic stream and booster, for the benchmarks that measure speed and need no data."""

import numpy as np

import jboost
from jboost import losses, sets

WIDTH = 8


def synthetic(rows: int, action_dim: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Uniform contexts and smooth targets in [−1, 2]. One action dimension gives scalars."""
    contexts = np.random.default_rng(0).random((rows, WIDTH), np.float32)
    phases = np.arange(action_dim, dtype=np.float32)[None]
    targets = np.sin(6 * contexts[:, :1] * contexts[:, 1:2] + phases) + contexts[:, 2:3]
    return contexts, targets[:, 0] if action_dim == 1 else targets


def booster(learner, num_learners: int, action_dim: int = 1) -> jboost.OnlineBooster:
    """The squared loss over a box that holds the synthetic targets."""
    box = sets.Box(-1.0, 2.0 if action_dim == 1 else np.full(action_dim, 2.0))
    return jboost.OnlineBooster(box, losses.Squared(), learner, num_learners)


def peak_bytes(program) -> int:
    """The device memory that a compiled program holds: arguments, results and workspace."""
    sizes = program.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return held - sizes.alias_size_in_bytes
