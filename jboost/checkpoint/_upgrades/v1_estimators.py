"""The estimators, from version 1 to version 2."""

from jboost._core.types import Node
from jboost.checkpoint._upgrades.nodes import instance, rewrite


def upgrade(content: Node) -> Node:
    return rewrite(_batch(content), {"estimators.Layout": _layout, "estimators.Slots": _slots})


def _layout(**fields: Node) -> Node:
    """Keeps the old encoding: every string is a category, shown as four hashed numbers."""
    return instance("estimators.Layout", **fields, verbatim=True)


def _slots(**fields: Node) -> Node:
    return instance("estimators.Slots", **fields, verbatim=True)


def _batch(content: Node) -> Node:
    """Each booster now has a list of fits. An encoder of no columns leaves categories hashed."""
    if isinstance(content, list):
        return [_batch(item) for item in content]
    if not isinstance(content, dict):
        return content
    if "dict" not in content or "_boosters_" not in [key for key, _ in content["dict"]]:
        return {key: _batch(value) for key, value in content.items()}
    learnt = dict(content["dict"])
    learnt["_states_"] = [[state] for state in learnt["_states_"]]
    learnt["_categories_"] = instance(
        "estimators.CategoryEncoder", blocks=[], outputs=[], tables=[]
    )
    learnt["_recent_times_"] = []
    return {"dict": [list(item) for item in learnt.items()]}
