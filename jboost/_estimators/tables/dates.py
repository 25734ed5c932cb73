"""Reads dates and clock times as people write them."""

import datetime
import re
import zoneinfo

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r" ?(?P<zone>z|utc|gmt|[+-](?:[01]\d|2[0-3])(?::?[0-5]\d)?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY, _NAME, _YEAR = (
    r"(?P<day>\d{1,2})(?:st|nd|rd|th)?",
    r"(?P<name>[^\W\d]{3,})\.?",
    r"(?P<year>\d{4}|\d\d)",
)
_DATES = [
    re.compile(f"{_WEEKDAY}{date}(?:(?:t|,? | at ){_CLOCK}{_ZONE})?", re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/.年] ?(?P<month>\d{1,2})[-/.月] ?(?P<day>\d{1,2})[.日]?",
        r"(?P<year>(?:19|20)\d\d)[-/](?P<month>\d\d)",
        r"(?P<day>\d{1,2})\. ?(?P<month>\d{1,2})\. ?(?P<year>\d{4})",
        r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>\d\d)",
        rf"(?P<one>\d{{1,2}})[-/](?P<other>\d{{1,2}})[-/]{_YEAR}",
        rf"{_DAY}[-./ ]* ?{_NAME}[-,/ ]*{_YEAR}",
        rf"{_NAME}[- ]{_DAY}[-, ]+{_YEAR}",
    )
]
_TIME_OF_DAY = re.compile(_CLOCK, re.IGNORECASE)
_ZONE_LAST = re.compile(
    r"(?P<time>.*:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?) ?"
    r"(?:(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?)? ?"
    r"[\[(]?(?P<name>[A-Z]{2,5}|[A-Z]\w+(?:/[\w-]+)+)?[\])]?"
)
# Hours ahead of UTC. A time with any other abbreviation is taken for a local time with no zone.
_ABBREVIATIONS = {
    **{"HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6},
    **{"CST": -6, "CDT": -5, "EST": -5, "EDT": -4, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1},
    **{"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3, "HKT": 8, "SGT": 8, "JST": 9},
    **{"KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_HOUR = datetime.timedelta(hours=1)
_LAST_SHORT_YEAR = 68  # as in POSIX, 68 is 2068 and 69 is 1969


Dates = tuple[datetime.datetime | None, datetime.datetime | None]


def read_date(text: str) -> Dates | None:
    """The date if the month comes first, and if the day does. `None` if it looks like no date."""
    for pattern in _DATES:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            if "one" in parts:
                one, other = int(parts["one"]), int(parts["other"])
                return _moment(parts, one, other), _moment(parts, other, one)
            month = _month(parts["name"]) if "name" in parts else int(parts["month"])
            moment = _moment(parts, month, int(parts.get("day", 1)))
            return moment, moment
    return None


def read_zoned_date(text: str) -> Dates | None:
    """As `read_date`, for a time that ends in `EST`, `Europe/Oslo`, `GMT+1` or the like."""
    match = _ZONE_LAST.fullmatch(text)
    if not match or not (pair := read_date(match["time"])):
        return None
    zone = _named_zone(match["name"] or "")
    if match["sign"]:
        hours = int(match["hours"]) + int(match["minutes"] or 0) / 60
        zone = _fixed_zone(-hours if match["sign"] == "-" else hours)
    first, second = (date and date.replace(tzinfo=zone) for date in pair)
    return first, second


def read_clock(text: str) -> float | None:
    """The seconds since midnight."""
    match = _TIME_OF_DAY.fullmatch(text)
    return _seconds(match.groupdict()) if match else None


def _month(name: str) -> int:
    """0 for a name that is not English."""
    return next((i + 1 for i, month in enumerate(_MONTHS) if month.startswith(name.lower())), 0)


def _moment(parts: dict[str, str], month: int, day: int) -> datetime.datetime | None:
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year <= _LAST_SHORT_YEAR else 1900
    try:
        midnight = datetime.datetime(year, month, day, tzinfo=_zone(parts["zone"]))
        return midnight + datetime.timedelta(seconds=_seconds(parts) if parts["hour"] else 0)
    except (ValueError, OverflowError):
        return None


def _seconds(parts: dict[str, str]) -> float:
    hour = int(parts["hour"])
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "p")
    return (
        3600 * hour + 60 * int(parts["minute"]) + float((parts["second"] or "0").replace(",", "."))
    )


def _zone(text: str | None) -> datetime.tzinfo | None:
    if not text or text[0] not in "+-":
        return _named_zone((text or "").upper())
    return _fixed_zone(datetime.time.fromisoformat(f"00:00{text}").utcoffset() / _HOUR)  # type: ignore[operator]


def _named_zone(name: str) -> datetime.tzinfo | None:
    if name in ("Z", "UTC"):
        return datetime.UTC
    if name in _ABBREVIATIONS:
        return _fixed_zone(_ABBREVIATIONS[name])
    try:
        return zoneinfo.ZoneInfo(name) if "/" in name else None
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return None


def _fixed_zone(hours: float) -> datetime.tzinfo:
    """With a name, or an offset of 0 would be UTC itself, though it may be London in winter."""
    return datetime.timezone(hours * _HOUR, "offset")
