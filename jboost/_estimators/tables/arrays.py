"""Readies for NumPy what is sparse, masked, a list of rows or of too wide a type."""

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from jboost._core import memory
from jboost._core.types import ArrayLike

_COPIES = 4  # of a table's float64 features, that are alive at once in a fit


def plain(X: ArrayLike) -> ArrayLike:
    """Anything else is returned as it is."""
    if hasattr(X, "collect"):
        raise TypeError("X is a lazy frame: call its collect() first")
    if sparse.issparse(X):
        return _dense(X)
    if isinstance(X, np.ma.MaskedArray):
        return np.ma.filled(X.astype(np.float64 if X.dtype.kind in "biuf" else object), np.nan)
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
        return np.array(X, object)  # or else the numbers beside a string would become strings
    return X


def numpy_ready(column: ArrayLike) -> ArrayLike:
    """Targets or weights, with Python's integers for those of 128 bits, which NumPy lacks."""
    if nw.dependencies.is_polars_series(column) and str(column.dtype).endswith("Int128"):
        return column.to_list()
    if nw.dependencies.is_polars_dataframe(column) and "Int128" in str(column.dtypes):
        return column.rows()
    return column


def _dense(matrix: ArrayLike) -> np.ndarray:
    needed, available = _COPIES * 8 * np.prod(matrix.shape, dtype=float), memory.host_bytes()
    if needed > available:
        raise MemoryError(
            f"X is a sparse matrix of shape {matrix.shape}, too large to make dense: it would take "
            f"{needed / 2**30:,.1f} GiB of {available / 2**30:,.1f}. Pass fewer rows at a time, or "
            "pass categories as they are, without one-hot encoding"
        )
    return matrix.toarray()
