"""Keeps the import paths of earlier releases working, since their pickles name classes by path."""

import collections
import functools
import importlib
import importlib.abc
import sys
import types
from importlib.machinery import ModuleSpec
from typing import Any

from jboost._core.stored import CLASSES

# Where each module went. A `{}` stands for each of the names after it.
_MOVES = [
    ("_{}", "_core.{}", "checks features flatness memory precision stored struct types vectors"),
    ("_{}", "_kernels.{}", "chunks loop xla"),
    ("_{}", "run.{}", "delay rounds"),
    ("_{}", "simulate.{}", "environment"),
    ("_{}", "learners._{}", "mixing"),
    ("_features.{}", "_core.features.{}", "moments origins ranks scaling spreads"),
    ("_features.{}", "optimizers.{}", "columns"),
    ("_estimators.{}", "_estimators.online.{}", "additive categories classification driver"),
    ("_estimators.{}", "_estimators.online.{}", "guards packing regression target_range"),
    ("_estimators.{}", "_estimators.tables.{}", "contexts dates slots text values"),
    ("bandit._{}", "bandit.contextual._{}", "arms baseline candidates exploration first_rows"),
    ("bandit._{}", "bandit.contextual._{}", "models terms"),
    ("bandit._{}", "learners._{}", "regressions"),
    ("bandit._{}", "bandit.contextual", "contextual losses"),
    ("bandit._{}", "bandit.evaluation", "evaluation log"),
    ("bandit._{}", "bandit._estimates", "booster"),
    ("learners._{}", "_core.features.{}", "ranks scaling"),
    ("learners._{}", "_kernels.{}", "leaves random_splits"),
    ("learners._adaptive.{}", "_kernels.{}", "splits"),
    ("optimizers._{}", "optimizers.{}", "columns"),
    ("sklearn._{}", "_estimators.tables.{}", "frames text_columns"),
    ("river._{}", "_estimators.tables.{}", "places"),
    ("sklearn._{}", "sklearn._columns", "tables"),
    ("sklearn._batch_{}", "_estimators.batch.{}", "categories rows times"),
    ("sklearn._batch_{}", "_estimators.batch.ensembles", "fit"),
    ("sklearn._{}", "sklearn._columns", "tables"),
    ("river._{}", "_estimators.tables.{}", "places"),
]

# Classes that are gone, or whose fields have changed: the stored name, and a named tuple's fields.
# A stand-in holds what pickle gives it, until what holds the stand-in is upgraded. So no class of
# today may take one of these places.
_RETIRED = {
    "_streams.classification.Classification": "estimators.Classification",
    "_streams.classification.Head": "estimators.Head",
    "_streams.classification.Recent": "estimators.Recent",
    "_streams.driver.Driver": "estimators.Driver",
    "_streams.origins.Origin": "estimators.Origin",
    "_streams.regression.Regression": "estimators.Regression",
    "_streams.settings.Recipe": "estimators.Recipe",
    "_streams.target_range.Scale": "estimators.Scale",
    "_streams.target_range.TargetRange": "estimators.TargetRange",
    "river._slots.Slot": "estimators.Slot",
    "river._slots.Slots": "estimators.Slots",
    "sklearn._frames.Layout": "estimators.Layout",
    "bandit._baseline.Baseline": "bandit.Baseline tallies scaler coefficients covariances"
    " | tallies terms regressions first_rows optimism",
    "learners._adaptive.curvature.Curvature": "learners.Curvature secant scatter seen most density",
    "learners._adaptive.level.Echo": "learners.Echo last usual_size covariance variance value",
    "learners._adaptive.renewal.Renewal": "learners.Renewal owed done merits key",
    "learners._adaptive.splits.Splits": "learners.Splits first second slope cut",
    "learners._adaptive.splits.Window": "learners.Window contexts residuals filled position",
    "learners._adaptive.trees._Pace": "learners.Pace rounds usual_weight level curvature rate",
    "learners._adaptive.trees._Shared": "learners.Shared pace splits window last_steps renewal",
    "learners._curvature.Curvature": "learners.Curvature rows secants mass means largest",
    "learners._damping.Damper": "learners.Damper rounds means",
    "learners._random_trees._Shared": "learners.Shared sums ranks splits",
    "learners._stumps._Mixture": "learners.Mixture no yes jumps base",
}

_NEW_HOMES = {
    old.format(name): new.format(name) for old, new, names in _MOVES for name in names.split()
}
_OLD_MODULES = {"_streams", *_NEW_HOMES, *(path.rpartition(".")[0] for path in _RETIRED)}


class StandIn:
    """An instance of a class that an earlier release had."""

    stored_name: str
    layouts: list[list[str]]  # of a named tuple, whose fields pickle gives by position

    def __new__(cls, *values: object) -> "StandIn":
        self = super().__new__(cls)
        names = next(names for names in cls.layouts if len(names) == len(values))
        vars(self).update(zip(names, values, strict=True))
        return self


def keep_old_paths() -> None:
    """Call it once the core is imported: a module that stayed may have lost some of its classes."""
    sys.meta_path.append(_OldModules())
    for name in _OLD_MODULES:
        if module := sys.modules.get(f"jboost.{name}"):
            _OldModules().exec_module(module)


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Python asks this finder last, so it sees only imports that would fail."""

    def find_spec(self, name: str, *arguments: object) -> ModuleSpec | None:  # type: ignore[override]
        package, _, module = name.partition(".")
        is_old = package == "jboost" and module in _OLD_MODULES
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_find, module.__name__.partition(".")[2])


def _find(module: str, name: str) -> Any:
    if f"{module}.{name}" in _RETIRED:
        return _stand_in(f"{module}.{name}")
    if module in _NEW_HOMES and not name.startswith("__"):
        home = vars(importlib.import_module(f"jboost.{_NEW_HOMES[module]}"))
        # The classes of a module that was split are told apart by their names.
        found = collections.ChainMap(home, {cls.__name__: cls for cls in CLASSES.values()})
        if name in found:
            return found[name]
    raise AttributeError(f"module 'jboost.{module}' has no attribute {name!r}")


@functools.cache
def _stand_in(path: str) -> type:
    stored_name, _, fields = _RETIRED[path].partition(" ")
    layouts = [layout.split() for layout in fields.split("|")]
    return type(path, (StandIn,), {"stored_name": stored_name, "layouts": layouts})
