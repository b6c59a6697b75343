"""This module infers whether a column holds numbers, dates, categories, or nothing to learn from."""

import re
from enum import Enum
from typing import Any

import numpy as np
import pyarrow.compute as pc

from sgc.data.cells import typed
from sgc.data.cells.column_parser import DATES, MULTIPLES, NUMBERS, Cells, is_among
from sgc.data.cells.dates import UTC
from sgc.data.cells.missing import SPELLINGS
from sgc.data.cells.numbers import FLAG, FLAG_FAMILIES, PERCENT, is_money
from sgc.data.cells.parsed import ParsedColumn
from sgc.data.dataset import Array
from sgc.data.preprocessing.columns.encoders import Category, Column, Date, Number, in_other_units
from sgc.files.names import words_of

_NAMES_ROWS = re.compile(
    r"(.* )?(id|uuid|guid|idx)|index|key|(row|serial|record|s|sl)? ?(no|nr|num|number)|row|unnamed 0"
)
_NAMES_TIME = re.compile(r"\b(t|x|time|step|second|minute|hour|day|week|month|year|period|age)s?\b")
_FEW = 20
_FEW_UNREADABLE = 3
_RARE_UNREADABLE = 0.1
_VERY_RARE_UNREADABLE = 0.01
_LONG_TEXT = 60


class LeftOut(Enum):
    EMPTY = "empty"
    IDENTIFIER = "an identifier"
    TEXT = "free text or an identifier"


def infer_type(cells: Cells, index: int, *, keep: bool, numeric_codes: bool) -> Column | LeftOut:
    """Infer a column's type. With `keep`, only an empty column is left out.

    With `numeric_codes`, digits are numbers even where the column's type or their leading zeros make them categories.
    """
    numbers = cells.readings(NUMBERS, index)
    if numbers.missing.all() and cells.words(index).each(cells.missing_words(index).__contains__).all():
        return LeftOut.EMPTY
    if not keep and _identifies(cells, index, numbers):
        return LeftOut.IDENTIFIER
    exact = is_coded(cells, index)
    if numeric_codes or not exact:
        measure = as_number(cells, index) or as_date(cells, index)
        if measure:
            return measure
    if not keep and _is_text(cells, index):
        return LeftOut.TEXT
    return Category(**identity(cells, index), exact=exact)


def is_coded(cells: Cells, index: int) -> bool:
    """Tell whether the column's type or its leading zeros say that it holds categories."""
    return typed.is_categorical(cells.table.columns[index]) or cells.holds_codes(index)


def as_date(cells: Cells, index: int) -> Date | None:
    dates = cells.readings(DATES, index)
    if not dates.fits:
        return None
    return Date(**identity(cells, index), convention=_only(dates.conventions), has_zone=UTC in dates.units.distinct)


def identity(cells: Cells, index: int) -> dict[str, Any]:
    name = cells.table.names[index]
    namesakes = cells.table.all_named(name)
    return {"name": name, "repeat": namesakes.index(index) + 1 if len(namesakes) > 1 else 0}


def as_number(cells: Cells, index: int) -> Number | None:
    """Return the column as a number column, if it is one.

    A few other cells among numbers are mistakes, which reading refuses. Many such cells mean that it is not numeric.
    """
    parser = cells.number_parser(index)
    readings = cells.readings(parser, index)
    read = readings.read
    if not read.any():
        return None
    units = readings.units
    values = np.fmax(*readings.values)
    counts = np.bincount(units.codes[read], minlength=len(units.distinct))
    unit = next(filter(is_money, units.distinct), units.distinct[counts.argmax()])
    binary = bool(((values == 0) | (values == 1) | ~read).all())
    if FLAG in units.distinct and (binary or unit == FLAG):
        words = {word.lower().rstrip(".") for word in cells.words(index).distinct} & set().union(*FLAG_FAMILIES)
        if not binary or readings.unreadable.any() or not any(words <= family.keys() for family in FLAG_FAMILIES):
            return None
    if binary and unit in ("", FLAG):
        unit = FLAG
    clash = unit == PERCENT or PERCENT in units.distinct or is_money(unit)
    if clash:
        odd = readings.unreadable
    else:
        odd = readings.unreadable | in_other_units(readings, unit)
    if odd.any() and not _are_mistakes(cells.words(index).codes[odd], values[read & ~odd]):
        return None
    return Number(
        **identity(cells, index),
        unit=unit,
        delimiter=cells.table.delimiter,
        convention=_only(readings.conventions),
        multiples=parser is MULTIPLES,
    )


def _only(conventions: set[int]) -> Any:
    if len(conventions) != 1:
        return None
    return next(iter(conventions))


def _are_mistakes(odd: Array, numbers: Array) -> bool:
    if len(odd) >= len(numbers):
        return False
    repeats = np.unique(odd, return_counts=True)[1]
    if (numbers % 1).any() or len(np.unique(numbers)) > _FEW:
        return len(repeats) <= _FEW_UNREADABLE or len(odd) <= _RARE_UNREADABLE * len(numbers)
    return bool(len(odd) <= _FEW_UNREADABLE and repeats.max() == 1) or len(odd) < _VERY_RARE_UNREADABLE * len(numbers)


def _identifies(cells: Cells, index: int, numbers: ParsedColumn) -> bool:
    """Return whether the column is an identifier.

    It is one if it has a name such as `id` and mostly distinct values.
    It is also one if it numbers the rows and its name does not suggest time.
    """
    name = cells.table.names[index]
    words = " ".join(words_of(name))
    values = numbers.values[0]
    rows = len(cells.table)
    if not name:
        return True
    if numbers.has_fractions:
        return False
    if _NAMES_ROWS.fullmatch(words):
        return len(pc.unique(cells.table.texts(index))) > max(2, rows / 2)
    counts = rows > _FEW and values.min() in (0, 1) and np.ptp(values) == rows - 1
    return bool(counts and not _NAMES_TIME.search(words) and len(np.unique(values)) == rows)


def _is_text(cells: Cells, index: int) -> bool:
    texts = cells.table.texts(index)
    filled = texts.filter(~is_among(texts, SPELLINGS))
    words = pc.unique(filled)
    distinct = len(words)
    if distinct > _FEW and pc.sum(pc.utf8_length(words)).as_py() > _LONG_TEXT * distinct:
        return True
    return distinct > (_FEW if distinct < len(filled) else _FEW // 4) and distinct > len(filled) / 2
