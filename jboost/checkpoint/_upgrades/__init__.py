"""Pure functions from the content of one format version to that of the next.

They run before decoding, on the manifest's nodes with each array in place of its index, so they
name no class of this release. An array may have leading axes from `vmap`. A pickle
takes the same steps, so a state or a description may come without the other.
"""

from collections.abc import Callable

from jboost._core.types import Node
from jboost.checkpoint._upgrades import (
    v1_bandit,
    v1_estimators,
    v1_learners,
    v2_bandit,
    v2_learners,
    v2_records,
    v2_service,
    v2_tables,
    v2_trees,
)

# Each version's steps, in order.
_STEPS: dict[int, tuple[Callable[[Node], Node], ...]] = {
    1: (v1_learners.upgrade, v1_bandit.upgrade, v1_estimators.upgrade),
    2: (
        v2_learners.upgrade,
        v2_trees.upgrade,
        v2_bandit.upgrade,
        v2_tables.upgrade,
        v2_service.upgrade,
    ),
}


def upgrade(content: Node, version: int) -> Node:
    """Brings the content of a file of any released version to this release's."""
    if version <= 2 and not content.get("is_raw"):
        content = v2_records.upgrade(content)
    for old in sorted(_STEPS):
        for step in _STEPS[old] if old >= version else ():
            content = step(content)
    return content
