"""This module reads the column of `--time`. If its cells could mean another order, it asks for clearer ones."""

import re

import numpy as np

from sgc.data.dataset import Array
from sgc.errors import InputError
from sgc.files.values.columns import DATES, Cells
from sgc.files.values.dates import has_short_year
from sgc.files.values.periods import read_period
from sgc.messages import Setting
from sgc.preparation.tabular.encoders import DAYS_PER_YEAR, Date
from sgc.preparation.tabular.type_inference import as_date, as_number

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
