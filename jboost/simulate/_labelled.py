"""An array whose axes have names and labels."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost.simulate import _convert


@stored_as("simulate.Band")
class Band(NamedTuple):
    """A mean, and the quantiles on either side of it."""

    mean: "Labelled"
    lower: "Labelled"
    upper: "Labelled"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Labelled:
    """An array whose leading axes have names and labels. Later axes are an action's own.

    `numpy.asarray` of it gives the values.

    Attributes:
        values: The array.
        axes: Each leading axis's name and labels, in order.

    Example:
        >>> import jboost, numpy as np
        >>> axes = {"seed": np.arange(2), "gamma": np.array([0.1, 0.5])}
        >>> losses = jboost.Labelled(np.array([[4.0, 1.0], [2.0, 3.0]]), axes)
        >>> losses.select(gamma=0.5).values
        array([1., 3.])
        >>> losses.mean("seed").argmin()
        {'gamma': 0.5}
    """

    values: Any
    axes: dict[str, np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def select(self, labels: Mapping[str, Any] | None = None, /, **more: Any) -> "Labelled":
        """Picks one label on each named axis. A dotted name goes in the mapping."""
        chosen, index = {**(labels or {}), **more}, [slice(None)] * len(self.axes)
        for name, label in chosen.items():
            position = self._position(name)
            index[position] = self._find(name, label)  # type: ignore[call-overload]
        return Labelled(
            self.values[(*index, ...) if self.values.dtype == object else tuple(index)],
            self._without(*chosen),
        )

    def mean(self, *names: str) -> "Labelled":
        """The mean over the named axes, or over all of them if none is named."""
        names = names or tuple(self.axes)
        return Labelled(self.values.mean(tuple(map(self._position, names))), self._without(*names))

    def band(self, over: str = "seed", coverage: float = 0.9) -> Band:
        """The mean over one axis, and the range that holds the middle `coverage` of its entries."""
        tail = (1 - checks.fraction("coverage", coverage)) / 2
        ends = np.quantile(self.values, [tail, 1 - tail], axis=self._position(over))
        return Band(self.mean(over), *(Labelled(end, self._without(over)) for end in ends))

    def argmin(self) -> dict[str, Any]:
        """The labels of the least entry, ignoring NaN."""
        index = np.unravel_index(np.nanargmin(self.values), self.shape)
        return {name: self.axes[name].item(i) for name, i in zip(self.axes, index, strict=False)}

    def to_frame(self, name: str = "value") -> Any:
        """A pandas data frame with a column for each axis, and one of this name for the values."""
        return _convert.to_frame({name: self.values}, self.axes)

    def to_xarray(self, name: str = "value") -> Any:
        """An `xarray.DataArray` with the same axes and labels."""
        return _convert.to_data_array(self.values, self.axes, name)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __float__(self) -> float:
        return float(self.values.item())

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(labels)}" for name, labels in self.axes.items())
        return f"Labelled({sizes})\n{self.values}"

    def _position(self, name: str) -> int:
        return list(self.axes).index(checks.one_of("axis", name, self.axes))

    def _without(self, *names: str) -> dict[str, np.ndarray]:
        return {name: labels for name, labels in self.axes.items() if name not in names}

    def _find(self, name: str, label: Any) -> int:
        labels = self.axes[name]
        matches = labels == label
        if not matches.any() and labels.dtype.kind == "f" and not isinstance(label, str):
            matches = np.isclose(labels, label, rtol=1e-6, atol=0)  # 0.1 finds float32's 0.1
        if not matches.any():
            raise KeyError(f"{name} has no label {label!r}; it has {labels}")
        return int(matches.argmax())


def as_labels(names: list[Any]) -> np.ndarray:
    for name in names:
        if not isinstance(name, str | numbers.Real):
            raise TypeError(f"names must be strings or numbers, got {name!r}")
    return np.array(names, None if len(set(map(type, names))) == 1 else object)
