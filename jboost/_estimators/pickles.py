"""What an estimator's pickle holds: a checkpoint's content, which later releases can upgrade."""

import io
import pickle

from jboost._core.types import Node


def portable(frozen: Node, owner: object) -> Node:
    """An estimator's frozen attributes, with the user's code in a form that pickle can carry."""
    seen: dict[int, object] = {}  # what was one object stays one, and shares its compilation

    def carry(node: Node) -> Node:
        match node:
            case {"object": (value,)}:
                if id(value) not in seen:
                    seen[id(value)] = value if _can_pickle(value, owner) else _ByValue(value)
                return {"object": (seen[id(value)],)}
            case dict():
                return {key: carry(item) for key, item in node.items()}
            case list():
                return [carry(item) for item in node]
        return node

    return carry(frozen)


class _ByValue:
    """Stands in for code that pickle cannot name, such as the closures of an optax optimiser."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __reduce__(self) -> tuple:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self._value),)


def _can_pickle(value: object, owner: object) -> bool:
    class Prober(pickle.Pickler):
        def persistent_id(self, part: object) -> str | None:
            return "owner" if part is owner else None  # an attribute may point back at it

    try:
        Prober(io.BytesIO()).dump(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
