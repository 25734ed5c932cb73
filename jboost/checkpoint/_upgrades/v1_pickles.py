"""Stand-ins for the private classes that version 1's pickles of estimators name by module.

They only hold what pickle gives them, until the estimator upgrades it as it would a file. So no
class of today may take one of these places.
"""

import collections
import sys
import types

_RECORDS = {
    "_streams.classification": "Classification Head Recent",
    "_streams.driver": "Driver",
    "_streams.origins": "Origin",
    "_streams.regression": "Regression",
    "_streams.settings": "Recipe",
    "_streams.target_range": "Scale TargetRange",
    "river._slots": "Slot Slots",
}
_NAMED_TUPLES = {  # pickle gives their fields by position
    "learners._adaptive.curvature.Curvature": "secant scatter seen largest density",
    "learners._adaptive.level.Echo": "last usual_size covariance variance value",
    "learners._adaptive.renewal.Renewal": "owed done merits key",
    "learners._adaptive.splits.Splits": "first second slope cut",
    "learners._adaptive.splits.Window": "contexts residuals filled position",
    "learners._adaptive.trees._Pace": "rounds usual_weight level curvature rate",
    "learners._adaptive.trees._Shared": "pace splits window last_steps renewal",
    "learners._damping.Damper": "rounds means",
    "learners._random_trees._Shared": "sums ranks splits",
    "learners._ranks.RandomSplits": "features cuts",
    "learners._ranks.Ranks": "marks counts",
    "learners._ranks.TabulatedSplits": "words",
    "learners._scaling.Scaler": "recent count mean spread",
    "optimizers._columns.Scaling": "lower upper mean spread",
}


class RetiredRecord:
    """One of an estimator's records."""


def stored_name(cls: type) -> str:
    """The name that version 1 wrote in a file for one of its classes."""
    return f"{cls.__module__.split('.')[1]}.{cls.__name__.lstrip('_')}"


def install() -> None:
    """Puts each stand-in where pickle looks for it. `jboost.learners` must be imported already."""
    _module("_streams")
    for module, names in _RECORDS.items():
        for name in names.split():
            _place(module, type(name, (RetiredRecord,), {}))
    for path, fields in _NAMED_TUPLES.items():
        module, _, name = path.rpartition(".")
        _place(module, collections.namedtuple(name, fields))


def _place(module: str, cls: type) -> None:
    cls.__module__ = f"jboost.{module}"
    vars(_module(module)).setdefault(cls.__name__, cls)


def _module(name: str) -> types.ModuleType:
    return sys.modules.setdefault(f"jboost.{name}", types.ModuleType(f"jboost.{name}"))
