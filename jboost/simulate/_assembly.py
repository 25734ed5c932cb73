"""Puts the runs of a grid together, and labels them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.types import ArrayLike, PyTree, State
from jboost.run import Trace
from jboost.simulate._cell import CellResult
from jboost.simulate._keys import with_keys, without_keys
from jboost.simulate._labelled import Labelled

Axes = dict[str, np.ndarray]

_ONE_PER_RUN = ("mean_loss", "num_skipped", "states", "mean_reports", "mean_records")


class Part(NamedTuple):
    """Some runs' numbers in the grid, and their share of each field of a `Simulation`."""

    runs: np.ndarray
    fields: dict[str, PyTree]  # each leaf leads with one axis of runs

    def only(self, is_kept: np.ndarray) -> "Part":
        return self if is_kept.all() else jax.tree.map(lambda leaf: leaf[is_kept], self)


def fields_of(result: CellResult, num_rounds: int) -> dict[str, PyTree]:
    def mean(totals: ArrayLike) -> ArrayLike:
        counts = (num_rounds - result.num_skipped).astype(totals.dtype)
        with np.errstate(invalid="ignore"):  # NaN if every row was skipped
            return totals[:, -1] / counts.reshape(-1, *[1] * (totals.ndim - 2))

    trace, reports, records = result.rows or (None, {}, result.samples)
    losses, rivals, report_totals, record_totals = result.totals
    return {
        "mean_loss": mean(losses),
        "cumulative_loss": losses,
        "comparator_loss": None if rivals is None else rivals.swapaxes(1, 2),
        "num_skipped": result.num_skipped,
        "trace": trace,
        "states": result.state,
        "reports": reports,
        "mean_reports": jax.tree.map(mean, report_totals),
        "cumulative_reports": report_totals,
        "records": records,
        "mean_records": jax.tree.map(mean, record_totals),
        "cumulative_records": record_totals,
    }


def unlabelled(fields: dict[str, PyTree], axes: Axes, within: Axes) -> Part:
    """The finished runs of labelled fields, as a part of a grid that has all their labels."""
    positions = [list(map(within[n].tolist().index, row.tolist())) for n, row in axes.items()]
    runs = np.ravel_multi_index(np.ix_(*positions), list(map(len, within.values()))).ravel()
    flat = jax.tree.map(lambda x: x.values.reshape(len(runs), *x.shape[len(axes) :]), fields)
    unfinished = jax.tree.leaves(fields)[0].unfinished
    part = Part(runs, jax.tree.map(np.asarray, without_keys(flat)))
    return part if unfinished is None else part.only(~unfinished.ravel())


def label(
    parts: list[Part], axes: Axes, ends: np.ndarray, comparators: np.ndarray
) -> dict[str, PyTree]:
    """Each field for the whole grid. Where parts overlap, the first counts."""
    shape = tuple(map(len, axes.values()))
    is_missing = np.ones(math.prod(shape), bool)
    for part in parts:
        is_missing[part.runs] = False

    def labelled(name: str, values: ArrayLike) -> Labelled:
        more: Axes = {}
        if name in ("comparator_loss", "weights"):
            more["comparator"] = comparators
        if name not in _ONE_PER_RUN:
            is_thinned = values.shape[1 + len(more)] == len(ends)
            more["round"] = ends if is_thinned else np.arange(1, ends[-1] + 1)
        values, flags = values.reshape(*shape, *values.shape[1:]), None
        if is_missing.any():
            flags = is_missing.reshape(shape + (1,) * len(more))
            flags = np.broadcast_to(flags, values.shape[: flags.ndim])
        return Labelled(values, axes | more, flags)

    return {
        name: jax.tree.map(lambda leaf, name=name: labelled(name, leaf), with_keys(tree))
        for name, tree in _join(parts, len(is_missing)).items()
    }


def _join(parts: list[Part], count: int) -> dict[str, PyTree]:
    if np.array_equal(parts[0].runs, np.arange(count)):
        return parts[0].fields

    def spread(trees: list[PyTree], pads: bool) -> PyTree:
        """Dicts are joined by name. Arrays whose shapes differ are padded, or else left out."""
        known = [tree for tree in trees if tree is not None]
        if known and all(type(tree) is dict for tree in known):
            names = dict.fromkeys(name for tree in known for name in tree)
            found = {n: spread([(tree or {}).get(n) for tree in trees], pads) for n in names}
            return {name: values for name, values in found.items() if values is not None}
        if len(set(map(jax.tree.structure, known))) > 1:
            return spread(list(map(_by_path, trees)), pads)
        if not known:
            return None
        if not jax.tree_util.all_leaves(known):
            blank = jax.tree.map(lambda _: None, known[0])
            filled = [blank if tree is None else tree for tree in trees]
            return jax.tree.map(lambda _, *leaves: spread(list(leaves), pads), known[0], *filled)
        return _spread_arrays([part.runs for part in parts], trees, count, pads)

    fields = {name: [part.fields[name] for part in parts] for name in parts[0].fields}
    if len(set(map(type, fields.get("trace", ())))) > 1:  # boosters beside bandits
        fields["trace"] = [Trace(*trace[:3]) for trace in fields["trace"]]
    states = fields.get("states", ())
    layouts = [jax.tree.flatten(jax.tree.map(lambda x: str(x.shape[1:]), one)) for one in states]
    if any(layout != layouts[0] for layout in layouts):
        fields["states"] = [_one_by_one(part.fields["states"], len(part.runs)) for part in parts]
    return {name: spread(trees, "records" in name) for name, trees in fields.items()}


def _spread_arrays(runs: list[np.ndarray], leaves: list[Any], count: int, pads: bool) -> ArrayLike:
    known = [(at, leaf) for at, leaf in zip(runs, leaves, strict=True) if leaf is not None]
    shapes = {leaf.shape[1:] for _, leaf in known}
    if len(shapes) > 1 and not (pads and len(set(map(len, shapes))) == 1):
        return None
    dtype = np.result_type(*(leaf.dtype for _, leaf in known))
    dtype = np.result_type(dtype, np.float32) if len(shapes) > 1 else dtype
    xp = jnp if checks.is_traced(leaves) else np
    blank = {"f": np.nan, "O": None}.get(dtype.kind, 0)
    whole = xp.full((count, *map(max, zip(*shapes, strict=True))), blank, dtype)
    for at, leaf in reversed(known):
        place = at, *map(slice, leaf.shape[1:])
        if xp is jnp:
            whole = whole.at[place].set(leaf)
        else:
            whole[place] = leaf
    return whole


def _by_path(tree: PyTree) -> dict[str, ArrayLike]:
    return {jax.tree_util.keystr(at): leaf for at, leaf in jax.tree.leaves_with_path(tree)}


def _one_by_one(states: State, count: int) -> np.ndarray:
    """An array of objects, one state for each run, since states of several shapes do not stack."""
    if isinstance(states, np.ndarray) and states.dtype == object:
        return states
    runs = np.empty(count, object)
    for run in range(count):
        runs[run] = with_keys(jax.tree.map(lambda leaf, at=run: leaf[at, ...], states))
    return runs
