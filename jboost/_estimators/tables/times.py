"""Turns times into features, and keeps each column to one clock."""

import bisect
import datetime
import math
import zoneinfo
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from jboost._core.types import ArrayLike
from jboost._estimators.records import Record

DAY_OF_YEAR = 3  # its place among a time's features

_HOUR, _DAY = 3600.0, 86400.0  # summer time moves a clock by an hour at most
_EPOCH = datetime.datetime(1970, 1, 1)
_MOST_OFFSETS = 512  # one place changes its offset twice a year
_ADVICE = "Give all its times one named zone, or none."
_NO_ZONE = f"has times with a zone and without one, which are taken for local times. {_ADVICE}"
_MANY_ZONES = f"has times from several zones, and each is read by its own clock. {_ADVICE}"
_NEW_OFFSET = f"has a time at a new offset from UTC, so its local hour is a guess. {_ADVICE}"


class Moment(NamedTuple):
    """A time as its own clock shows it."""

    local: float  # seconds since 1970
    offset: float | None = None  # seconds ahead of UTC
    zone: str | None = None  # a name such as "Europe/Oslo"

    @classmethod
    def of(cls, value: Any) -> "Moment":
        value = getattr(value, "start_time", value)  # of a period
        if not isinstance(value, datetime.datetime):
            return cls(float(seconds(np.datetime64(value))))
        local = (value.replace(tzinfo=None) - _EPOCH).total_seconds()
        if (offset := value.utcoffset()) is None:
            return cls(local)
        return cls(local, offset.total_seconds(), _name(value.tzinfo))

    @property
    def instant(self) -> float:
        return self.local - (self.offset or 0)


class Clock(Record):
    """The clock by which a column's hours and days are told: that of the first times learnt.

    Text seldom names its zone, so the offsets that a column has had stand in for one.
    """

    has_zone: bool | None = None  # `None` before any time is learnt
    zone: str | None = None
    offsets: tuple[tuple[float, float], ...] = ()  # the instants at which each began and ended
    visited: float | None = None  # the offset of another place whose times were learnt last
    is_mixed: bool = False  # its rows come from many places, and keep their own hours

    def read(self, moment: Moment) -> tuple[float, float]:
        """The seconds since 1970 in UTC, and by this clock."""
        if self.is_mixed or not self.has_zone:
            return moment.instant, moment.local
        if moment.offset is None:
            return moment.local - self._offset(moment)[0], moment.local
        return moment.instant, moment.instant + self._offset(moment)[0]

    def doubt(self, moment: Moment) -> str | None:
        """What to tell the user if this time could be read in two ways."""
        if self.has_zone is None or self.is_mixed:
            return None
        if self.has_zone == (moment.offset is None):
            return _NO_ZONE
        return _NEW_OFFSET if self.offsets and not self._offset(moment)[1] else None

    def after(self, moments: Collection[Moment]) -> tuple["Clock", str | None]:
        """The clock once these times are learnt, and what to tell the user of them."""
        if all(map(self._is_usual, moments)):
            return self, None
        zoned = sorted((m for m in moments if m.offset is not None), key=lambda m: m.instant)
        clock = self
        if self.has_zone is None and moments:
            zone = zoned[0].zone if zoned else None
            offsets = ((zoned[0].instant, zoned[0].offset or 0),) if zoned and not zone else ()
            clock = Clock(bool(zoned), zone, offsets)
        if clock.has_zone and not clock.is_mixed and zoned:
            clock = clock._with(zoned)
            if clock.is_mixed:
                return clock, _MANY_ZONES
        judge = clock if self.has_zone is None else self
        return clock, next(filter(None, map(judge.doubt, moments)), None)

    def _is_usual(self, moment: Moment) -> bool:
        if moment.offset is None:
            return self.has_zone is False
        return self.is_mixed or bool(self.zone and moment.zone == self.zone and not self.visited)

    def _with(self, moments: list[Moment]) -> "Clock":
        """One change of zone between calls is a new feed of the same place, and so is UTC."""
        own = [(moment.instant, moment.offset or 0) for moment in moments]
        if self.zone:
            is_home = [moment.offset == self._offset(moment)[0] for moment in moments]
        else:
            is_home = [abs(offset - self.offsets[0][1]) <= _HOUR for _, offset in own]
        home = [pair for pair, at_home in zip(own, is_home, strict=True) if at_home]
        away = [pair[1] for pair, at_home in zip(own, is_home, strict=True) if not at_home]
        away = [offset for offset in away if offset] + ([self.visited] if self.visited else [])
        offsets = () if self.zone else _changes(sorted({*self.offsets, *home}))
        is_mixed = bool(away) and (any(offset for _, offset in home) or np.ptp(away) > _HOUR)
        if is_mixed or len(offsets) > _MOST_OFFSETS:
            return Clock(has_zone=True, is_mixed=True)
        return Clock(True, self.zone, offsets, away[0] if away else None)

    def _offset(self, moment: Moment) -> tuple[float, bool]:
        """This clock's offset at that time, and whether it is known for sure."""
        instant, own = moment.instant, moment.offset
        if self.zone:
            if own is not None and moment.zone == self.zone:
                return own, True
            zone = datetime.UTC if self.zone == "UTC" else zoneinfo.ZoneInfo(self.zone)
            return offset_at(instant, zone), True
        before = bisect.bisect(self.offsets, (instant, math.inf)) - 1
        after = bisect.bisect(self.offsets, (instant, -math.inf))
        neighbours = [self.offsets[i][1] for i in (before, after) if 0 <= i < len(self.offsets)]
        usual = neighbours[0]
        if own is not None and own in neighbours:
            return own, True
        if len(neighbours) == 2:
            return usual, usual == neighbours[1]
        if own is not None and abs(own - usual) <= _HOUR:  # summer time has begun or ended
            return own, bool(own and usual)
        return usual, not any(offset for _, offset in self.offsets)


def calendar(seconds: ArrayLike, local_seconds: ArrayLike) -> tuple[ArrayLike, ...]:
    """Seconds since 1970, and by the local clock the hour, the weekday and the day of the year."""
    days = local_seconds // _DAY
    return seconds, local_seconds % _DAY / _HOUR, (days + 3) % 7, days % 365.2425


def seconds(times: ArrayLike) -> ArrayLike:
    """Since 1970, of NumPy's times."""
    return (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def offset_at(instant: float, zone: datetime.tzinfo) -> float:
    """A zone's offset from UTC, in seconds. Python's years run only from 1 to 9999."""
    utc = _EPOCH + datetime.timedelta(seconds=min(max(instant, -6e10), 2.5e11))
    offset = utc.replace(tzinfo=datetime.UTC).astimezone(zone).utcoffset()
    return offset.total_seconds() if offset else 0.0


def in_zone(instant: float, zone: datetime.tzinfo) -> Moment:
    offset = offset_at(instant, zone)
    return Moment(instant + offset, offset, _name(zone))


def _name(zone: Any) -> str | None:
    """As `zoneinfo` and `pytz` give it."""
    if zone is datetime.UTC:
        return "UTC"
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _changes(offsets: list[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    """The first and the last of each run of equal offsets."""
    padded = [None, *(offset for _, offset in offsets), None]
    return tuple(
        pair for i, pair in enumerate(offsets) if not padded[i] == pair[1] == padded[i + 2]
    )
