"""These lines say how each column of a table was understood, so that no guess stays hidden."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow.compute as pc

from sgc.data.cells import typed
from sgc.data.cells.column_parser import DATES, NUMBERS, Cells
from sgc.data.cells.numbers import FLAG
from sgc.data.cells.parsed import Mask
from sgc.data.preprocessing.columns.encoders import Category, Column, Date, Number
from sgc.data.preprocessing.columns.type_inference import LeftOut
from sgc.messages import listed

Spellings = dict[str, list[str]]
"""This maps a column's name to the cells in it that were taken for missing values."""


def kinds(cells: Cells, columns: Mapping[int, Column], left_out: Mapping[int, LeftOut]) -> list[str]:
    table = cells.table
    numbers = {index: column for index, column in columns.items() if isinstance(column, Number)}
    groups = {
        "Categories": [column.name for column in columns.values() if isinstance(column, Category)],
        "Dates": [column.name for column in columns.values() if isinstance(column, Date)],
        "Yes or no": [
            number.name for index, number in numbers.items() if FLAG in cells.readings(NUMBERS, index).units.distinct
        ],
        "Missing values filled with the median": [
            column.name
            for column in columns.values()
            if not isinstance(column, Category) and np.isnan(column.values(cells)).any()
        ],
    }
    notes = [_in_groups(groups)]
    for why in LeftOut:
        names = [table.names[index] or "(no name)" for index, reason in left_out.items() if reason is why]
        if names:
            if why is LeftOut.EMPTY or names == ["(no name)"]:
                remedy = ""
            else:
                remedy = " --keep NAME keeps such a column."
            notes.append(f"Left out as {why.value}: {listed(names, len(names))}.{remedy}")
    return list(filter(None, notes))


def interpretations(cells: Cells, columns: Mapping[int, Column]) -> list[str]:
    """Name the columns in which a cell was not taken just as it stands."""
    table = cells.table
    numbers = {index: column for index, column in columns.items() if isinstance(column, Number)}
    as_numbers = {
        "Strings read as numbers": [
            column.name for index, column in numbers.items() if table.has_nulls and table.holds_text(index)
        ],
        "Read with K as a thousand, M as a million and B as a billion": [
            column.name for column in numbers.values() if column.multiples
        ],
        "Read as numbers, without their leading zeros": [
            column.name for index, column in numbers.items() if _has_leading_zeros(cells, index)
        ],
    }
    zoned = [column.name for column in columns.values() if isinstance(column, Date) and column.has_zone]
    notes = [_in_groups({"Times converted to UTC": zoned})]
    if any(as_numbers.values()):
        notes.append(f"{_in_groups(as_numbers)} --categorical NAME makes categories of a column.")
    merged = [
        f"{' and '.join(map(repr, words[:3]))} in {column.name!r}"
        for index, column in columns.items()
        if isinstance(column, Category)
        for words in _merged_spellings(cells, index, column)
    ]
    if merged:
        more = f", and {len(merged) - 3:,} more" if merged[3:] else ""
        notes.append(f"Taken for one category: {'; '.join(merged[:3])}{more}. --categorical NAME keeps them apart.")
    return list(filter(None, notes))


def missing_cells(cells: Cells, columns: Mapping[int, Column]) -> dict[int, Mask]:
    found = {}
    for index, column in columns.items():
        if isinstance(column, Category):
            missing = cells.missing_words(index).difference(column.categories)
            found[index] = cells.words(index).each(missing.__contains__)
        else:
            found[index] = cells.readings(DATES if isinstance(column, Date) else column.parser, index).missing
    return found


def missing_spellings(cells: Cells, missing: Mapping[int, Mask]) -> Spellings:
    """An empty cell and a null need no mention."""
    spellings = {}
    for index, rows in missing.items():
        written = typed.as_text(cells.table.columns[index].filter(rows))
        words = [word.strip() for word in pc.unique(written).to_pylist() if word.strip()]
        if words:
            spellings[cells.table.names[index]] = words
    return spellings


def missing_note(spellings: Spellings) -> list[str]:
    if not spellings:
        return []
    return [f"{name_spellings(spellings)} --missing lists the cells that mean one."]


def name_spellings(spellings: Spellings) -> str:
    columns_of = defaultdict(list)
    for name, words in spellings.items():
        for word in words:
            columns_of[word].append(name)
    places = (f"{word!r} in {listed(names, 4)}" for word, names in columns_of.items())
    return f"Taken for a missing value: {'; '.join(places)}."


def _in_groups(groups: Mapping[str, list[str]]) -> str:
    return " ".join(f"{title}: {listed(names)}." for title, names in groups.items() if names)


def _has_leading_zeros(cells: Cells, index: int) -> bool:
    if not cells.table.holds_text(index) or cells.readings(NUMBERS, index).has_fractions:
        return False
    return bool(pc.any(pc.match_substring_regex(cells.table.texts(index), "^0[0-9]+$")).as_py())


def _merged_spellings(cells: Cells, index: int, column: Category) -> Iterator[list[str]]:
    by_key = defaultdict(list)
    for word in cells.words(index).distinct:
        by_key[column.key(word, cells)].append(word)
    return (words for words in by_key.values() if len(words) > 1)
