"""Readies for NumPy what is sparse, masked, a list of rows or of too wide a type."""

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from jboost._core import memory
from jboost._core.types import ArrayLike

_COPIES = 4  # of a table's float64 features, that are alive at once in a fit
_WIDE_INTEGERS = nw.Int128, nw.UInt128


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
    native = nw.from_native(column, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(native, nw.Series) and native.dtype in _WIDE_INTEGERS:
        return native.to_list()
    if isinstance(native, nw.DataFrame) and any(
        d in _WIDE_INTEGERS for d in native.schema.dtypes()
    ):
        return native.rows()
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
