"""The states of the weak learners, from version 1 to version 2."""

import numpy as np

from jboost._types import ArrayLike, Node
from jboost.checkpoint._upgrades.nodes import instance, like, rewrite


def upgrade(content: Node) -> Node:
    return rewrite(
        content, {"learners.Shared": _shared, "learners.Level": _level, "learners.Damper": _damper}
    )


def _curvature(rows: Node, weight: ArrayLike, largest: ArrayLike = 0, *measured: ArrayLike) -> Node:
    """Version 1 had three estimators. Where one lacks a secant, the next round measures it."""
    seen, density, secant, scatter = measured or (0, 1, 0, 0)
    parts = np.broadcast_arrays(rows["array"], seen, largest, weight, density, secant, scatter)
    secants, largest, means = (like(rows, x) for x in (*parts[1:3], np.stack(parts[3:], axis=-1)))
    return instance("learners.Curvature", rows=rows, secants=secants, means=means, largest=largest)


def _damper(rounds: Node, means: Node) -> Node:
    return _curvature(rounds, means["array"][..., 0], means["array"][..., 1])


def _level(echo: Node, **fields: Node) -> Node:
    return instance("learners.Level", carryover=echo | {"class": "learners.Carryover"}, **fields)


def _shared(**fields: Node) -> Node:
    """Two classes had this name."""
    return _adaptive_trees(**fields) if "pace" in fields else _random_trees(**fields)


def _random_trees(sums: Node, **fields: Node) -> Node:
    rows, weight, size = np.moveaxis(sums["array"][..., :3], -1, 0)
    weight, size = weight / np.maximum(rows, 1), size / np.maximum(rows, 1)
    fields |= {"curvature": _curvature(like(sums, rows), weight, size)}
    return instance("learners.RandomShared", usual_size=like(sums, size), **fields)


def _adaptive_trees(pace: Node, **fields: Node) -> Node:
    pace = pace["fields"]
    old = {name: node["array"] for name, node in pace["curvature"]["fields"].items()}
    names = "largest_gradient", "secants_seen", "density", "secant", "scatter"
    curvature = _curvature(pace["rounds"], pace["usual_weight"]["array"], *map(old.get, names))
    fields |= {"curvature": curvature, "level": pace["level"], "rate": pace["rate"]}
    return instance("learners.AdaptiveShared", **fields)
