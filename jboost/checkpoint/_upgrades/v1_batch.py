"""The batch estimators, from version 1 to version 2."""

from jboost._core.types import Node


def upgrade(content: Node) -> Node:
    """Each booster now has a list of fits. An encoder of no columns leaves categories hashed."""
    if isinstance(content, list):
        return [upgrade(item) for item in content]
    if not isinstance(content, dict):
        return content
    if "dict" not in content or "_boosters_" not in [key for key, _ in content["dict"]]:
        return {key: upgrade(value) for key, value in content.items()}
    learnt = dict(content["dict"])
    learnt["_states_"] = [[state] for state in learnt["_states_"]]
    learnt["_categories_"] = _dict(CategoryEncoder=_dict(blocks=[], outputs=[], tables=[]))
    return _dict(**learnt, _recent_times_=[])


def _dict(**items: Node) -> Node:
    return {"dict": [list(item) for item in items.items()]}
