"""An array whose axes have names and labels."""

import contextlib
import dataclasses
import functools
import numbers
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost.simulate import _convert


@stored_as("simulate.Band")
class Band(NamedTuple):
    """A mean, and the ends of a range around it."""

    mean: "Labelled"
    lower: "Labelled"
    upper: "Labelled"


def _both_ways(operation: Callable[[Any, Any], Any]) -> tuple[Callable[..., Any], ...]:
    """The method of an operator, and that of its reflection."""
    return (
        lambda self, other: _combine(operation, self, other),
        lambda self, other: _combine(lambda left, right: operation(right, left), self, other),
    )


@stored_as("simulate.Labelled")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Labelled:
    """An array whose leading axes have names and labels. Later axes are an action's own.

    Arithmetic and `<`, `<=`, `>`, `>=` work with a number or with another `Labelled`. Axes are
    matched by name and entries by label, and an axis that only one side has is broadcast. With a
    plain array, and in NumPy's functions, it stands for its values.

    Attributes:
        values: The array.
        axes: Each leading axis's name and labels, in order.
        unfinished: `None`, or for each combination of labels whether it depends on a run that did
            not finish. A statistic of such entries comes with a warning.

    Example:
        >>> import jboost, numpy as np
        >>> axes = {"seed": np.arange(2), "gamma": np.array([0.1, 0.5])}
        >>> losses = jboost.Labelled(np.array([[4.0, 1.0], [2.0, 3.0]]), axes)
        >>> losses.select(gamma=0.5).values
        array([1., 3.])
        >>> losses.mean("seed").argmin()
        {'gamma': 0.5}
        >>> (losses - losses.select(gamma=0.5)).mean("seed").values
        array([1., 0.])
    """

    values: Any
    axes: dict[str, np.ndarray]
    unfinished: np.ndarray | None = None

    @classmethod
    def restore(cls, values: Any, axes: dict[str, np.ndarray], **more: Any) -> "Labelled":
        """Builds one from a checkpoint, which may have been edited."""
        if values.shape[: len(axes)] != tuple(map(len, axes.values())):
            raise ValueError("an array does not have the shape of its labels")
        return cls(values, axes, **more)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def select(self, labels: Mapping[str, Any] | None = None, /, **more: Any) -> "Labelled":
        """Picks by label on each named axis. A dotted name goes in the mapping.

        One label removes the axis. A list keeps it, with those entries in that order.
        """
        result = self
        for name, label in {**(labels or {}), **more}.items():
            index: Any
            before = (slice(None),) * result._position(name)
            if isinstance(label, str) or not np.iterable(label):
                index, axes = result._find(name, label), result._without(name)
            else:
                index = np.array([result._find(name, one) for one in label], int)
                axes = result.axes | {name: result.axes[name][index]}
            # The ellipsis keeps one object in its array.
            where: Any = (
                (*before, index, ...) if result.values.dtype == object else (*before, index)
            )
            flags = None if result.unfinished is None else result.unfinished[where]
            result = Labelled(result.values[where], axes, flags)
        return result

    def mean(self, *names: str) -> "Labelled":
        """The mean over the named axes, or over all of them if none is named."""
        self._warn_if_unfinished("a mean over them is NaN")
        return self._reduce(self.values.mean, names)

    def std(self, *names: str, ddof: int = 1) -> "Labelled":
        """The sample standard deviation over the named axes, or over all of them.

        The sum of squares is divided by the count less `ddof`.
        """
        self._warn_if_unfinished("a standard deviation over them is NaN")
        return self._reduce(functools.partial(self.values.std, ddof=ddof), names)

    def interval(self, over: str = "seed", coverage: float = 0.95) -> Band:
        """The mean over one axis, and Student's t confidence interval for it.

        For a paired comparison, take the interval of a difference.
        """
        from scipy.special import stdtrit  # JAX brings SciPy, which is slow to import

        coverage = checks.real("coverage", coverage, "in (0, 1)", lambda v: (v > 0) & (v < 1))
        if (count := self.shape[self._position(over)]) < 2:
            raise ValueError(f"an interval needs two or more entries, and {over} has {count}")
        self._warn_if_unfinished("an interval over them is NaN")
        mean = self._reduce(self.values.mean, (over,))
        spread = self._reduce(functools.partial(self.values.std, ddof=1), (over,))
        half = spread * float(stdtrit(count - 1, (1 + coverage) / 2) / count**0.5)
        return Band(mean, mean - half, mean + half)

    def band(self, over: str = "seed", coverage: float = 0.9) -> Band:
        """The mean over one axis, and the range that holds the middle `coverage` of its entries."""
        tail = (1 - checks.fraction("coverage", coverage)) / 2
        self._warn_if_unfinished("a band over them is NaN")
        ends = (functools.partial(np.quantile, self.values, q) for q in (tail, 1 - tail))
        return Band(*(self._reduce(one, (over,)) for one in (self.values.mean, *ends)))

    def argmin(self) -> dict[str, Any]:
        """The labels of the least entry, ignoring NaN."""
        if self.unfinished is not None and self.unfinished.all():
            raise ValueError("the grid is unfinished, and every entry depends on a missing run")
        self._warn_if_unfinished("argmin leaves them out")
        values = self.values
        if self.unfinished is not None:
            values = np.where(_spread(self.unfinished, values.ndim), np.nan, values)
        index = np.unravel_index(np.nanargmin(values), self.shape)
        return {name: self.axes[name].item(i) for name, i in zip(self.axes, index, strict=False)}

    def to_frame(self, name: str = "value") -> Any:
        """A pandas data frame with a column for each axis, and one of this name for the values."""
        return _convert.to_frame({name: self.values}, self.axes)

    def to_xarray(self, name: str = "value") -> Any:
        """An `xarray.DataArray` with the same axes and labels."""
        return _convert.to_data_array(self.values, self.axes, name)

    __add__, __radd__ = _both_ways(operator.add)
    __sub__, __rsub__ = _both_ways(operator.sub)
    __mul__, __rmul__ = _both_ways(operator.mul)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv)
    __pow__, __rpow__ = _both_ways(operator.pow)
    __lt__, __gt__ = _both_ways(operator.lt)
    __le__, __ge__ = _both_ways(operator.le)
    __array_priority__ = 1.0  # so that a NumPy number on the left leaves the labels on

    def __neg__(self) -> "Labelled":
        return dataclasses.replace(self, values=-self.values)

    def __abs__(self) -> "Labelled":
        return dataclasses.replace(self, values=abs(self.values))

    def __bool__(self) -> bool:
        """A comparison's answer, if there is only one. Any other array is true, as objects are."""
        return bool(self.values) if self.values.dtype == bool else True

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Without this, `numpy.std` would call the method, whose arguments are other ones."""
        args, kwargs = jax.tree.map(
            lambda one: np.asarray(one) if isinstance(one, Labelled) else one, (args, kwargs)
        )
        return function(*args, **kwargs)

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

    def _reduce(self, statistic: Callable[..., Any], names: tuple[str, ...]) -> "Labelled":
        names = names or tuple(self.axes)
        positions = tuple(map(self._position, names))
        flags = None if self.unfinished is None else np.asarray(self.unfinished.any(positions))
        return Labelled(statistic(axis=positions), self._without(*names), flags)

    def _warn_if_unfinished(self, consequence: str) -> None:
        if self.unfinished is not None and (count := self.unfinished.sum()):
            warnings.warn(
                f"the grid is unfinished: {count:,} of these {self.unfinished.size:,} entries "
                f"depend on runs that are missing, and {consequence}",
                RuntimeWarning,
                stacklevel=3,
            )

    def _find(self, name: str, label: Any) -> int:
        labels = self.axes[name]
        if np.ndim(label):
            raise TypeError(f"{name} takes a label or a flat list of labels, got {label!r}")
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


def _combine(operation: Callable[[Any, Any], Any], left: Labelled, right: Any) -> Any:
    if not isinstance(right, Labelled):
        if np.ndim(right):
            return operation(left.values, right)
        return dataclasses.replace(left, values=operation(left.values, right))

    # The side with more axes sets their order.
    first, second = sorted((left, right), key=lambda one: -len(one.axes))
    axes = first.axes | {name: row for name, row in second.axes.items() if name not in first.axes}
    own = max(len(one.shape) - len(one.axes) for one in (left, right))
    sides = [_with_labels(one, axes) for one in (left, right)]
    values = operation(*(_lay_out(one.values, list(one.axes), axes, own) for one in sides))
    flags = [
        _lay_out(one.unfinished, list(one.axes), axes, 0)
        for one in sides
        if one.unfinished is not None
    ]
    shape = values.shape[: len(axes)]
    return Labelled(values, axes, np.broadcast_to(flags[0] | flags[-1], shape) if flags else None)


def _with_labels(array: Labelled, axes: dict[str, np.ndarray]) -> Labelled:
    """Puts each axis's entries in the order of `axes`, which must hold the same labels."""
    for name, labels in array.axes.items():
        if not np.array_equal(labels, axes[name]):
            with contextlib.suppress(KeyError):
                if len(labels) == len(axes[name]):
                    array = array.select({name: axes[name]})
                    continue
            raise ValueError(
                f"both sides must have the same labels, but the {name} axis differs: {axes[name]} "
                f"and {labels}. Select the ones that they share"
            )
    return array


def _lay_out(values: Any, names: list[str], axes: dict[str, np.ndarray], num_own: int) -> Any:
    """Orders the named axes as `axes` does, and gives length 1 to those that are missing."""
    order = [names.index(name) for name in axes if name in names]
    own = values.shape[len(names) :]
    shape = [len(labels) if name in names else 1 for name, labels in axes.items()]
    values = values.transpose([*order, *range(len(names), values.ndim)])
    return values.reshape((*shape, *[1] * (num_own - len(own)), *own))


def _spread(flags: np.ndarray, ndim: int) -> np.ndarray:
    return flags.reshape(flags.shape + (1,) * (ndim - flags.ndim))
