"""Turns named lists of settings into one description whose swept leaves have a leading axis."""

import dataclasses
import itertools
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks
from jboost._struct import Struct, static
from jboost._types import Algorithm, PyTree


class Settings(Struct):
    """Every combination of the settings. Each leaf is in `fixed` or in `swept`, None in the other.

    Leaves that do not vary stay unbatched, so that `vmap` does work that depends on them once.
    """

    fixed: list[Any]
    swept: list[Any]
    structure: Any = static()

    def algorithm(self, swept: list[Any]) -> PyTree:
        """The description for one combination, from one row of the swept leaves."""
        pairs = zip(self.fixed, swept, strict=True)
        return self.structure.unflatten(one if one is not None else other for one, other in pairs)

    def first(self) -> PyTree:
        return self.algorithm(jax.tree.map(lambda leaf: leaf[0], self.swept))


def combine(algorithm: Algorithm, settings: Any) -> tuple[Settings, dict[str, np.ndarray]]:
    """Returns the validated product of the settings, in row-major order, and each one's labels."""
    if not isinstance(settings, Mapping):
        raise TypeError(f"settings must map names to lists of values, got {settings!r}")
    choices = {name: _as_list(name, values) for name, values in settings.items()}
    columns, structure = [], None
    for values in itertools.product(*choices.values()):
        changes = dict(zip(choices, values, strict=True))
        leaves, found = jax.tree.flatten(_replace(algorithm, changes, ""))
        layout = found, [np.shape(leaf) for leaf in leaves]
        if structure is not None and layout != structure:
            raise ValueError(
                f"settings must differ in real numbers only, but {changes} changes a shape or the "
                "code that runs: call simulate once for each such value"
            )
        columns.append(leaves)
        structure = layout
    varies = [(_varies(leaves), leaves) for leaves in zip(*columns, strict=True)]
    fixed = [None if differs else leaves[0] for differs, leaves in varies]
    swept = [_stack(leaves) if differs else None for differs, leaves in varies]
    return Settings(fixed, swept, found), {name: _labels(row) for name, row in choices.items()}


def _as_list(name: str, values: Any) -> list[Any]:
    if _checks.is_traced(values):
        raise TypeError(
            f"settings[{name!r}] must be concrete, since it labels an axis: to differentiate a "
            "setting, put it in the algorithm"
        )
    if isinstance(values, jax.Array):
        values = np.asarray(values)
    if isinstance(values, str | Mapping) or not np.iterable(values):
        raise TypeError(f"settings[{name!r}] must be a list of values, got {values!r}")
    if not (values := list(values)):
        raise ValueError(f"settings[{name!r}] is empty")
    return values


def _replace(description: Any, changes: dict[str, Any], prefix: str) -> PyTree:
    """`replace` by dotted names. Each part is rebuilt once, so bounds are checked as a pair."""
    is_struct = isinstance(description, Struct)
    names = [field.name for field in dataclasses.fields(description)] if is_struct else []
    direct: dict[str, Any] = {}
    nested: dict[str, dict[str, Any]] = {}
    for path, value in changes.items():
        name, dot, rest = str(path).partition(".")
        if name not in names:
            raise ValueError(
                f"settings names {prefix}{path}, but {type(description).__name__} has no field "
                f"{name!r}; it has {', '.join(names) or 'none'}"
            )
        if dot:
            nested.setdefault(name, {})[rest] = value
        else:
            direct[name] = value
    for name, inner in nested.items():
        part = direct.get(name, getattr(description, name))
        direct[name] = _replace(part, inner, f"{prefix}{name}.")
    return description.replace(**direct) if direct else description


def _varies(leaves: tuple[Any, ...]) -> bool:
    if all(leaf is leaves[0] for leaf in leaves):
        return False
    return _checks.is_traced(leaves) or bool((np.asarray(leaves) != np.asarray(leaves[0])).any())


def _stack(leaves: tuple[Any, ...]) -> PyTree:
    return jnp.asarray(leaves) if _checks.is_traced(leaves) else np.asarray(leaves)


def _labels(values: list[Any]) -> np.ndarray:
    """Numbers label themselves. Arrays and descriptions are labelled by position."""
    if all(isinstance(value, numbers.Real) for value in values):
        return np.asarray(values)
    return np.arange(len(values))
