"""Settings as plain data, digests of data and of code, and the differences between two calls."""

import dataclasses
import functools
import hashlib
import json
import re
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jboost._core import checks
from jboost._core.types import Jaxpr, PyTree
from jboost.simulate._keys import without_keys

SWEPT = "swept"  # stands for a field that a setting replaces
_ADDRESS = re.compile(r" at 0x\w+")


def describe(value: Any) -> Any:
    """Numbers, text and arrays in lists and dicts. An object's dict names its class."""
    if isinstance(value, jax.core.Tracer):
        return "traced"
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.array(jax.tree.leaves(without_keys(value))[0])
        return array if array.ndim else array.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, functools.partial):
        if not (value.args or value.keywords):
            return describe(value.func)
        fields = {"function": value.func, "args": value.args, "keywords": value.keywords}
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {one.name: getattr(value, one.name, None) for one in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        fields = value._asdict()
    elif isinstance(value, list | tuple):
        return list(map(describe, value))
    elif jax.tree_util.all_leaves([value]):
        name = getattr(value, "__name__", type(value).__name__)
        return f"function {name}" if callable(value) else name
    else:
        fields = {jax.tree_util.keystr(at): leaf for at, leaf in jax.tree.leaves_with_path(value)}
    return {"class": type(value).__name__} | describe(fields)


def mark_swept(description: Any, path: list[str]) -> None:
    if isinstance(description, dict) and path[0] in description:
        if path[1:]:
            mark_swept(description[path[0]], path[1:])
        else:
            description[path[0]] = SWEPT


def checksum(arrays: PyTree) -> str:
    """Tells a stream's arrays from others, at little cost."""
    if checks.is_traced(arrays):
        return "traced"
    leaves = [np.ascontiguousarray(leaf).view(np.uint8).data for leaf in jax.tree.leaves(arrays)]
    return f"arrays {functools.reduce(lambda so_far, x: zlib.crc32(x, so_far), leaves, 0):08x}"


def digest(*descriptions: Any) -> str:
    def array(value: np.ndarray) -> list:
        return [value.dtype.name, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]

    return hashlib.sha256(json.dumps(descriptions, default=array).encode()).hexdigest()[:20]


def digest_code(function: Callable[..., PyTree], *arguments: PyTree) -> str:
    """The digest of what a function computes, with the numbers that it closes over.

    It is the same in every process, and ignores names and whatever the results do not depend on.
    """
    known: dict[Jaxpr, str] = {}

    def of_parameter(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return list(map(of_parameter, value))
        if hasattr(value, "eqns"):
            return known.get(value) or known.setdefault(value, of_program(value))
        return None if callable(value) else _ADDRESS.sub("", repr(value))

    def of_program(program: Jaxpr) -> str:
        inner: Jaxpr = getattr(program, "jaxpr", program)
        inputs = [*inner.constvars, *inner.invars]
        values = {variable: f"{place} {variable.aval}" for place, variable in enumerate(inputs)}
        constants = zip(inner.constvars, getattr(program, "consts", ()), strict=False)
        values |= {variable: _of_constant(value) for variable, value in constants}

        def read(atom: Any) -> str:
            return _of_constant(atom.val) if isinstance(atom, core.Literal) else values[atom]

        for equation in inner.eqns:
            given = {k: of_parameter(v) for k, v in sorted(equation.params.items()) if k != "name"}
            step = digest(equation.primitive.name, given, list(map(read, equation.invars)))
            values |= {result: f"{place} {step}" for place, result in enumerate(equation.outvars)}
        return digest(list(map(read, inner.outvars)))

    return of_program(jax.make_jaxpr(function)(*arguments))


def differences(old: Any, new: Any, may_grow: Collection[str], path: str = "") -> Iterator[str]:
    """Says how two descriptions differ. Under a path that may grow, only shared names count."""
    if any(isinstance(one, str) and one == SWEPT for one in (old, new)):
        return
    if isinstance(old, dict) and isinstance(new, dict) and old.get("class") == new.get("class"):
        for name in old | new:
            if path not in may_grow or (name in old and name in new):
                inner = f"{path}.{name}" if path else str(name)
                sides = old.get(name, "absent"), new.get(name, "absent")
                yield from differences(*sides, may_grow, inner)
    elif digest(old) != digest(new) and not (np.isscalar(old) and np.isscalar(new) and old == new):
        yield f"{path} was {_brief(old)} and is {_brief(new)}"


def _of_constant(value: Any) -> str:
    return digest(describe(value if isinstance(value, jax.Array) else np.asarray(value)))


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return value.get("class", f"{{{', '.join(map(str, value))}}}")
    return np.array2string(value, threshold=8) if isinstance(value, np.ndarray) else str(value)
