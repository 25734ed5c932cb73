"""What holds a front end's state on the device, from version 2 to version 3."""

from jboost._core.types import Node
from jboost.checkpoint._upgrades.nodes import instance, rewrite


def upgrade(content: Node) -> Node:
    return rewrite(_service(content), {"estimators.Driver": _driver})


def _driver(booster: Node, state: Node) -> Node:
    return instance("estimators.Driver", algorithm=booster, state=state)


def _service(node: Node) -> Node:
    """A service held its bandit's state bare."""
    match node:
        case {"dict": pairs} if "_tickets_" in [key for key, _ in pairs]:
            fields = dict(pairs)
            if state := fields["_state_"]:
                resident = {"algorithm": fields["_bandit_"], "state": state}
                fields["_state_"] = instance("estimators.Resident", **resident)
            return {"dict": [list(item) for item in fields.items()]}
        case dict():
            return {key: _service(value) for key, value in node.items()}
        case list():
            return [*map(_service, node)]
    return node
