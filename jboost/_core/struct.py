"""The frozen pytree class that every description derives from, and operations on pytrees."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import stored

_Tree = TypeVar("_Tree")
_Layout = tuple[tuple[str, ...], tuple[tuple[str, Any], ...]]


def static(**kwargs: Any) -> Any:
    """Declares a field that sets a shape or picks code. Changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Struct:
    """A frozen dataclass that is also a pytree.

    Annotated fields are children, except those declared with `static` and those given a string.
    `__post_init__` runs when a user constructs the object and never when JAX rebuilds it, so it
    may validate freely.

    Example:
        >>> import jax, jboost
        >>> class Window(jboost.Struct):
        ...     decay: float
        ...     size: int = jboost.static(default=8)
        >>> jax.tree.leaves(Window(0.5).replace(decay=0.9))
        [0.9]
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        # `register_dataclass` gives classes with the same fields equal treedefs, and the jit cache
        # then runs one class's code for the other.
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten, cls._children)

    def replace(self, **changes: Any) -> Self:
        """Returns a copy with some fields changed, validated like a new object."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def __getstate__(self) -> Any:
        is_ours = stored.stored_name(type(self))
        return vars(self) | {"__version__": stored.VERSION} if is_ours else vars(self)

    def __setstate__(self, pickled: Any) -> None:
        self._set(**pickled)
        stored.upgrade_pickled(self, vars(self).pop("__version__", None), False)

    def _set(self, **values: Any) -> None:
        """Stores tidied field values. For `__post_init__` only."""
        self.__dict__.update(values)

    def _children(self) -> tuple[list[Any], _Layout]:
        names, children, statics = [], [], []
        for name, is_static in _declared(type(self)):  # type: ignore[arg-type]
            value = getattr(self, name)
            if is_static or isinstance(value, str):
                statics.append((name, value))
            else:
                names.append(name)
                # JAX remembers the type that it gave a NumPy array, even after x64 is switched.
                # It has never seen a new view.
                children.append(value.view() if type(value) is np.ndarray else value)
        return children, (tuple(names), tuple(statics))

    def _flatten(self) -> tuple[list[tuple[Any, Any]], _Layout]:
        children, layout = self._children()
        return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), children, strict=True)), layout

    @classmethod
    def _unflatten(cls, layout: _Layout, children: Iterable[Any]) -> Self:
        names, statics = layout
        self = object.__new__(cls)
        self._set(**dict(zip(names, children, strict=True)), **dict(statics))
        return self


@functools.cache
def _declared(cls: type) -> tuple[tuple[str, bool], ...]:
    """Each field's name and whether it is static. Every call from Python flattens its arguments."""
    return tuple((f.name, bool(f.metadata.get("static"))) for f in dataclasses.fields(cls))


def select(condition: jax.Array, if_true: _Tree, if_false: _Tree) -> _Tree:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def over_rows(function: Callable[..., Any], *rows: Any) -> Any:
    """`vmap(function)(*rows)`. One row is passed alone, so that its branches stay branches."""
    if len(jax.tree.leaves(rows)[0]) != 1:
        return jax.vmap(function)(*rows)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], rows)))
