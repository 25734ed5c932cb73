"""How all four estimators read their input."""

from collections.abc import Callable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_array, column_or_1d
from sklearn.utils.validation import check_is_fitted

from jboost._core import checks
from jboost._core.types import ArrayLike
from jboost._estimators import reports
from jboost._estimators.settings import check_weights
from jboost._estimators.tables import arrays, frames
from jboost._estimators.tables.layout import Layout
from jboost._estimators.tables.values import is_present
from jboost.sklearn import _columns
from jboost.sklearn._parameters import Parameterised


class Estimator(Parameterised):
    """Takes arrays and frames. The name of whatever it learns ends in `_`, even if private."""

    _layout_: Layout
    _target_names_: list[str] | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _afresh(self, learn: Callable[[], Any]) -> Any:
        """Forgets what was learnt, and brings it back if `learn` fails or is interrupted."""
        before, learnt = self.__dict__, self._learnt()
        try:
            self.__dict__ = {name: value for name, value in before.items() if name not in learnt}
            return learn()
        except BaseException:
            self.__dict__ = before
            raise

    def _read_features(self, X: ArrayLike) -> np.ndarray:
        """The float64 features of rows to predict. NaN is missing."""
        check_is_fitted(self)
        return self._encode(X, learning=False)[0]

    def _read_rows(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike, *, allow_empty: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The features, targets and weights of rows to learn. The first call fixes the columns."""
        features, layout = self._encode(X, learning=True)
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        is_classifier = self.__sklearn_tags__().estimator_type == "classifier"
        targets = read_labels("y", y) if is_classifier else read_targets(y)
        names = None if is_classifier else _columns.target_names(y, self._target_names_)
        rows = checks.num_rows(X=features, y=targets)
        weights = read_weights(sample_weight, rows)
        if not (allow_empty or rows):
            raise ValueError("X has 0 rows, and fit needs at least one")
        if not (allow_empty or weights.any()):
            raise ValueError("sample_weight is zero in every row, so there is nothing to fit")
        self._layout_ = layout
        if names:
            self._target_names_ = names
        return features, targets, weights

    def _encode(self, X: ArrayLike, *, learning: bool) -> tuple[np.ndarray, Layout]:
        layout = getattr(self, "_layout_", None)
        table = _columns.as_table(X, self)
        _columns.check_columns(self, table, reset=layout is None)
        return frames.encode(table, layout, learning)

    def _by_column(self, measure: Callable[[], np.ndarray], features: ArrayLike) -> np.ndarray:
        """Each column's importance. `features` says what each of the model's was made from."""
        columns = self._layout_.columns()
        shares = reports.importances(measure, enumerate(columns[index] for index in features))
        return np.array([shares[column] for column in range(len(shares))])

    def _score(self, predictions: np.ndarray, y: ArrayLike, sample_weight: ArrayLike) -> float:
        _columns.target_names(y, self._target_names_)
        return r2_score(arrays.numpy_ready(y), predictions, sample_weight=sample_weight)


def read_targets(y: ArrayLike) -> np.ndarray:
    """Finite float64 targets, of shape (rows,) or (rows, outputs)."""
    y = arrays.numpy_ready(y)
    if not sparse.issparse(y) and (y := checks.unmasked(y)).dtype.kind in "mM":
        y = np.where(np.isnat(y), np.nan, y.astype(np.int64))
    for row, cell in enumerate(y if y.dtype.kind in "OU" and y.ndim == 1 else ()):
        if isinstance(cell, str) and not _is_float(cell):
            raise ValueError(f"y must be finite numbers, and row {row} holds the text {cell!r}")
    targets = check_array(
        y,
        dtype=np.float64,
        ensure_2d=False,
        ensure_all_finite=False,
        ensure_min_samples=0,
        input_name="y",
    )
    finite = np.isfinite(targets).all(axis=tuple(range(1, targets.ndim)))
    checks.refuse_unless(finite, "y", "finite, with no NaN, infinity or missing value")
    return targets


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def read_labels(name: str, y: ArrayLike) -> np.ndarray:
    """Class labels of shape (rows,), none of them missing."""
    y = arrays.numpy_ready(y)
    if nw.dependencies.is_into_series(y):
        y = nw.from_native(y, series_only=True).to_numpy()
    elif isinstance(y, list | tuple) and np.asarray(y).dtype.kind == "U":
        y = y if all(isinstance(label, str) for label in y) else np.array(y, object)
    labels = checks.unmasked(y)
    if labels.ndim != 1:
        labels = column_or_1d(labels, warn=True)
    if labels.dtype == object:
        present = [is_present(label) for label in labels]
        checks.refuse_unless(np.array(present, bool), name, "a label, not NaN or missing")
        strings = sum(isinstance(label, str) for label in labels)
        if strings == len(labels):
            return labels
        if strings:
            raise ValueError(f"{name} must not mix strings with other labels")
        labels = np.array(labels.tolist())
    if labels.dtype.kind not in "biufU":
        raise ValueError(f"Unknown label type: {name} must hold strings or whole numbers")
    if labels.dtype.kind == "f":
        checks.refuse_unless(np.isfinite(labels), name, "a label, not NaN or infinity")
        if np.any(labels != np.round(labels)):
            raise ValueError(f"Unknown label type: {name} is continuous, and must hold classes")
    return labels


def read_weights(sample_weight: ArrayLike, rows: int) -> np.ndarray:
    """One float64 weight a row, finite and at least 0."""
    given = 1.0 if sample_weight is None else arrays.numpy_ready(sample_weight)
    weights = check_weights("sample_weight", given)
    if weights.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight must have shape ({rows},), got {weights.shape}")
    return np.broadcast_to(weights, (rows,)).copy()
