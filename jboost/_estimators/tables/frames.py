"""Turns arrays and data frames into float64 features."""

import copy
import datetime
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jboost._core.types import ArrayLike
from jboost._estimators.tables import text, text_columns, times, values
from jboost._estimators.tables.layout import Layout
from jboost._estimators.tables.notation import Notation
from jboost._estimators.tables.text_columns import ADVICE, warn
from jboost._estimators.tables.times import Clock, Moment
from jboost._estimators.tables.values import CATEGORY, CODE, NUMBER, TIME, VECTOR, WIDTHS

_QUARTER = 900  # seconds: zones change their offsets on a quarter of an hour


def encode(
    table: ArrayLike, layout: Layout | None, learning: bool = True
) -> tuple[np.ndarray, Layout]:
    """The features of a frame or an array, and the layout with what this table adds to it."""
    count = table.shape[1]
    if isinstance(table, np.ndarray):
        if table.dtype.kind in "biuf" and (layout is None or layout.is_plain):
            return np.asarray(table, np.float64), layout or Layout([NUMBER] * count, [1] * count)
        columns: Any = enumerate(table.T)
    else:
        frame = nw.from_native(table, eager_only=True)
        columns = ((series.name, series) for series in frame.iter_columns())

    new = Layout([None] * count, [0] * count)
    if layout:
        new = Layout(**{name: copy.copy(field) for name, field in vars(layout).items()})
    blocks = [
        _Column(new, index, name, learning).encode(column)
        for index, (name, column) in enumerate(columns)
    ]
    return np.hstack(blocks), new


class _Column:
    """Reads one column, and notes in the layout what it shows."""

    def __init__(self, layout: Layout, index: int, name: object, learning: bool) -> None:
        self.layout, self.index, self.name, self.learning = layout, index, name, learning
        self.kind, self.width = layout.kinds[index], layout.widths[index]

    def encode(self, column: ArrayLike) -> np.ndarray:
        kind, block = self._typed(column) or self._by_cell(column)
        width = self.width or block.shape[1]
        if not np.isnan(block).all():  # readers give an empty column whatever type they like
            if self.kind not in (None, kind):
                raise self._error(f"held {self.kind} before, and now holds {kind}")
            if kind == VECTOR and block.shape[1] != width:
                raise self._error(f"has room for {width} features, and lists of {block.shape[1]}")
            if kind == TIME and self.kind is None and width < WIDTHS[TIME]:
                warn(self.name, "was empty at first, so it has no room for its hours and weekdays.")
            if kind == CODE and width < WIDTHS[CODE]:
                kind, block = (
                    NUMBER,
                    block[:, :1],
                )  # it was empty at first, and has no room for both
            self.layout.kinds[self.index] = kind
        self.layout.widths[self.index] = width
        if block.shape[1] >= width:
            return block[:, :width]
        return np.pad(block, ((0, 0), (0, width - block.shape[1])), constant_values=np.nan)

    def _typed(self, column: ArrayLike) -> tuple[str, np.ndarray] | None:
        """The quick way, for a column whose type is numbers or times."""
        dtype, notation = column.dtype, self.layout.notations.get(self.index)
        if self.kind in (CATEGORY, CODE) or (notation and "unit" in notation.forms):
            return None
        if isinstance(column, np.ndarray):
            return (NUMBER, column.astype(np.float64)[:, None]) if dtype.kind in "biuf" else None
        if dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128):
            # Arrow refuses to round a large integer, and NumPy does not.
            numbers = np.where(column.is_null().to_numpy(), np.nan, column.fill_null(0).to_numpy())
            return NUMBER, numbers.astype(np.float64)[:, None]
        if dtype.is_numeric() or dtype == nw.Boolean:
            return NUMBER, np.asarray(column.cast(nw.Float64).to_numpy(), np.float64)[:, None]
        return (TIME, self._typed_times(column)) if dtype == nw.Datetime else None

    def _typed_times(self, column: ArrayLike) -> np.ndarray:
        """Libraries differ in the local time that they give, so only the instants are theirs."""
        zone: datetime.tzinfo | None = None
        if column.dtype.time_zone:
            zone = next((time.tzinfo for time in column.drop_nulls().head(1).to_list()), None)
            column = column.dt.convert_time_zone("UTC")
        seconds = times.seconds(column.dt.replace_time_zone(None).to_numpy())
        known = ~np.isnan(seconds)
        has_zone = zone or self.layout.clocks.get(self.index, Clock()).has_zone
        rounded = seconds[known] // _QUARTER * _QUARTER * bool(has_zone)
        quarters, places = np.unique(rounded, return_inverse=True)
        moments = [times.in_zone(q, zone) if zone else Moment(q) for q in quarters.tolist()]
        shifts = np.full((len(seconds), 2), np.nan)
        shifts[known] = (self._on_clock(moments) - quarters[:, None])[places]
        with np.errstate(invalid="ignore"):
            return np.column_stack(times.calendar(*(seconds + shifts.T)))

    def _on_clock(self, moments: list[Moment]) -> np.ndarray:
        """Each time's seconds since 1970, in UTC and by the column's clock."""
        clock = self.layout.clocks.get(self.index, Clock())
        if self.learning:
            clock, doubt = clock.after(moments)
            self.layout.clocks[self.index] = clock
        else:
            doubt = next(filter(None, map(clock.doubt, moments)), None)
        warn(self.name, doubt)
        return np.array([clock.read(moment) for moment in moments]).reshape(-1, 2)

    def _by_cell(self, column: ArrayLike) -> tuple[str, np.ndarray]:
        is_array, layout = isinstance(column, np.ndarray), self.layout
        cells, kind = list(column) if is_array else column.to_list(), self.kind
        if kind is None and not is_array and column.dtype in (nw.Categorical, nw.Enum):
            kind = CATEGORY
        elif kind is None:
            kind = text_columns.first_kind(cells, self.name, layout.literal)
            if kind is None:
                return CATEGORY, np.full((len(cells), WIDTHS[CATEGORY]), np.nan)
            if kind == CATEGORY:
                layout.censuses[self.index] = {}
        if kind == CATEGORY:
            self._count(cells)
            return kind, self._categories(cells)
        if kind == VECTOR:
            return kind, self._vectors(cells)
        block = self._numbers_or_times(cells, kind)
        return kind, np.hstack([block, self._categories(cells)]) if kind == CODE else block

    def _numbers_or_times(self, cells: list[Any], kind: str) -> np.ndarray:
        layout, plain = self.layout, NUMBER if kind == CODE else kind
        readings = [text.read(cell, layout.literal, self.name) for cell in cells]
        notation = self._notation(cells, readings, plain)
        converted = [notation.value(reading) for reading in readings]
        found = np.array([value is not None for value in converted], bool)
        self._report(cells, np.flatnonzero(~found).tolist(), kind)
        if any(isinstance(cell, str) for cell in cells) or self.index in layout.notations:
            layout.notations[self.index] = notation

        block = np.full((len(cells), WIDTHS[plain]), np.nan)
        present = [value for value in converted if value is not None]
        if plain == TIME:
            seconds = self._on_clock([Moment.of(value) for value in present])
            block[found] = np.column_stack(times.calendar(*seconds.T))
        else:
            block[found, 0] = present
        return block

    def _report(self, cells: list[Any], unread: list[int], kind: str) -> None:
        """Names the first cell that is neither read nor missing."""
        for row in unread:
            cell = cells[row]
            if text_columns.is_gap(cell, self.name, self.layout.literal):
                continue
            complaint = f"row {row} holds {cell!r}"
            if kind != CODE and self.kind and self.index not in self.layout.notations:
                raise self._error(f"held {kind} before, and now {complaint}")
            if kind != CODE or (self.kind and text.looks_measured(str(cell))):
                fate = "a category" if kind == CODE else "missing"
                return warn(
                    self.name, f"holds {kind}, but {complaint}, which is read as {fate}. {ADVICE}"
                )

    def _notation(self, cells: list[Any], readings: list[Any], kind: str) -> Notation:
        """The column's notation with these cells. It warns if they leave it in doubt."""
        blank = Notation.of_plain_numbers() if self.kind == NUMBER else Notation(kind)
        before = self.layout.notations.get(self.index, blank)
        distinct = {reading: cell for cell, reading in zip(cells, readings, strict=True) if reading}
        notation = before.refined(distinct)
        if not self.learning:  # a unit that was never learnt has no known size
            is_second = before.is_second if self.layout.literal else notation.is_second
            notation = Notation(kind, before.unit, is_second, notation.forms)
        warn(self.name, notation.doubt(before, ((c, reading) for reading, c in distinct.items())))
        return notation

    def _count(self, cells: list[Any]) -> None:
        censuses = self.layout.censuses
        if self.index in censuses:
            census, doubt = text_columns.counted(censuses.pop(self.index), cells)
            warn(self.name, doubt)
            if census is not None:
                censuses[self.index] = census

    def _categories(self, cells: list[Any]) -> np.ndarray:
        verbatim, missing = self.layout.verbatim, (np.nan,) * WIDTHS[CATEGORY]

        def features(cell: Any) -> tuple[float, ...]:
            is_text = isinstance(cell, str)
            is_present = (verbatim or cell.strip()) if is_text else values.is_present(cell)
            return values.encode(cell, CATEGORY, verbatim) if is_present else missing

        return np.array(list(map(features, cells)), np.float64).reshape(-1, len(missing))

    def _vectors(self, cells: list[Any]) -> np.ndarray:
        rows = {
            row: entries
            for row, cell in enumerate(cells)
            if not text_columns.is_gap(cell, self.name, self.layout.literal)
            and len(entries := values.entries(cell, self.name))
        }
        width = next(map(len, rows.values()), 1)
        block = np.full((len(cells), width), np.nan)
        for row, entries in rows.items():
            if len(entries) != width:
                raise self._error(
                    f"holds lists of {width}, but row {row} has {len(entries)} entries"
                )
            block[row] = entries
        return block

    def _error(self, message: str) -> ValueError:
        return ValueError(f"column {self.name!r} of X {message}")
