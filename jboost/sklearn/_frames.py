"""Turns arrays and data frames into float64 features."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils import check_array

from jboost._estimators import values
from jboost._estimators.records import Record
from jboost._estimators.values import CATEGORY, NUMBER, TIME, WIDTHS
from jboost._types import ArrayLike


class Layout(Record):
    """What each column holds (`None` while it is empty), and how many features it gives."""

    kinds: list[str | None]
    widths: list[int]


def as_table(X: ArrayLike, estimator: Any) -> Any:
    """Returns a data frame as it is, and anything else as a checked two-dimensional array."""
    if nw.dependencies.is_into_dataframe(X):
        if not X.shape[1]:
            raise ValueError("X must have at least one column")
        return X
    if hasattr(X, "collect"):
        raise TypeError("X is a lazy frame: call its collect() first")
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.float64 if X.dtype.kind in "biuf" else object), np.nan)
    elif isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
        X = np.array(X, object)  # or else the numbers beside a string would become strings
    return check_array(
        X,
        dtype=None,
        ensure_all_finite=False,
        ensure_min_samples=0,
        estimator=estimator,
        input_name="X",
    )


def encode(table: ArrayLike, layout: Layout | None) -> tuple[np.ndarray, Layout]:
    """The features of `as_table`'s result, and the layout with what this table adds to it."""
    count = table.shape[1]
    if isinstance(table, np.ndarray):
        plain = layout is None or (layout.kinds == [NUMBER] * count and max(layout.widths) == 1)
        if plain and table.dtype.kind in "biuf":
            return np.asarray(table, np.float64), Layout([NUMBER] * count, [1] * count)
        columns: Any = enumerate(table.T)
    else:
        frame = nw.from_native(table, eager_only=True)
        columns = ((series.name, series) for series in frame.iter_columns())

    blocks: list[np.ndarray] = []
    kinds: list[str | None] = []
    for index, (name, column) in enumerate(columns):
        kind = layout.kinds[index] if layout else None
        found, block = _encode_column(column, name, kind)
        if not np.isnan(block).all():  # readers give an empty column whatever type they like
            if kind not in (None, found):
                raise ValueError(f"column {name!r} of X held {kind} before, and now holds {found}")
            kind = found
        blocks.append(_resized(block, layout.widths[index]) if layout else block)
        kinds.append(kind)
    return np.hstack(blocks), Layout(kinds, [block.shape[1] for block in blocks])


def _encode_column(column: ArrayLike, name: object, expected: str | None) -> tuple[str, np.ndarray]:
    if isinstance(column, np.ndarray):
        if column.dtype.kind in "biuf" and expected != CATEGORY:
            return NUMBER, column.astype(np.float64)[:, None]
        return _encode_objects(list(column), name, expected == CATEGORY)
    dtype = column.dtype
    if expected == CATEGORY or dtype in (nw.Categorical, nw.Enum):
        return _encode_objects(column.to_list(), name, True)
    if dtype.is_numeric() or dtype == nw.Boolean:
        return NUMBER, np.asarray(column.cast(nw.Float64).to_numpy(), np.float64)[:, None]
    if dtype == nw.Datetime:
        local = column.dt.replace_time_zone(None)
        utc = column.dt.convert_time_zone("UTC") if dtype.time_zone else local
        seconds = _seconds(utc.dt.replace_time_zone(None)), _seconds(local)
        with np.errstate(invalid="ignore"):
            return TIME, np.column_stack(values.calendar(*seconds))
    return _encode_objects(column.to_list(), name, False)


def _encode_objects(cells: list[Any], name: object, categorical: bool) -> tuple[str, np.ndarray]:
    if categorical:  # a declared category may be anything, such as an interval from `pandas.cut`
        cells = [str(cell) if values.is_foreign(cell) else cell for cell in cells]
    kinds = [values.kind_of(cell, name) for cell in cells]
    found = {kind for kind in kinds if kind}
    kind = found.pop() if len(found) == 1 and not categorical else CATEGORY
    missing = (np.nan,) * WIDTHS[kind]
    rows = [values.encode(c, kind) if k else missing for c, k in zip(cells, kinds, strict=True)]
    return kind, np.array(rows, np.float64).reshape(len(cells), WIDTHS[kind])


def _seconds(times: ArrayLike) -> np.ndarray:
    return (times.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _resized(block: np.ndarray, width: int) -> np.ndarray:
    """Fits a column that was empty at first into the room that it was given then."""
    if block.shape[1] >= width:
        return block[:, :width]
    return np.pad(block, ((0, 0), (0, width - block.shape[1])), constant_values=np.nan)
