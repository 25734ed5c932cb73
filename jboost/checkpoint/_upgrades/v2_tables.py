"""How the estimators read tables, from version 2 to version 3."""

from collections.abc import Callable

from jboost._core.types import Node
from jboost.checkpoint._upgrades.nodes import instance, rewrite


def upgrade(content: Node) -> Node:
    """Keeps the old reading of text, and gives the service the estimators' kind of slot."""
    return rewrite(content, {f"estimators.{name}": rule for name, rule in _RULES.items()})


def _notation(was_doubted: bool, **fields: Node) -> Node:
    settled = {None: [], False: ["first only"], True: ["second only"]}[fields["is_second"]]
    return instance("estimators.Notation", **fields, forms={"tuple": settled})


def _use(count: float, last_request: int) -> Node:
    origin = instance("estimators.Origin", value=None, sample=[])
    return instance("estimators.Slot", index=-1, origin=origin, last_row=last_request, rows=count)


_RULES: dict[str, Callable[..., Node]] = {
    "Layout": lambda **fields: instance("estimators.Layout", **fields, literal=True),
    "Slots": lambda **fields: instance("estimators.Slots", **fields, literal=True),
    "Notation": _notation,
    "Use": _use,
    "Place": lambda use, **fields: instance("estimators.Slot", **use["fields"] | fields),
    "Places": lambda requests, **fields: instance("estimators.Places", **fields, rows=requests),
}
