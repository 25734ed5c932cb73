"""The classes from which an estimator is built so that it can be saved, pickled and copied."""

import copy
import copyreg
import dataclasses
import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

from jboost._core.stored import stored_as
from jboost._core.types import Node
from jboost._estimators import pickles
from jboost._estimators.jobs import Call
from jboost.checkpoint import freeze, thaw, upgraded


@dataclass_transform()
class Record:
    """A mutable dataclass on the host. If it is renamed, pass the old name as `stored=`."""

    def __init_subclass__(cls, stored: str | None = None) -> None:
        dataclasses.dataclass(eq=False, repr=False)(cls)
        stored_as(f"estimators.{stored or cls.__name__}")(cls)


class Checkpointable:
    """Saves the constructor's arguments, and the learnt attributes, whose names end in `_`."""

    __slots__ = ("_job", "_lock")  # so that they are not among the attributes that are copied
    _job: Call | None
    _lock: threading.RLock

    def __new__(cls, *arguments: object, **options: object) -> Self:
        self = super().__new__(cls)
        self._job, self._lock = None, threading.RLock()
        return self

    def __to_checkpoint__(self, encode: Callable[[Any], Node]) -> Node:
        return self._at_rest(lambda: encode(self._contents()))

    @classmethod
    def __from_checkpoint__(cls, contents: dict[str, Any]) -> Self:
        self = cls(**contents["settings"])
        vars(self).update(contents["learnt"])
        return self

    def __reduce_ex__(self, protocol: object) -> tuple:
        return copyreg.__newobj__, (type(self),), self.__getstate__()  # type: ignore[attr-defined]

    def __getstate__(self) -> Node:
        return pickles.portable(self._frozen(), self)

    def __setstate__(self, frozen: Node) -> None:
        if frozen.keys() == {"version", "x64", "model", "state"}:
            vars(self).update(thaw(frozen))
        else:  # version 1's plain attributes, without the settings that have been added since
            ours = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("jboost."))
            vars(self).update(vars(ours()) | upgraded(frozen, version=1))

    def __copy__(self) -> Self:
        """Learning works in place, so even a shallow copy needs a model of its own."""
        twin = type(self).__new__(type(self))
        vars(twin).update(self._at_rest(lambda: vars(self) | thaw(freeze(self._learnt()))))
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(thaw(copy.deepcopy(self._frozen(), memo)))
        return twin

    def _contents(self) -> dict[str, Any]:
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        return {"settings": {name: getattr(self, name) for name in names}, "learnt": self._learnt()}

    def _learnt(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name.endswith("_")}

    def _frozen(self) -> Node:
        return self._at_rest(lambda: freeze(vars(self)))

    def _at_rest(self, read: Callable[[], Any]) -> Any:
        with self._lock:
            if self._job:
                self._job.finish()
            self._settle()
            return read()

    def _uninterrupted(self, change: Callable[..., Any], *arguments: object) -> Any:
        """Makes a change whole or not at all, whatever a signal handler raises meanwhile."""
        job = Call(functools.partial(change, *arguments))
        return job.result(functools.partial(setattr, self, "_job"))

    def _settle(self) -> None:
        """Finishes any work that was put off, before the attributes are copied."""
