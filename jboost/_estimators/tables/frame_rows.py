"""Turns a data frame into dicts, which keep what its types say of its columns."""

import dataclasses
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jboost._core.types import ArrayLike

Dict = Mapping[Hashable, Any]


@dataclasses.dataclass(frozen=True)
class Header:
    """The columns that a dict could not tell from others."""

    categorical: frozenset[Hashable]
    sparse: Collection[Hashable]  # the rows leave out their zeros
    is_all_sparse: bool


class FrameRow(dict):
    """A row of a frame that has categorical or sparse columns."""

    __slots__ = ("header",)
    header: Header


def is_frame(table: object) -> bool:
    return nw.dependencies.is_into_dataframe(table)


def dicts_of(X: ArrayLike, *, dense: bool = False) -> list[Dict]:
    """The rows of a data frame. Unless they are `dense`, they lack the zeros of sparse columns."""
    if not is_frame(X):
        raise TypeError(f"X must be a data frame, got {type(X).__name__}")
    frame = nw.from_native(X, eager_only=True)
    # River's encoders of categories and words give pandas' sparse columns, by the thousand.
    dtypes = zip(frame.columns, getattr(X, "dtypes", ()), strict=False)
    sparse = {name: None for name, dtype in dtypes if not dense and _leaves_out_zeros(dtype)}
    whole = [frame.get_column(name) for name in frame.columns if name not in sparse]
    categorical = frozenset(c.name for c in whole if c.dtype in (nw.Categorical, nw.Enum))
    kind = FrameRow if sparse or categorical else dict
    rows: list[Any] = [kind() for _ in range(len(frame))]
    for column in whole:
        name = column.name
        for row, cell in zip(rows, column.to_list(), strict=True):
            row[name] = cell
    for name in sparse:
        stored = X[name].array
        for index, cell in zip(stored.sp_index.indices, stored.sp_values.tolist(), strict=True):
            rows[index][name] = cell
    header = Header(categorical, sparse, not whole)
    for row in rows if kind is FrameRow else ():
        row.header = header
    return rows


def _leaves_out_zeros(dtype: object) -> bool:
    fill = getattr(dtype, "fill_value", None)
    return isinstance(fill, int | float | np.number | np.bool_) and fill == 0
