"""Turns named lists of settings into groups of cases, each of which shares a compilation."""

import dataclasses
import itertools
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.struct import Struct, static
from jboost._core.types import Algorithm, ArrayLike, PyTree, Setting
from jboost.run import rounds
from jboost.simulate._labelled import as_labels
from jboost.simulate.environment import Environment

Choices = dict[str, list[Setting]]


class Case(Struct):
    """All that a setting may change."""

    algorithm: Algorithm
    environment: Environment | None
    delay: int = static()

    def __post_init__(self) -> None:
        rounds.check_algorithm(self.algorithm)
        self._set(delay=checks.integer("delay", self.delay, least=0))


class Settings(Struct):
    """Cases that differ in numbers only. Each leaf is in `fixed` or in `swept`, None in the other.

    Leaves that do not vary stay unbatched, so that `vmap` does work that depends on them once.
    """

    fixed: list[ArrayLike]
    swept: list[ArrayLike]
    structure: Any = static()

    def case(self, swept: list[ArrayLike]) -> Case:
        """One case, from one row of the swept leaves."""
        pairs = zip(self.fixed, swept, strict=True)
        return self.structure.unflatten(one if one is not None else other for one, other in pairs)


def read(algorithm: Algorithm, settings: Any) -> tuple[Algorithm, Choices, dict[str, np.ndarray]]:
    """Returns the first algorithm, and each axis's values and labels."""
    if not isinstance(settings, Mapping):
        raise TypeError(f"settings must map names to lists of values, got {settings!r}")
    if isinstance(algorithm, list | Mapping):
        if "algorithm" in settings:
            raise ValueError("several algorithms were given, so settings must not name algorithm")
        settings = {"algorithm": algorithm, **settings}
    choices = {name: _as_list(name, values) for name, values in settings.items()}
    labels = {name: _labels(settings[name], values) for name, values in choices.items()}
    return choices.get("algorithm", [algorithm])[0], choices, labels


def combine(bases: list[Case], choices: Choices) -> list[list[Case]]:
    """The validated product of the settings, in row-major order, applied to each base.

    A setting leaves alone a case that has no such field, such as a baseline's, but must suit one.
    """
    unused: dict[str, str | None] = {}

    def apply(base: Case, values: tuple[Setting, ...]) -> Case:
        changes = dict(zip(choices, values, strict=True))
        algorithm = changes.pop("algorithm", base.algorithm)
        names = {}
        for name in changes:
            part = str(name).partition(".")[0]
            is_own = part in ("environment", "delay") and part not in _fields(algorithm)
            names[name if is_own else f"algorithm.{name}"] = name
        faults: dict[tuple[str, ...], str] = {}
        paths = {tuple(path.split(".")): changes[name] for path, name in names.items()}
        case = _replace(base.replace(algorithm=algorithm), paths, (), faults)
        for path, name in names.items():
            fault = faults.get(tuple(path.split(".")))
            unused[name] = fault and unused.get(name, fault)
        return case

    cases = [[apply(base, row) for row in itertools.product(*choices.values())] for base in bases]
    for name, fault in unused.items():
        if fault:
            is_misnamed = any(name in _fields(base.environment) for base in bases)
            hint = f". For the environment's, write 'environment.{name}'" if is_misnamed else ""
            raise ValueError(f"settings names {name}, but {fault}{hint}")
    return cases


def group(cases: list[Case]) -> list[tuple[list[int], Settings]]:
    """Gathers the cases that have the same code and shapes. Returns their positions with each."""
    flat = [jax.tree.flatten(case) for case in cases]
    layouts, members = [], {}  # type: ignore[var-annotated]
    for position, (leaves, structure) in enumerate(flat):
        if (layout := (structure, list(map(np.shape, leaves)))) not in layouts:
            layouts.append(layout)
        members.setdefault(layouts.index(layout), []).append(position)

    def stack(positions: list[int]) -> Settings:
        columns = [(_varies(it), it) for it in zip(*(flat[i][0] for i in positions), strict=True)]
        fixed = [None if differs else leaves[0] for differs, leaves in columns]
        swept = [_stack(leaves) if differs else None for differs, leaves in columns]
        return Settings(fixed, swept, flat[positions[0]][1])

    return [(positions, stack(positions)) for positions in members.values()]


def _as_list(name: str, values: Any) -> list[Setting]:
    if name != "algorithm" and checks.is_traced(values):
        raise TypeError(
            f"settings[{name!r}] must be concrete, since it labels an axis: to differentiate a "
            "setting, put it in the algorithm or the environment"
        )
    if isinstance(values, jax.Array):
        values = jax.device_get(values)
    if isinstance(values, str) or not np.iterable(values):
        raise TypeError(f"settings[{name!r}] must be a list of values, got {values!r}")
    if not (values := list(values.values() if isinstance(values, Mapping) else values)):
        raise ValueError(f"settings[{name!r}] is empty")
    return values


def _fields(description: PyTree) -> list[str]:
    if dataclasses.is_dataclass(description):
        return [field.name for field in dataclasses.fields(description)]
    return list(getattr(description, "_fields", ()))


def _replace(
    description: PyTree,
    changes: dict[tuple[str, ...], Setting],
    prefix: tuple[str, ...],
    faults: dict[tuple[str, ...], str],
) -> PyTree:
    """`replace` by paths. Each part is rebuilt once, so that bounds are checked as a pair."""
    names, direct, nested = _fields(description), {}, {}  # type: ignore[var-annotated]
    for (name, *rest), value in changes.items():
        if name not in names:
            owner = ".".join(prefix) if description is None else type(description).__name__
            found = ", ".join(names) or "none"
            faults[*prefix, name, *rest] = f"{owner} has no field {name!r}; it has {found}"
        elif rest:
            nested.setdefault(name, {})[tuple(rest)] = value
        else:
            direct[name] = value
    for name, inner in nested.items():
        part = direct.get(name, getattr(description, name))
        direct[name] = _replace(part, inner, (*prefix, name), faults)
    if not direct:
        return description
    if isinstance(description, Struct):
        return description.replace(**direct)
    is_tuple = isinstance(description, tuple)
    return (
        description._replace(**direct) if is_tuple else dataclasses.replace(description, **direct)
    )


def _varies(leaves: tuple[ArrayLike, ...]) -> bool:
    if all(leaf is leaves[0] for leaf in leaves):
        return False
    return checks.is_traced(leaves) or bool((np.asarray(leaves) != np.asarray(leaves[0])).any())


def _stack(leaves: tuple[ArrayLike, ...]) -> ArrayLike:
    return jnp.asarray(leaves) if checks.is_traced(leaves) else np.asarray(leaves)


def _labels(given: Any, values: list[Setting]) -> np.ndarray:
    """A dict's keys label its values, and numbers and names themselves. The rest go by position."""
    if isinstance(given, Mapping):
        return as_labels(list(given))
    if all(isinstance(value, numbers.Real) for value in values):
        return np.asarray(values)
    is_plain = all(isinstance(value, numbers.Real | str | None) for value in values)
    if is_plain and len(set(values)) > 1:
        return np.array(values, None if all(isinstance(one, str) for one in values) else object)
    return np.arange(len(values))
