"""This parses a date such as `2024-01-31`, `31/01/2024`, `1/31/24`, `31.01.2024`, `31 Jan 2024`. It may have a time."""

import datetime
import math
import re

from sgc.data.cells.numbers import Reading, read_clock

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:end]: number for number, name in enumerate(_MONTHS.split(), 1) for end in (3, 4, None)}
_YEAR = r"(?P<year>[0-9]{4}|[0-9]{2})"
_DAY = r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_ZONE = r"(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hours>[0-9]{2})(?::?(?P<zone_minutes>[0-9]{2}))?)?"
_TIME = rf"(?:(?:t|,? +)(?P<time>[0-9:.]+(?: ?[ap]m)?) ?{_ZONE})?"
_FORMS = [
    re.compile(form + _TIME)
    for form in (
        r"(?P<year>[12][0-9]{3})([-/.])(?P<month>[0-9]{1,2})\2(?P<day>[0-9]{1,2})",
        rf"(?P<day>[0-9]{{1,2}})(?P<either>[-/])(?P<month>[0-9]{{1,2}})\2{_YEAR}",
        r"(?P<day>[0-9]{1,2})\.(?P<month>[0-9]{1,2})\.(?P<year>[0-9]{4}|(?<=[0-9]{2}\.[0-9]{2}\.)[0-9]{2})",
        rf"{_WEEKDAY}{_DAY}[ -]{_NAME},?[ -]{_YEAR}",
        rf"{_WEEKDAY}{_NAME} {_DAY},? {_YEAR}",
        r"(?P<year>(?:19|20)[0-9]{2})[-/](?P<month>[0-9]{2})",
        rf"{_NAME}[ -](?P<year>[0-9]{{4}})",
    )
]
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_LONGEST = 60

UTC = "UTC"
"""This is the unit of a time that had a zone."""


def read_date(cell: str) -> Reading | None:
    """Return the days since 1970, with the day first and with the month first. A time with a zone becomes UTC."""
    found = split_date(cell)
    if found is None:
        return None
    reading, zone_hours = found
    if zone_hours is None:
        return reading
    return Reading(reading.first - zone_hours / 24, reading.second - zone_hours / 24, UTC)


def split_date(cell: str) -> tuple[Reading, float | None] | None:
    """Return the time as written, and its zone's hours east of UTC. Stored runs depend on the result."""
    found = _match(cell)
    if not found:
        return None
    hours = read_clock(found["time"] or "0:00")
    if hours is None:
        return None
    parts = found.groupdict()
    year = int(parts["year"])
    day = int(parts.get("day", 1))
    if parts["month"].isdigit():
        month = int(parts["month"])
    else:
        month = _MONTH_NUMBERS.get(parts["month"], 0)
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900  # This is the POSIX rule.
    first = _days(year, month, day)
    second = _days(year, day, month) if "either" in parts else first
    if math.isnan(first) and math.isnan(second):
        return None
    return Reading(first + hours / 24, second + hours / 24), _zone_hours(found)


def has_short_year(cell: str) -> bool:
    found = _match(cell)
    return bool(found and len(found["year"]) == 2)


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > _LONGEST:
        return None
    cell = cell.lower()
    return next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)


def _zone_hours(found: re.Match[str]) -> float | None:
    if not found["sign"]:
        return 0.0 if found["utc"] else None
    hours = int(found["zone_hours"]) + int(found["zone_minutes"] or 0) / 60
    return -hours if found["sign"] == "-" else hours


def _days(year: int, month: int, day: int) -> float:
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH
    except ValueError:
        return math.nan
