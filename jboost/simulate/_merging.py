"""Joins the fields of results that were made apart, as by several processes."""

from typing import Any

import numpy as np

from jboost._core.types import PyTree
from jboost.simulate import _assembly
from jboost.simulate._describe import differences
from jboost.simulate._labelled import Labelled

_NOT_ARRAYS = ("axes", "settings", "versions")


def merge(results: list[dict[str, PyTree]]) -> dict[str, PyTree]:
    """Raises if two of them give one label different meanings, or differ in anything else."""
    facts = _facts(results[0])
    may_grow = ["algorithms", "streams", *(f"swept.{name}" for name in results[0]["axes"])]
    for result in results[1:]:
        if found := list(differences(facts, _facts(result), may_grow)):
            raise ValueError(f"these results are not of one grid: {'; '.join(found[:5])}")
        facts = _union(facts, _facts(result))

    axes = {
        name: _all_labels([one["axes"][name] for one in results]) for name in results[0]["axes"]
    }
    parts = [
        _assembly.unlabelled(
            {n: x for n, x in one.items() if n not in _NOT_ARRAYS}, one["axes"], axes
        )
        for one in results
    ]
    further = _further_axes(results[0])
    fields = _assembly.label(parts, axes, further["round"], further.get("comparator", np.empty(0)))
    settings = {name: facts[name] for name in results[0]["settings"]}
    return fields | {"axes": axes, "settings": settings, "versions": results[0]["versions"]}


def _facts(result: dict[str, PyTree]) -> dict[str, Any]:
    """A result from an early release has no settings, but its arrays say this much."""
    further = _further_axes(result)
    return result["settings"] | {
        "versions": result["versions"],
        "the axes": sorted(result["axes"]),
        "the recorded rounds": further["round"],
        "the order of the comparators": np.asarray(further.get("comparator", [])).tolist(),
        "having a trace": result["trace"] is not None,
    }


def _further_axes(result: dict[str, Labelled]) -> dict[str, np.ndarray]:
    rivals = result["comparator_loss"]
    return (result["cumulative_loss"] if rivals is None else rivals).axes


def _union(first: Any, second: Any) -> Any:
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return first
    return first | second | {name: _union(value, second.get(name)) for name, value in first.items()}


def _all_labels(rows: list[np.ndarray]) -> np.ndarray:
    """In the order of their first appearance."""
    labels = list(dict.fromkeys(label for row in rows for label in row.tolist()))
    kinds = {"f" if row.dtype.kind in "iu" else row.dtype.kind for row in rows}
    return np.array(labels, np.result_type(*rows) if len(kinds) == 1 else object)
