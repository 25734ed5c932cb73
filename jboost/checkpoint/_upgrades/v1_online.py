"""The online, from version 1 to version 2."""

from jboost._types import Node


def upgrade(content: Node) -> Node:
    return content
