"""Rebuilds what was encoded, from a file's arrays and the parts that the caller hands over."""

import enum
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import precision
from jboost._core.stored import CLASSES
from jboost._core.struct import Struct
from jboost._core.types import Node, PyTree
from jboost.checkpoint import _classes, _plain
from jboost.checkpoint._encode import is_optimiser
from jboost.checkpoint._file import CheckpointError, too_large

Part: TypeAlias = Any  # a class, an instance or a function that the caller hands over
Path = tuple[Node, ...]  # the field names, keys and positions that lead to a value
_ABSENT = object()


class Decoder:
    """Notes every part that is missing, so that one error can name them all."""

    def __init__(
        self,
        parts: dict[str, Part],
        saved_x64: bool,
        allow_rounding: bool,
        max_bytes: float = math.inf,
    ) -> None:
        self._parts = parts
        self._allow_rounding = allow_rounding
        self._max_bytes, self._reserved = max_bytes, 0
        self._missing: dict[str, str] = {}
        self._used: list[Part] = []
        self._placed: set[str] = set()
        self._enums = functools.cache(
            lambda package: _classes.already_defined([package], enum.Enum)
        )
        self.largest_size = 0  # of the whole numbers that fix shapes, such as `num_arms`
        self.widens = precision.is_x64() and not saved_x64

    def decode(self, node: Node, path: Path = (), in_state: bool = False) -> PyTree:
        match node:
            case None | bool() | int() | float() | str():
                return node
            case list():
                return [self.decode(item, (*path, i), in_state) for i, item in enumerate(node)]
            case {"tuple": list(items)}:
                return tuple(self.decode(items, path, in_state))
            case {"dict": list(pairs)}:
                keyed = [(self.decode(key), item) for key, item in pairs]
                return {key: self.decode(item, (*path, key), in_state) for key, item in keyed}
            case {"float": str(text)}:
                return float(text)
            case {"bytes": str(text)}:
                return bytes.fromhex(text)
            case {"array": np.ndarray() as array, "as": str(kind)}:
                return self._array(array, kind, node.get("impl"), in_state)
            case {"objects": list(cells), "shape": list(shape)}:
                return self._cells(self.decode(cells, path, in_state), shape)
            case {"strings": list(cells), "shape": list(shape)}:
                self._reserve(4 * len(cells) * max(map(str.__len__, cells), default=0))
                return self._cells(cells, shape).astype(str)  # each takes the room of the longest
            case {"frozenset": list(items)}:
                return frozenset(self.decode(items, path))
            case {"text": str(text), "of": str(kind)}:
                return _plain.read(text, kind)
            case {"member": str(member), "of": str(name), "module": str(module)}:
                return self._member(member, name, module)
            case {"RandomState": state}:
                generator = np.random.RandomState()
                generator.set_state(self.decode(state))
                return generator
            case {"class": str(name), "fields": dict(fields)}:
                return self._build(self._built_in(name, fields), fields, path, in_state)
            case {"own_class": str(name), "fields": dict(fields)}:
                return self._build(self._own(name, fields, path, in_state), fields, path, in_state)
            case {"handed": str(kind)}:
                return self._handed(kind, path)
            case {"estimator": str(name), "data": data}:
                return self._estimator(_classes.built_in_estimator(name), data, path)
            case {"own_estimator": str(name), "data": data}:
                cls = self._find(name, name, self._offered_classes(name, path))
                return self._estimator(cls, data, path)
        raise CheckpointError(f"it is malformed: {str(node)[:60]} stands for nothing")

    def refuse_missing(self) -> None:
        if self._missing:
            wanted = ", ".join(f"{keyword}=<{what}>" for keyword, what in self._missing.items())
            raise CheckpointError(
                f"a checkpoint holds no code, so hand it over: jboost.load(path, {wanted})"
            )

    def refuse_unused(self) -> None:
        """A misspelt keyword, or a part meant to replace the saved one, must not pass unnoticed."""
        for keyword, part in self._parts.items():
            is_used = any(used is part or used is type(part) for used in self._used)
            if not (is_used or keyword in self._placed or part is None):
                raise CheckpointError(
                    f"it has no place for this {keyword}=, which must be what it was saved with; "
                    "to change a setting, load and then use replace"
                )

    def _build(self, cls: type | None, fields: Node, path: Path, in_state: bool) -> PyTree:
        in_state |= _classes.is_state(cls)
        missing = dict(self._missing)
        values = {name: self.decode(item, (*path, name), in_state) for name, item in fields.items()}
        if cls is None:
            self._missing = missing  # an instance of it will bring what its fields need
            return None
        if _classes.is_record(cls):
            return None if self._missing else getattr(cls, "restore", cls)(**values)
        if path and type(self._parts.get(path[-1])) is cls:
            self._placed.add(path[-1])
        if self.widens and issubclass(cls, precision.AlgorithmState):
            values["widened"] = True
        if _classes.package_of(cls) == "jboost" and not self._missing:
            _classes.check_static_settings(cls, values)
        sizes = jax.tree.leaves([values.get(name) for name in _classes.static_fields(cls)])
        self.largest_size = max([self.largest_size, *(n for n in sizes if type(n) is int)])
        return _classes.build(cls, values)

    def _estimator(self, cls: Part, data: Node, path: Path) -> object:
        data = self.decode(data, path)
        return None if self._missing else cls.__from_checkpoint__(data)

    def _cells(self, cells: list[object], shape: list[int]) -> np.ndarray:
        self._reserve(8 * math.prod(filter(None, map(int, shape))))
        return np.fromiter(cells, object, len(cells)).reshape(shape)

    def _member(self, member: str, qualified_name: str, module: str) -> object:
        """An enum is sought among the parts, and then where it was defined, if that is imported."""
        name = qualified_name.rpartition(".")[2]
        classes = self._offered_classes(name, ()) or [
            cls
            for cls in self._enums(module.partition(".")[0])
            if (cls.__module__, cls.__qualname__) == (module, qualified_name)
        ]
        enums = [cls for cls in classes if issubclass(cls, enum.Enum) and member in cls.__members__]
        cls = self._find(name, f"enum {name}", enums)
        return None if cls is None else cls.__members__[member]

    def _reserve(self, size: int) -> None:
        """Is told of any memory that a model is about to take beyond the bytes of its file."""
        self._reserved += size
        if self._reserved > self._max_bytes:
            raise too_large(f"it unpacks to {self._reserved:,} bytes or more", self._max_bytes)

    def _array(self, array: np.ndarray, kind: str, impl: str | None, in_state: bool) -> PyTree:
        if kind == "key":
            return jax.random.wrap_key_data(jnp.asarray(array), impl=impl)
        if in_state:
            array = self._in_working_precision(array)
        if kind == "jax" and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype:
            return jnp.asarray(array)
        return array[()] if kind == "scalar" else array

    def _in_working_precision(self, array: np.ndarray) -> np.ndarray:
        if self.widens:
            return precision.widen(array)
        working = jax.dtypes.canonicalize_dtype(array.dtype)
        if working == array.dtype:
            return array
        if not self._allow_rounding:
            raise CheckpointError(
                f"its state is in {array.dtype}, which needs x64: turn on jax_enable_x64, or pass "
                "allow_rounding=True to go on in 32 bits"
            )
        rounded = precision.convert(array, working)
        is_whole = array.dtype.kind in "iu"
        if np.any(rounded != array if is_whole else np.isinf(rounded) != np.isinf(array)):
            raise CheckpointError(f"its state has a value beyond {working}: turn on jax_enable_x64")
        return rounded

    def _built_in(self, name: str, fields: Node) -> type:
        cls = CLASSES.get(name)
        if cls and (_classes.is_record(cls) or _classes.suits(cls, fields)):
            return cls
        raise _classes.unknown(f"{name}({', '.join(fields)})")

    def _own(self, name: str, fields: Node, path: Path, in_state: bool) -> type | None:
        """A class of the caller's. That of a state is also sought where their parts are defined."""
        classes = self._offered_classes(name, path)
        if in_state and not classes:
            classes = [cls for cls in self._defined if cls.__name__ == name]
        suitable = [cls for cls in classes if _classes.suits(cls, fields)]
        if in_state and self._missing and not suitable:
            return None  # the parts that are missing may lead to it
        keyword = name if in_state else _keyword(path, name)
        return self._find(keyword, f"{name}({', '.join(fields)})", suitable)

    @functools.cached_property
    def _defined(self) -> list[type]:
        packages = {"optax", *map(_classes.package_of, self._parts.values())} - {"jboost"}
        return _classes.already_defined(packages)

    def _handed(self, kind: str, path: Path) -> Part:
        checks: dict[str, Callable[[Part], bool]] = {
            "optimiser": is_optimiser,
            "function": lambda part: callable(part) and not isinstance(part, Struct),
        }
        fits = checks.get(kind, lambda part: type(part).__name__ == kind)
        return self._find(_keyword(path, kind), kind, [*filter(fits, self._offered(path))])

    def _find(self, keyword: str, what: str, candidates: list[Part]) -> Part:
        if candidates:
            self._used.append(candidates[0])
            return candidates[0]
        self._missing.setdefault(keyword, f"the {what} that it was saved with")
        return None

    def _offered_classes(self, name: str, path: Path) -> list[type]:
        parts = [*self._offered(path), *self._parts.values()]
        classes = [part if isinstance(part, type) else type(part) for part in parts]
        return [cls for cls in classes if cls.__name__ == name]

    def _offered(self, path: Path) -> Iterator[Part]:
        """What the parts hold for a path: `fn=f`, `loss=Custom(f)` and `loss=f` all offer f."""
        for depth, step in enumerate(path, start=1):
            if isinstance(step, str) and step in self._parts:
                part, rest = self._parts[step], path[depth:]
                if rest == ("fn",) and not isinstance(part, Struct):
                    yield part
                elif (found := functools.reduce(_inside, rest, part)) is not _ABSENT:
                    if rest:
                        self._placed.add(step)
                    yield found


def _inside(part: Part, step: Node) -> Part:
    if isinstance(part, dict):
        return part.get(step, _ABSENT)
    if isinstance(step, int) and isinstance(part, list | tuple):
        return part[step] if step < len(part) else _ABSENT
    return getattr(part, step) if step in (_classes.field_names(type(part)) or ()) else _ABSENT


def _keyword(path: Path, fallback: str) -> str:
    """The argument of `load` that a user would think of for the value at a path."""
    names = [step for step in path if isinstance(step, str)]
    if names[-2:] == ["loss", "fn"]:
        return "loss"
    return names[-1] if names else fallback
