"""The paths by which earlier releases, their pickles and their commands named things."""

import importlib
import importlib.util
import re
from pathlib import Path

import pytest

import jboost
from jboost.checkpoint import _moved

# Each class that a release could pickle, with a named tuple's fields.
RELEASED = (Path(__file__).parents[1] / "fixtures" / "pickled-classes.txt").read_text()
RELEASED_COMMANDS = """
bandits bandits_noisy batch batch_constrained batch_decisions batch_speed candidates decisions
estimator_safety estimator_speed feature_maps gpu_counts gradient grid headline held_out
own_losses pages paper_table peers portfolios pricing river_latency scaling soak soft_trees
theorems throughput tree_parts vowpal_boosting yardstick
"""


def test_every_released_class_is_where_its_pickles_look_for_it():
    """If this fails, add a line to a table in `checkpoint/_moved.py`."""
    lost = []
    for module, name, *fields in map(str.split, RELEASED.splitlines()):
        try:
            cls = getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError):
            lost.append(f"{module}.{name} is gone")
            continue
        today = list(getattr(cls, "_fields", ()))
        needed = [field for field in today if field not in getattr(cls, "_field_defaults", {})]
        fits = today[: len(fields)] == fields and len(needed) <= len(fields)
        if not (fields in cls.layouts if issubclass(cls, _moved.StandIn) else fits):
            lost.append(f"{module}.{name} has other fields")
    assert not lost


def test_the_table_names_only_modules_that_exist():
    for home in _moved._NEW_HOMES.values():
        assert importlib.import_module(f"jboost.{home}").__file__


def test_an_old_path_gives_the_class_of_today_and_no_other_path_is_invented():
    from jboost._rounds import Trace
    from jboost._struct import Struct

    assert (Trace, Struct) == (jboost.Trace, jboost.Struct)
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("jboost._never")
    with pytest.raises(ImportError):
        from jboost._struct import Never  # noqa: F401


@pytest.mark.parametrize("name", RELEASED_COMMANDS.split())
def test_a_released_benchmark_command_finds_its_module(name):
    spec = importlib.util.find_spec(f"benchmarks.{name}")
    if spec.submodule_search_locations:
        spec = importlib.util.find_spec(f"benchmarks.{name}.__main__")
    assert re.search(r"main\(|__main__", Path(spec.origin).read_text(encoding="utf-8"))
