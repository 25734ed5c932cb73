"""Estimators and simulations, which versions 1 and 2 packed in ways of their own.

It runs before every other step, so that those see an estimator's records as instances of classes.
"""

from collections.abc import Callable

from jboost._core.types import Node
from jboost.checkpoint._upgrades.nodes import instance


def upgrade(content: Node) -> Node:
    model = content["model"]
    is_pickle = isinstance(model, dict) and "dict" in model  # of an estimator's attributes
    return content | {"model": _attributes(model) if is_pickle else _unpacked(model)}


def _attributes(node: Node) -> Node:
    return {"dict": [[name, _unpacked(value)] for name, value in node["dict"]]}


def _unpacked(node: Node) -> Node:
    """Each dict had one key, which said what it stood for."""
    match node:
        case list():
            return [*map(_unpacked, node)]
        case {"tuple": items}:
            return {"tuple": _unpacked(items)}
        case {"estimator": "simulate.Simulation", "data": data}:
            return node | {"data": _simulation(**dict(data["dict"]))}
        case {"data": {"dict": [["settings", settings], ["learnt", learnt], *more]}}:
            parts = [["settings", _attributes(settings)], ["learnt", _attributes(learnt)], *more]
            return node | {"data": {"dict": parts}}
        case {"dict": [["dict", pairs]]}:
            return {"dict": [_unpacked(pair["tuple"]) for pair in pairs]}
        case {"dict": [["objects" | "strings" as kind, cells]]}:
            shape: list[int] = []
            cells = [cells]
            while cells and all(isinstance(row, list) for row in cells):
                shape, cells = [*shape, len(cells[0])], [cell for row in cells for cell in row]
            return {kind: _unpacked(cells), "shape": shape}
        case {"dict": [["RandomState", state]]}:
            return {"RandomState": state}
        case {"dict": [[name, fields]]}:
            return instance(f"estimators.{name}", **dict(_attributes(fields)["dict"]))
    return node


def _simulation(axes: Node, fields: Node) -> Node:
    """Each field held bare arrays, and apart from them the further axes that they all had."""
    axes, unpacked = _axes(axes), []
    for name, packed in fields["dict"]:
        more, is_boxed, values = packed["tuple"]
        own = {"dict": axes["dict"] + _axes(more)["dict"]}

        def label(values: Node, own: Node = own) -> Node:
            return instance("simulate.Labelled", values=values, axes=own)

        if is_boxed:
            sides = [row.get("shape") or row["array"].shape for _, row in axes["dict"]]
            values = label({"objects": values, "shape": [side for (side,) in sides]})
        elif name != "states":
            values = _each_array(values, label)
        unpacked.append([name, values])
    return {"dict": [["axes", axes], *unpacked]}


def _axes(node: Node) -> Node:
    def labels(row: Node) -> Node:
        if not isinstance(row, list):
            return row
        kind = "strings" if all(isinstance(label, str) for label in row) else "objects"
        return {kind: row, "shape": [len(row)]}

    return {"dict": [[name, labels(row)] for name, row in node["dict"]]}


def _each_array(node: Node, function: Callable[[Node], Node]) -> Node:
    match node:
        case {"array": _, "as": _}:
            return function(node)
        case dict():
            return {key: _each_array(item, function) for key, item in node.items()}
        case list():
            return [_each_array(item, function) for item in node]
    return node
