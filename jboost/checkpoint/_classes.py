"""The classes that a file may name. Finding and building a user's class runs none of its code."""

import dataclasses
import importlib
from collections.abc import Collection

from jboost._core.stored import stored_name
from jboost._core.struct import Struct
from jboost.checkpoint._file import CheckpointError

_ADAPTERS = ("sklearn", "river", "simulate")


def package_of(thing: object) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def field_names(cls: type) -> tuple[str, ...] | None:
    """The fields of a named tuple or a dataclass, and `None` for any other class."""
    if issubclass(cls, tuple):
        return getattr(cls, "_fields", None)
    if dataclasses.is_dataclass(cls):
        return tuple(field.name for field in dataclasses.fields(cls))
    return None


def is_record(cls: type) -> bool:
    """Whether it is one of jboost's classes on the host, such as a part of an estimator.

    Its constructor rebuilds it from its fields, unless it has the methods `saved` and `restore`.
    """
    return bool(stored_name(cls)) and not issubclass(cls, Struct | tuple)


def is_state(cls: type | None) -> bool:
    """Whether the class is an algorithm's state, whose arrays are in the working precision."""
    return cls is not None and "context_shape" in (*dir(cls), *(field_names(cls) or ()))


def built_in_estimator(name: str) -> object:
    adapter, _, class_name = name.partition(".")
    if adapter in _ADAPTERS:
        module = importlib.import_module(f"jboost.{adapter}")
        if hasattr(cls := getattr(module, class_name, None), "__from_checkpoint__"):
            return cls
    raise unknown(name)


def already_defined(packages: Collection[str], base: type = object) -> list[type]:
    """The classes in these packages, newest first. Nothing is imported."""
    classes: list[type] = [base]
    seen: set[int] = set()
    for cls in classes:
        children: list[type] = type.__subclasses__(cls)
        classes += [child for child in children if id(child) not in seen]
        seen.update(map(id, children))
    return [cls for cls in classes if package_of(cls) in packages][::-1]


def suits(cls: type, names: Collection[str]) -> bool:
    """Whether the class has these fields. A later release may add a setting with a default."""
    fields = field_names(cls)
    return fields is not None and set(fields) == {*names, *_defaults(cls)}


def build(cls: type, fields: dict[str, object]) -> object:
    fields = _defaults(cls) | fields
    if issubclass(cls, tuple):
        return tuple.__new__(cls, [fields[name] for name in field_names(cls) or ()])
    instance: object = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


def check_static_settings(cls: type, fields: dict[str, object]) -> None:
    """Has one of jboost's constructors check the settings that fix shapes, such as a depth.

    The real settings are left at their defaults, because in a file they may be batched.
    """
    statics = static_fields(cls)
    given = {name: v for name, v in fields.items() if name in statics or isinstance(v, Struct)}
    if hasattr(cls, "__post_init__") and statics and suits(cls, given):
        cls(**given)


def static_fields(cls: type) -> set[str]:
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return {field.name for field in fields if field.metadata.get("static")}


def unknown(name: str) -> CheckpointError:
    return CheckpointError(f"it holds a {name} that this release does not know: upgrade jboost")


def _defaults(cls: type) -> dict[str, object]:
    if not dataclasses.is_dataclass(cls):
        return dict(getattr(cls, "_field_defaults", {}))
    fields = dataclasses.fields(cls)
    return {
        field.name: field.default for field in fields if field.default is not dataclasses.MISSING
    }
