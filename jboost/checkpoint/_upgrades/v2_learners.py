"""The states of the weak learners, from version 2 to version 3."""

import functools
from collections.abc import Callable

import numpy as np

from jboost._core.types import Node
from jboost.checkpoint._upgrades.nodes import instance, like, map_arrays, rewrite


def upgrade(content: Node) -> Node:
    rules: dict[str, Callable[..., Node]] = {
        "learners.Curvature": _curvature,
        "learners.AdaptiveShared": _packed_curvature,
        "learners.Mixture": _stumps,
    }
    return _networks(rewrite(content, rules))


def _curvature(rows: Node, secants: Node, mass: Node, means: Node, largest: Node) -> Node:
    counts = np.stack([node["array"] for node in (rows, secants, mass)], axis=-1)
    numbers = np.concatenate([counts, means["array"], largest["array"][..., None]], axis=-1)
    return instance("learners.Curvature", numbers=like(rows, _longer(numbers)))


def _packed_curvature(numbers: Node, **fields: Node) -> Node:
    longer = like(numbers, _longer(numbers["array"]))
    return instance("learners.AdaptiveShared", numbers=longer, **fields)


def _longer(numbers: np.ndarray) -> np.ndarray:
    """Four follow a curvature's eight: the largest gradient is believed, and there is no drift."""
    largest = numbers[..., 7:8]
    return np.concatenate([numbers[..., :8], largest, *[0 * largest] * 3, numbers[..., 8:]], -1)


def _stumps(no: Node, yes: Node, jumps: Node, base: Node) -> Node:
    """The mean of the stumps is now worked out from their leaves, and the copies come last."""
    total = np.swapaxes(np.median(no["array"] + yes["array"], axis=-1), -1, -2)
    on_yes = np.swapaxes(yes["array"], -1, -3)
    sums = instance("learners.StumpSums", total=like(no, total), yes=like(no, on_yes))
    zeros = {"mean": 0 * total, "variance": 0 * total[..., 0, :], "error": 0 * total[..., 0, :]}
    fit = instance("learners.StumpFit", **{name: like(no, part) for name, part in zeros.items()})
    return instance("learners.CopiesLast", array={"tuple": [sums, fit]})


def _networks(node: Node) -> Node:
    """An `MLP` kept a pair of its network and its optimiser's state, with the copies first."""
    match node:
        case {"tuple": [{"class": "learners.Network", "fields": fields}, _]}:
            axis = fields["bias"]["array"].ndim - 2
            node = rewrite(node, {"learners.Network": functools.partial(_inputs_first, axis)})
            return instance("learners.CopiesLast", array=_moved_last(node, axis))
        case dict():
            return {key: _networks(value) for key, value in node.items()}
        case list():
            return [*map(_networks, node)]
    return node


def _inputs_first(axis: int, hidden: Node, **fields: Node) -> Node:
    """Transposes the first layer, or an optimiser's record of it."""
    if isinstance(hidden, list):  # one entry for each axis, as in `optax.sm3`
        return instance("learners.Network", hidden=hidden[::-1], **fields)
    hidden = map_arrays(hidden, lambda x: x.swapaxes(-1, -2) if x.ndim == axis + 3 else x)
    return instance("learners.Network", hidden=hidden, **fields)


def _moved_last(node: Node, axis: int) -> Node:
    match node:
        case {"array": np.ndarray() as array, "as": kind}:  # a key's own words stay last
            return like(node, np.moveaxis(array, axis, -2 if kind == "key" else -1))
        case dict():
            return {key: _moved_last(value, axis) for key, value in node.items()}
        case list():
            return [_moved_last(item, axis) for item in node]
    return node
