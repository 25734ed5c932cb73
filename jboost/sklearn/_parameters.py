"""Lets scikit-learn set a part's fields, as in `learner__depth`, and saves its routing."""

import dataclasses
from typing import Any, Self

import sklearn
from sklearn.base import BaseEstimator

from jboost._core.struct import Struct
from jboost._estimators.records import Checkpointable


class Parameterised(Checkpointable, BaseEstimator):
    """Parts are frozen, so setting a field of one replaces it with a changed copy."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments and, if `deep`, the fields of those that are parts."""
        params = super().get_params(deep)
        for name, part in list(params.items()) if deep else ():
            params |= _fields(name, part)
        return params

    def set_params(self, **params: Any) -> Self:
        """Sets arguments, or their fields. A part left as `None` starts from its default."""
        direct = {key: value for key, value in params.items() if "__" not in key}
        current = super().get_params(deep=False) | direct
        for name, changes in _grouped(params).items():
            part = self._default_part(name) if current.get(name) is None else current[name]
            direct[name] = _changed(part, name, changes)
        return super().set_params(**direct)

    def _default_part(self, name: str) -> Struct | None:
        """What an argument of `None` stands for, if that is a part."""
        return None

    def _contents(self) -> dict[str, Any]:
        data = super()._contents()
        if "_metadata_request" in vars(self):
            routing = self.get_metadata_routing()
            methods = (m for m in vars(routing) if hasattr(self, f"set_{m}_request"))
            data["requests"] = {m: dict(getattr(routing, m).requests) for m in methods}
        return data

    @classmethod
    def __from_checkpoint__(cls, data: dict[str, Any]) -> Self:
        self = super().__from_checkpoint__(data)
        with sklearn.config_context(enable_metadata_routing=True):
            for method, requests in data.get("requests", {}).items():
                getattr(self, f"set_{method}_request")(**requests)
        return self


def _fields(prefix: str, part: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for field in dataclasses.fields(part) if isinstance(part, Struct) else ():  # type: ignore[arg-type]
        name, value = f"{prefix}__{field.name}", getattr(part, field.name)
        found |= {name: value} | _fields(name, value)
    return found


def _grouped(params: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The nested settings, by the name before their first `__`."""
    groups: dict[str, dict[str, Any]] = {}
    for key, value in params.items():
        name, nested, rest = key.partition("__")
        if nested:
            groups.setdefault(name, {})[rest] = value
    return groups


def _changed(part: Any, prefix: str, changes: dict[str, Any]) -> Struct:
    valid = _fields(prefix, part)
    for key in changes:
        if (name := f"{prefix}__{key.partition('__')[0]}") not in valid:
            raise ValueError(f"Invalid parameter {name!r}. Those of {prefix!r} are: {list(valid)}")
    direct = {key: value for key, value in changes.items() if "__" not in key}
    for name, inner in _grouped(changes).items():
        direct[name] = _changed(direct.get(name, getattr(part, name)), f"{prefix}__{name}", inner)
    return part.replace(**direct)
