"""This parses a period, such as `2024Q1`, `H2 2024`, `2024-W05`, `01/2024` or `2024M01`, in order to sort by it."""

import re

_YEAR = r"(?:fy ?)?(?P<year>[12][0-9]{3})"
_PART = r"(?P<kind>[qhsmw]|wk|week|quarter) ?(?P<number>[0-9]{1,2})"
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}[-/:. _]?{_PART}(?:-(?P<weekday>[1-7]))?",
        rf"{_PART}[-/,. _]{{0,2}}{_YEAR}",
        rf"(?P<number>[1-4])(?P<kind>[qh])[-/ ]?{_YEAR}",
        rf"(?P<number>[0-9]{{1,2}})[-/]{_YEAR}",
        rf"{_YEAR}[-/](?P<number>[0-9]{{1,2}})",
        r"fy ?(?P<year>[12][0-9]{3})",
    )
]
_SPAN = re.compile(r"([0-9]{4})-([0-9]{2})-([0-9]{2})/[0-9]{4}-[0-9]{2}-[0-9]{2}")
"""pandas writes a week as its first and its last day."""
_IN_A_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 54}


def read_period(cell: str) -> float | None:
    """Return about the year in which the period starts, with a fraction. A later period gets a larger number."""
    cell = cell.lower()
    span = _SPAN.fullmatch(cell)
    if span:
        year, month, day = map(int, span.groups())
        return year + (month - 1 + (day - 1) / 31) / 12
    found = next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)
    if found is None:
        return None

    parts = found.groupdict()
    kind = parts.get("kind", "m")[0]
    passed: float = int(parts.get("number", 1)) - 1
    if kind == "w":  # Some calendars have a week 0.
        passed += 1 + (int(parts.get("weekday") or 1) - 1) / 7
    if not 0 <= passed < _IN_A_YEAR[kind]:
        return None
    return int(parts["year"]) + passed / _IN_A_YEAR[kind]
