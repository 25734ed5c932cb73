"""The states of the weak learners, from version 1 to version 2."""

from jboost._types import Node
from jboost.checkpoint._upgrades.nodes import instance, rewrite


def upgrade(content: Node) -> Node:
    return rewrite(content, {"learners.Shared": _shared})


def _shared(**fields: Node) -> Node:
    """Two classes had this name."""
    name = "learners.AdaptiveShared" if "pace" in fields else "learners.RandomShared"
    return instance(name, **fields)
