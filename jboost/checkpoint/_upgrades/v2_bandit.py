"""The bandits, from version 2 to version 3."""

from jboost._core.types import Node
from jboost.checkpoint._upgrades.nodes import instance, rewrite


def upgrade(content: Node) -> Node:
    return rewrite(content, {"bandit.ContextualState": _contextual_state})


def _contextual_state(booster: Node, **fields: Node) -> Node:
    """The booster of the costs measured a loss that is never steep or nearly linear."""
    if booster["class"] == "online.OnlineState":  # the paper's scheme has its own, or no gauge
        booster = instance(booster["class"], **booster["fields"] | {"gauge": None})
    return instance("bandit.ContextualState", booster=booster, **fields)
