"""Puts the pieces of a grid together, and labels them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks, memory
from jboost._core.types import ArrayLike, PyTree, State
from jboost.run.rounds import Trace
from jboost.simulate._cell import NEVER, Cell, CellResult
from jboost.simulate._labelled import Labelled, as_labels
from jboost.simulate._pieces import KeyData
from jboost.simulate._programs import Shape
from jboost.simulate._result import Simulation


class Part(NamedTuple):
    """The results of the cells that share a compilation, and where in the grid they belong."""

    settings: list[int]
    streams: list[int]
    result: CellResult


def store(whole: PyTree, piece: CellResult, place: tuple[slice, ...], shape: Shape) -> CellResult:
    """Writes a piece into the results of its part, which the first piece gives their shapes."""
    if whole is None:
        needed = memory.size_in_bytes(piece) / piece.num_skipped.size * math.prod(shape)
        if needed > memory.host_bytes():
            raise MemoryError(
                f"the results would need {needed / 2**30:,.1f} GiB: pass keep_trace=False and "
                "keep_states=False to keep summaries only"
            )
        whole = jax.tree.map(lambda leaf: _blank(shape, [leaf]), piece)
    return jax.tree.map(lambda target, leaf: _write(target, place, leaf), whole, piece)


def merge(parts: list[Part], shape: Shape) -> CellResult:
    """The whole grid's results. An array whose shape differs between the parts is left out."""
    results = [part.result for part in parts]
    if results[0].num_skipped.shape == shape:
        return results[0]

    def spread(*leaves: ArrayLike) -> ArrayLike:
        known = [leaf for leaf in leaves if leaf is not None]
        if len({leaf.shape[3:] for leaf in known}) > 1:
            return None
        whole = _blank(shape, known)
        for part, leaf in zip(parts, leaves, strict=True):
            if leaf is not None:
                whole = _write(whole, (slice(None), *np.ix_(part.settings, part.streams)), leaf)
        return whole

    def spread_named(dicts: list[dict[str, ArrayLike]]) -> dict[str, ArrayLike]:
        names = dict.fromkeys(name for one in dicts for name in one)
        found = {name: spread(*(one.get(name) for one in dicts)) for name in names}
        return {name: values for name, values in found.items() if values is not None}

    traces, states = [one.trace for one in results], [one.state for one in results]
    if len(set(map(type, traces))) > 1:  # boosters beside bandits
        traces = [Trace(*trace[:3]) for trace in traces]
    layouts = [jax.tree.flatten(jax.tree.map(lambda x: str(x.shape[3:]), one)) for one in states]
    if any(layout != layouts[0] for layout in layouts):
        states = [_one_by_one(one.state, one.num_skipped.shape) for one in results]
    return CellResult(
        spread(*(one.window_losses for one in results)),
        spread_named([one.window_reports for one in results]),
        jax.tree.map(spread, *traces),
        spread_named([one.reports for one in results]),
        spread(*(one.num_skipped for one in results)),
        spread(*(one.first_skipped for one in results)),
        jax.tree.map(spread, *states),
    )


def first_skipped(result: CellResult) -> np.ndarray:
    """Each stream's first skipped round."""
    return np.where(result.num_skipped, result.first_skipped, NEVER).min(axis=(0, 1))


def label(
    whole: CellResult, cell: Cell, spacing: int, axes: dict[str, np.ndarray], comparators: list
) -> Simulation:
    """`spacing` is the rows between two recorded totals, a multiple of the cell's window."""

    def labelled(values: ArrayLike, **more: np.ndarray) -> Labelled:
        return Labelled(values.reshape(*map(len, axes.values()), *values.shape[3:]), axes | more)

    def accumulate(windows: ArrayLike) -> ArrayLike:
        return windows.astype(float).cumsum(axis=3)[:, :, :, (ends - 1) // cell.window]

    def mean(totals: ArrayLike) -> Labelled:
        counts = (cell.num_rounds - whole.num_skipped).astype(float)
        counts = counts.reshape(counts.shape + (1,) * (totals.ndim - 4))
        with np.errstate(invalid="ignore"):  # NaN if every row was skipped
            return labelled(totals[:, :, :, -1] / counts)

    ends = np.minimum(np.arange(spacing, cell.num_rounds + spacing, spacing), cell.num_rounds)
    rows = np.arange(1, cell.num_rounds + 1) if cell.keep_trace else ends
    losses, reports = jax.tree.map(accumulate, (whole.window_losses, whole.window_reports))
    rivals = labelled(losses[..., 1:].swapaxes(3, 4), comparator=as_labels(comparators), round=ends)
    return Simulation(
        axes,
        mean(losses[..., 0]),
        labelled(losses[..., 0], round=ends),
        rivals if comparators else None,
        labelled(whole.num_skipped),
        jax.tree.map(lambda leaf: labelled(leaf, round=rows), whole.trace),
        jax.tree.map(labelled, _with_keys(whole.state)),
        {name: labelled(values, round=rows) for name, values in whole.reports.items()},
        {name: mean(totals) for name, totals in reports.items()},
        {name: labelled(totals, round=ends) for name, totals in reports.items()},
    )


def _blank(shape: Shape, leaves: list[ArrayLike]) -> ArrayLike:
    """An array that can hold any of the leaves in each cell."""
    xp, dtype = jnp if checks.is_traced(leaves) else np, np.result_type(*(x.dtype for x in leaves))
    return xp.full(shape + leaves[0].shape[3:], {"f": np.nan, "O": None}.get(dtype.kind, 0), dtype)


def _write(target: ArrayLike, place: tuple[ArrayLike, ...], leaf: ArrayLike) -> ArrayLike:
    if isinstance(target, jax.Array):
        return target.at[place].set(leaf)
    target[place] = leaf
    return target


def _one_by_one(states: State, shape: Shape) -> np.ndarray:
    """An array of objects, one state for each run, since states of several shapes do not stack."""
    runs = np.empty(shape, object)
    for index in np.ndindex(shape):
        runs[index] = _with_keys(jax.tree.map(lambda leaf, at=index: leaf[*at, ...], states))
    return runs


def _with_keys(states: State) -> State:
    return jax.tree.map(
        lambda node: node.wrap() if isinstance(node, KeyData) else node,
        states,
        is_leaf=lambda node: isinstance(node, KeyData),
    )
