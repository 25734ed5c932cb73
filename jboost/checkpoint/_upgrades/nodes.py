"""Finding and making the nodes of a manifest."""

from collections.abc import Callable, Mapping

import numpy as np

from jboost._core.types import ArrayLike, Node


def rewrite(tree: Node, rules: Mapping[str, Callable[..., Node]]) -> Node:
    """Replaces each instance of the classes named by `rule(**fields)`, the innermost first."""
    if isinstance(tree, list):
        return [rewrite(item, rules) for item in tree]
    if not isinstance(tree, dict):
        return tree
    tree = {key: rewrite(value, rules) for key, value in tree.items()}
    rule = rules.get(tree.get("class", ""))
    return tree if rule is None else rule(**tree["fields"])


def instance(name: str, /, **fields: Node) -> Node:
    return {"class": name, "fields": fields}


def like(node: Node, value: ArrayLike) -> Node:
    """An array node of the same kind and type as another."""
    return node | {"array": np.asarray(value, node["array"].dtype)}


def map_arrays(tree: Node, function: Callable[[np.ndarray], np.ndarray]) -> Node:
    """Applies a function to every array under a node."""
    if isinstance(tree, list):
        return [map_arrays(item, function) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if isinstance(tree.get("array"), np.ndarray):
        return tree | {"array": function(tree["array"])}
    return {key: map_arrays(value, function) for key, value in tree.items()}
