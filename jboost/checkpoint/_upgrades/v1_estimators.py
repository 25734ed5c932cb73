"""The estimators, from version 1 to version 2."""

from jboost._core.types import Node


def upgrade(content: Node) -> Node:
    """Keeps the old encoding: every string is a category, shown as four hashed numbers."""
    match content:
        case {"dict": [["Layout" | "Slots" as name, {"dict": list(fields)}]]}:
            return {"dict": [[name, {"dict": [*fields, ["verbatim", True]]}]]}
        case dict():
            return {key: upgrade(value) for key, value in content.items()}
        case list():
            return [upgrade(item) for item in content]
    return content
