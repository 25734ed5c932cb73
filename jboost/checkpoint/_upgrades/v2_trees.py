"""The state of `AdaptiveTrees`, from version 2 to version 3."""

import numpy as np

from jboost._core.types import Node
from jboost.checkpoint._upgrades.nodes import instance, like, rewrite

_SNAPSHOTS, _NEVER = 32, 2.0**30


def upgrade(content: Node) -> Node:
    return rewrite(content, {"learners.AdaptiveShared": _with_lateness})


def _with_lateness(numbers: Node, last_steps: Node, lateness: Node = None, **fields: Node) -> Node:
    """The level has the same share as the leaves, and nothing is known of late rows."""
    runs, size = numbers["array"].shape[:-1], last_steps["array"].shape[-1]
    lateness = instance(
        "learners.Lateness",
        levels=like(numbers, np.zeros((*runs, _SNAPSHOTS, 2, size))),
        ages=like(numbers, np.full((*runs, _SNAPSHOTS), _NEVER)),
        sums=like(numbers, np.zeros((*runs, 4, 3))),
    )
    longer = like(numbers, np.concatenate([numbers["array"], np.zeros((*runs, 2))], axis=-1))
    return instance(
        "learners.AdaptiveShared",
        numbers=longer,
        last_steps=last_steps,
        lateness=lateness,
        **fields,
    )
