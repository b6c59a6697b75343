"""This module reads the column of `--time`. If its cells could mean another order, it asks for clearer ones."""

import re

import numpy as np

from sgc.data.cells.column_parser import DATES, Cells
from sgc.data.cells.dates import has_short_year
from sgc.data.dataset import Array
from sgc.data.preprocessing.columns.encoders import DAYS_PER_YEAR, Date
from sgc.data.preprocessing.columns.type_inference import as_date, as_number
from sgc.errors import InputError
from sgc.messages import Setting

_PERIOD_YEAR = r"(?:fy ?)?(?P<year>[12][0-9]{3})"
_PART = r"(?P<kind>[qhsmw]|wk|week|quarter) ?(?P<number>[0-9]{1,2})"
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_PERIOD_YEAR}[-/:. _]?{_PART}(?:-(?P<weekday>[1-7]))?",
        rf"{_PART}[-/,. _]{{0,2}}{_PERIOD_YEAR}",
        rf"(?P<number>[1-4])(?P<kind>[qh])[-/ ]?{_PERIOD_YEAR}",
        rf"(?P<number>[0-9]{{1,2}})[-/]{_PERIOD_YEAR}",
        rf"{_PERIOD_YEAR}[-/](?P<number>[0-9]{{1,2}})",
        r"fy ?(?P<year>[12][0-9]{3})",
    )
]
_SPAN = re.compile(r"([0-9]{4})-([0-9]{2})-([0-9]{2})/[0-9]{4}-[0-9]{2}-[0-9]{2}")
"""pandas writes a week as its first and its last day."""
_IN_A_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 54}
_DAY = r"(?P<day>0[1-9]|[12][0-9]|3[01])"
_FIRST_DAY = r"(?P<day>0?[1-9]|[12][0-9]|3[01])"
_MONTH = r"(?P<month>0[1-9]|1[0-2])"
_FIRST_MONTH = r"(?P<month>0?[1-9]|1[0-2])"
_YEAR = r"(?P<year>(19|20)[0-9]{2})"
_DATES_AS_NUMBERS = [
    re.compile(form)
    for form in (
        rf"{_FIRST_MONTH}[.,]?{_YEAR}",
        rf"{_FIRST_DAY}{_MONTH}{_YEAR}",
        rf"{_FIRST_MONTH}{_DAY}{_YEAR}",
        rf"{_YEAR}[.,](?P<month>[1-9]|1[0-2])",
    )
]
_REMEDY = "write the dates as year-month-day"


def times_in(cells: Cells, index: int) -> Array:
    """Return a number for each row. A later row has a larger one."""
    times = periods_of(cells, index)
    measure = None
    if times is None:
        measure = as_number(cells, index) or as_date(cells, index)
        if measure is None:
            raise InputError(
                Setting("time") + f" {cells.table.names[index]!r} holds neither dates nor numbers",
                remedy=f"choose another column, or {_REMEDY}",
            )
        times = measure.values(cells)
    cells.refuse(index, np.isnan(times), "is no time", "fill it in, or remove the row")

    if measure and cells.checks_groups_and_times:
        check = _require_clear_century if isinstance(measure, Date) else _require_plain_numbers
        check(cells, index, times)
    return times


def periods_of(cells: Cells, index: int) -> Array | None:
    """Return the column's times if it holds periods that are no dates, with NaN for a cell that is no period."""
    table = cells.table
    if read_period(table.cell(0, index)) is None or not cells.readings(DATES, index).unreadable.any():
        return None
    return cells.words(index).each(read_period, float)


def _require_clear_century(cells: Cells, index: int, days: Array) -> None:
    """Two-digit years are read as 1969 to 2068.

    That is in doubt if another span of 100 years would bring the dates as close together.
    """
    distinct = np.unique(days)
    gap_outside_the_dates = 100 * DAYS_PER_YEAR - np.ptp(distinct)
    if gap_outside_the_dates > np.diff(distinct).max(initial=DAYS_PER_YEAR):
        return
    is_short = cells.words(index).each(has_short_year)
    if is_short.any():
        row = int(np.where(is_short, days, -np.inf).argmax())
        problem = f"which century does {cells.table.cell(row, index)!r} mean? It decides the order of the rows"
        raise cells.table.cell_error(row, index, problem, "write the years with four digits")


def _require_plain_numbers(cells: Cells, index: int, numbers: Array) -> None:
    """Dates such as 01.2024 or 31012024 are numbers too, and as numbers they are in another order."""
    for form in _DATES_AS_NUMBERS:
        if not form.fullmatch(cells.table.cell(0, index)):
            continue
        words = cells.words(index)
        matches = list(map(form.fullmatch, words.distinct))
        parts = [found.groupdict() for found in matches if found]
        if len(parts) < len(matches):
            continue
        dates = np.array([int(f"{each['year']}{each['month']:0>2}{each.get('day', '1'):0>2}") for each in parts])
        in_order = numbers[dates[words.codes].argsort(kind="stable")]
        if (np.diff(in_order) < 0).any():
            problem = f"is {cells.table.cell(0, index)!r} a date or a number? That decides the order of the rows"
            raise cells.table.cell_error(0, index, problem, _REMEDY)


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
