"""Accepts what users pass as `X`, and checks its columns against those of the first call."""

from typing import Self

import narwhals.stable.v2 as nw
import numpy as np
import sklearn
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from jboost._core import memory
from jboost._core.types import ArrayLike

_COPIES = 4  # of a table's float64 features, that are alive at once in a fit
_KNOWS_ALL_FRAMES = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 9)


def as_table(X: ArrayLike, estimator: BaseEstimator | None) -> ArrayLike:
    """Returns a data frame as it is, and anything else as a checked two-dimensional array."""
    if nw.dependencies.is_into_dataframe(X):
        if not X.shape[1]:
            raise ValueError("X must have at least one column")
        return X
    if hasattr(X, "collect"):
        raise TypeError("X is a lazy frame: call its collect() first")
    if sparse.issparse(X):
        X = _dense(X)
    elif isinstance(X, np.ma.MaskedArray):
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


def check_columns(estimator: BaseEstimator, table: ArrayLike, *, reset: bool) -> None:
    """Records the number of columns and their names, or raises if they have changed."""
    if not (_KNOWS_ALL_FRAMES or isinstance(table, np.ndarray)):
        table = _Header(nw.from_native(table, eager_only=True))
    validate_data(estimator, table, reset=reset, skip_check_array=True)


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


def _dense(matrix: ArrayLike) -> np.ndarray:
    needed, available = _COPIES * 8 * np.prod(matrix.shape, dtype=float), memory.host_bytes()
    if needed > available:
        raise MemoryError(
            f"X is a sparse matrix of shape {matrix.shape}, too large to make dense: it would take "
            f"{needed / 2**30:,.1f} GiB of {available / 2**30:,.1f}. Pass fewer rows at a time, or "
            "pass categories as they are, without one-hot encoding"
        )
    return matrix.toarray()
