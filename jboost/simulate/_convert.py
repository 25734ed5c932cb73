"""Hands labelled arrays to pandas and xarray, which are imported only when asked for."""

import importlib
import itertools
from types import ModuleType
from typing import Any

import numpy as np

from jboost._core.types import ArrayLike


def to_frame(columns: dict[str, ArrayLike], axes: dict[str, np.ndarray]) -> Any:
    """One row for each combination of labels. An array in each cell is spread over columns."""
    pandas = _library("pandas")
    places = np.indices(list(map(len, axes.values())))
    table = {name: axes[name][place.ravel()] for name, place in zip(axes, places, strict=True)}
    for name, values in columns.items():
        for index in itertools.product(*map(range, values.shape[len(axes) :])):
            column = "_".join([name, *map(str, index)])
            if column in table:
                raise ValueError(f"two columns would be named {column!r}")
            table[column] = np.ravel(values[..., *index])
    return pandas.DataFrame(table)


def to_data_array(values: ArrayLike, axes: dict[str, np.ndarray], name: str) -> Any:
    own = [f"{name}_axis_{axis}" for axis in range(values.ndim - len(axes))]
    return _library("xarray").DataArray(np.asarray(values), axes, [*axes, *own], name)


def to_dataset(arrays: dict[str, Any]) -> Any:
    return _library("xarray").Dataset(arrays)


def _library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this needs {name}: pip install 'jboost[tables]'") from error
