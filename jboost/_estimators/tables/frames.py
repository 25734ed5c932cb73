"""Turns arrays and data frames into float64 features."""

import dataclasses
import itertools
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jboost._core.types import ArrayLike
from jboost._estimators.records import Record
from jboost._estimators.tables import text_columns, values
from jboost._estimators.tables.text import Notation, is_missing
from jboost._estimators.tables.values import CATEGORY, CODE, NUMBER, TIME, WIDTHS


class Layout(Record):
    """What each column holds (`None` while it is empty), and how many features it gives."""

    kinds: list[str | None]
    widths: list[int]
    notations: dict[int, Notation] = dataclasses.field(default_factory=dict)  # of text columns
    verbatim: bool = False  # as in version 1: categories are not tidied, and are shown as hashes

    def category_blocks(self) -> list[slice]:
        """Where each category's hashed features are. `values.keys` turns them into a digest."""
        edges = itertools.pairwise(itertools.accumulate(self.widths, initial=0))
        return [
            slice(start + (kind == CODE), stop)
            for kind, (start, stop) in zip(self.kinds, edges, strict=True)
            if kind in (CATEGORY, CODE)
        ]

    def by_column(self, shares: np.ndarray) -> np.ndarray:
        """Each column's share, from one for each feature."""
        columns = np.repeat(np.arange(len(self.widths)), self.widths)
        summed = np.bincount(columns, shares[: len(columns)], len(self.widths))
        return summed / (summed.sum() or 1)


def encode(
    table: ArrayLike, layout: Layout | None, learning: bool = True
) -> tuple[np.ndarray, Layout]:
    """The features of `as_table`'s result, and the layout with what this table adds to it."""
    count = table.shape[1]
    if isinstance(table, np.ndarray):
        plain = layout is None or (layout.kinds == [NUMBER] * count and max(layout.widths) == 1)
        if plain and table.dtype.kind in "biuf":
            return np.asarray(table, np.float64), layout or Layout([NUMBER] * count, [1] * count)
        columns: Any = enumerate(table.T)
    else:
        frame = nw.from_native(table, eager_only=True)
        columns = ((series.name, series) for series in frame.iter_columns())

    known = layout or Layout([None] * count, [])
    new = Layout([], [], dict(known.notations), known.verbatim)
    blocks = []
    for index, (name, column) in enumerate(columns):
        kind = known.kinds[index]
        found, block = _encode_typed(column, kind) or _encode_cells(
            column, name, kind, index, new, learning
        )
        if not np.isnan(block).all():  # readers give an empty column whatever type they like
            if kind not in (None, found):
                raise ValueError(f"column {name!r} of X held {kind} before, and now holds {found}")
            kind = found
        if layout and layout.widths[index] < WIDTHS[CODE] and kind == CODE:
            kind, block = NUMBER, block[:, :1]  # it was empty at first, and has no room for both
        blocks.append(_resized(block, layout.widths[index]) if layout else block)
        new.kinds.append(kind)
        new.widths.append(blocks[-1].shape[1])
    return np.hstack(blocks), new


def _encode_typed(column: ArrayLike, expected: str | None) -> tuple[str, np.ndarray] | None:
    """The quick way, for a column whose type is numbers or times."""
    dtype = column.dtype
    if expected in (CATEGORY, CODE):
        return None
    if isinstance(column, np.ndarray):
        return (NUMBER, column.astype(np.float64)[:, None]) if dtype.kind in "biuf" else None
    if dtype.is_integer():  # Arrow refuses to round a large integer, and NumPy does not
        numbers = np.where(column.is_null().to_numpy(), np.nan, column.fill_null(0).to_numpy())
        return NUMBER, numbers.astype(np.float64)[:, None]
    if dtype.is_numeric() or dtype == nw.Boolean:
        return NUMBER, np.asarray(column.cast(nw.Float64).to_numpy(), np.float64)[:, None]
    if dtype == nw.Datetime:
        local = column.dt.replace_time_zone(None)
        utc = column.dt.convert_time_zone("UTC") if dtype.time_zone else local
        seconds = _seconds(utc.dt.replace_time_zone(None)), _seconds(local)
        with np.errstate(invalid="ignore"):
            return TIME, np.column_stack(values.calendar(*seconds))
    return None


def _encode_cells(
    column: ArrayLike, name: object, kind: str | None, index: int, layout: Layout, learning: bool
) -> tuple[str, np.ndarray]:
    """Reads cell by cell, and notes in the layout how the column writes numbers or dates."""
    is_array = isinstance(column, np.ndarray)
    cells = list(column) if is_array else column.to_list()
    is_declared = not is_array and column.dtype in (nw.Categorical, nw.Enum)
    is_new = kind is None
    if (
        is_new
        and not is_declared
        and all(isinstance(cell, str) and is_missing(cell) for cell in cells)
    ):
        cells = [None] * len(cells)
    kind = kind or (CATEGORY if is_declared else text_columns.first_kind(cells, name))
    if kind == CATEGORY:
        return kind, _encode_categories(cells, name, layout.verbatim)

    plain = NUMBER if kind == CODE else kind
    notation = layout.notations.get(index, Notation(plain))
    was_text = is_new or index in layout.notations
    if learning and any(isinstance(cell, str) for cell in cells):
        notation = layout.notations[index] = text_columns.refined(notation, cells, name)
    converted, complaint = text_columns.convert(cells, name, notation)
    block = _block(
        [None if cell is None else values.encode(cell, plain) for cell in converted], plain
    )
    if kind == CODE:
        return kind, np.hstack([block, _encode_categories(cells, name, layout.verbatim)])
    if complaint and not was_text:
        raise ValueError(f"column {name!r} of X held {kind} before, and now {complaint}")
    if complaint:
        text_columns.warn_of_gaps(name, kind, complaint)
    return kind, block


def _encode_categories(cells: list[Any], name: object, verbatim: bool) -> np.ndarray:
    def features(cell: Any) -> tuple[float, ...] | None:
        if isinstance(cell, str):
            is_present = verbatim or bool(cell.strip())
        else:  # a declared category may be anything, such as an interval from `pandas.cut`
            is_present = values.is_foreign(cell) or bool(values.kind_of(cell, name))
        return values.encode(cell, CATEGORY, verbatim) if is_present else None

    return _block(list(map(features, cells)), CATEGORY)


def _block(rows: list[tuple[float, ...] | None], kind: str) -> np.ndarray:
    missing = (np.nan,) * WIDTHS[kind]
    return np.array([row or missing for row in rows], np.float64).reshape(len(rows), WIDTHS[kind])


def _seconds(times: ArrayLike) -> np.ndarray:
    return (times.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _resized(block: np.ndarray, width: int) -> np.ndarray:
    """Fits a column that was empty at first into the room that it was given then."""
    if block.shape[1] >= width:
        return block[:, :width]
    return np.pad(block, ((0, 0), (0, width - block.shape[1])), constant_values=np.nan)
