"""Accepts what users pass as `X`, and checks its columns and `y`'s against the first call's."""

import warnings
from typing import Self

import narwhals.stable.v2 as nw
import numpy as np
import sklearn
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from jboost._core.types import ArrayLike
from jboost._estimators.tables import arrays
from jboost._estimators.tables.frame_rows import is_frame

_KNOWS_ALL_FRAMES = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 9)


def as_table(X: ArrayLike, estimator: BaseEstimator | None) -> ArrayLike:
    """Returns a data frame as it is, and anything else as a checked two-dimensional array."""
    if is_frame(X):
        if not X.shape[1]:
            raise ValueError("X must have at least one column")
        return X
    return check_array(
        arrays.plain(X),
        dtype=None,
        ensure_all_finite=False,
        ensure_min_samples=0,
        estimator=estimator,
        input_name="X",
    )


def check_columns(estimator: BaseEstimator, table: ArrayLike, *, reset: bool) -> None:
    """Records the number of columns and their names, or raises if they have changed."""
    if not (_KNOWS_ALL_FRAMES or isinstance(table, np.ndarray)):
        table = _Header(nw.from_native(table, eager_only=True))
    validate_data(estimator, table, reset=reset, skip_check_array=True)


def target_names(y: ArrayLike, known: list[str] | None) -> list[str] | None:
    """The names of the outputs. It raises if `y` has them in another order than before."""
    names = list(map(str, getattr(y, "column_names", y.columns))) if is_frame(y) else None
    if known and names and names != known:
        change = f"y has the columns {names}, and had {known} before"
        if set(names) & set(known):
            raise ValueError(f"{change}. They must be the same, and in the same order")
        warnings.warn(f"{change}. They are matched by position", stacklevel=2)
    return known or names


class _Header:
    """Before 1.9, scikit-learn finds names by the interchange protocol, which Polars lacks."""

    def __init__(self, frame: nw.DataFrame) -> None:
        self.shape, self._names = frame.shape, frame.columns

    def __len__(self) -> int:
        return self.shape[0]

    def __dataframe__(self) -> Self:
        return self

    def column_names(self) -> list[str]:
        return self._names
