"""`Cells` parses a table's columns as numbers, dates or categories.

`1,234` and `01/02/2024` can each be read under two conventions. Cells that fit only one decide: first those of the
same column, then those of the table. After them come the convention that was used in training, and the delimiter.
With nothing to go by, the cell is refused.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sgc.activity import tracked
from sgc.data.cells import bulk, missing, typed
from sgc.data.cells.numbers import SHORT_MULTIPLES, is_money
from sgc.data.cells.parsed import Categorical, Floats, Mask, ParsedColumn, Readings, Texts, as_mask
from sgc.data.tables.table import Table

_LARGEST = float(np.finfo(np.float32).max)
_EXACT_BELOW = 2.0**53
_MOST_EXAMPLES = 3
_MOST_THREADS = 4
_FEWEST_ROWS_FOR_THREADS = 4096


class ColumnParser(NamedTuple):
    read_text: Callable[[Texts], Readings]
    read_typed: Callable[[typed.TypedColumn], Readings]
    name: str
    doubt: str
    remedy: str


def _read_multiples(texts: Texts) -> Readings:
    found = bulk.read_numbers(texts)
    units = found.units
    factors = units.each(lambda unit: SHORT_MULTIPLES.get(unit.lower(), 1.0), float)
    kept = [unit for unit in units.distinct if unit.lower() not in SHORT_MULTIPLES]
    codes = units.each(lambda unit: kept.index(unit) if unit in kept else 0, np.int32)
    return Readings(found.values * factors, Categorical(kept, codes))


NUMBERS = ColumnParser(
    bulk.read_numbers,
    typed.as_numbers,
    "a plain number",
    "the mark in {!r} may mark decimals or thousands",
    "save the table with decimal points and no thousands separators",
)
MULTIPLES = NUMBERS._replace(read_text=_read_multiples)
"""This parser reads `1.2M` and `900K` as numbers without a unit."""

DATES = ColumnParser(
    bulk.read_dates,
    typed.as_dates,
    "a date",
    "{!r} may have the day or the month first",
    "write the dates as year-month-day",
)


class Cells:
    """Each column is parsed once. `earlier` is the piece before this one, whose evidence carries over."""

    checks_groups_and_times = True
    """A split joins the spellings of a group, and refuses times whose order is in doubt."""

    def __init__(self, table: Table, earlier: "Cells | None" = None, spellings: Sequence[str] | None = None) -> None:
        """`spellings` are those of a missing value, if the user has listed them."""
        self.table = table
        self.spellings = spellings
        self.notes: dict[str, None] = earlier.notes if earlier else {}
        self._evidence: defaultdict[tuple[ColumnParser, int], set[int]] = (
            earlier._evidence if earlier else defaultdict(set)
        )
        self._words: dict[int, Categorical] = {}
        self._readings: dict[tuple[ColumnParser, int], ParsedColumn] = {}
        self._values: dict[tuple[ColumnParser, int, int | None], Floats] = {}
        self._of_table: dict[ColumnParser, set[int]] = {}

    def with_spellings(self, spellings: Sequence[str] | None) -> Self:
        if spellings == self.spellings:
            return self
        return type(self)(self.table, self, spellings)

    def words(self, column: int) -> Categorical:
        if column not in self._words:
            self._words[column] = Categorical.of(self.table.texts(column))
        return self._words[column]

    def may_be_missing(self, word: str) -> bool:
        """Tell whether a word that training did not learn stands for a missing value."""
        if self.spellings is None:
            return missing.is_missing(word)
        return not word or word.lower() in map(str.lower, self.spellings)

    def missing_words(self, column: int) -> set[str]:
        """Return the words that mean a missing value in a column of categories. A typed table has nulls for that."""
        words = self.words(column).distinct
        if self.spellings is not None:
            return set(filter(self.may_be_missing, words))
        if self.table.has_nulls:
            return {""}
        return missing.missing_among(words)

    def holds_codes(self, column: int) -> bool:
        """Tell whether the cells are digits that name something, as postal codes do.

        They must repeat. They must also have leading zeros, or be strings of one length among typed columns.
        """
        numbers = self.readings(NUMBERS, column)
        if not (self.table.holds_text(column) and numbers.fits) or numbers.has_fractions:
            return False
        texts = self.table.texts(column).filter(numbers.read)
        if not pc.all(pc.ascii_is_decimal(texts)).as_py():
            return False
        lengths = pc.binary_length(texts).to_numpy()
        is_padded = (as_mask(pc.starts_with(texts, "0")) & (lengths > 1)).any()
        is_string = self.table.has_nulls and not all(map(self.table.holds_text, range(len(self.table.names))))
        return bool(is_padded or (is_string and not np.ptp(lengths))) and 2 * len(pc.unique(texts)) <= len(texts)

    def loses_digits(self, column: int) -> bool:
        """Tell whether the column has whole numbers that repeat, and that are too long for float64 to tell apart."""
        numbers = self.readings(NUMBERS, column)
        if not (np.abs(numbers.values[0]) >= _EXACT_BELOW).any():
            return False
        texts = self.table.texts(column).filter(numbers.read)
        is_whole = pc.all(pc.match_substring_regex(texts, "^-?[0-9]+$")).as_py()
        return bool(is_whole) and 2 * len(pc.unique(texts)) <= len(texts)

    def number_parser(self, column: int) -> ColumnParser:
        """Alone, K or M may be a unit. Beside each other, or beside bare numbers, they are multiples."""
        found = self.readings(NUMBERS, column)
        if not any(unit.lower() in SHORT_MULTIPLES for unit in found.units.distinct):
            return NUMBERS
        counts = np.bincount(found.units.codes[found.read], minlength=len(found.units.distinct))
        units = {unit for unit, count in zip(found.units.distinct, counts, strict=True) if count and not is_money(unit)}
        lowered = {unit.lower() for unit in units}
        if len(lowered) > 1 and lowered <= {"", *SHORT_MULTIPLES} and units & {"k", "K", "M"}:
            return MULTIPLES
        return NUMBERS

    def readings(self, kind: ColumnParser, column: int) -> ParsedColumn:
        if (kind, column) not in self._readings:
            found = self._parse(kind, column)
            self._readings[kind, column] = found
            if found.fits:
                self._evidence[kind, column] |= found.conventions
        return self._readings[kind, column]

    def parse_ahead(self, columns: Sequence[int]) -> None:
        """Parse these columns as numbers on several threads. Arrow does most of that work without the GIL."""
        if len(self.table) < _FEWEST_ROWS_FOR_THREADS:
            return
        with ThreadPoolExecutor(min(_MOST_THREADS, pa.cpu_count() + 1), "sgc-parse") as pool:
            parsed = pool.map(functools.partial(self.readings, NUMBERS), columns)
            for _ in tracked(f"Parsing the columns of {Path(self.table.source).name}", columns):
                next(parsed)

    def _read_text(self, kind: ColumnParser, texts: Texts) -> Readings:
        return kind.read_text(texts)

    def _parse(self, kind: ColumnParser, column: int) -> ParsedColumn:
        cells = self.table.columns[column]
        if self.table.holds_text(column):
            texts = self.table.texts(column)
            found = self._read_text(kind, texts)
            certain = typed.numbers_among_text(cells)
            if certain.any():
                found = replace(found, values=np.where(certain, found.values[0], found.values))
            is_missing = ~found.read
            is_missing[is_missing] = is_among(texts.filter(is_missing), missing.AMONG_NUMBERS)
        else:
            found = kind.read_typed(cells)
            is_missing = typed.nulls(cells)
        values = found.values
        if self.spellings:
            is_missing = is_missing | is_among(self.table.texts(column), self.spellings)
            if kind is not DATES:
                is_missing |= self._are_listed(kind, column, values)
            values = np.where(is_missing, np.nan, values)
        if values.flags.writeable:
            values.clip(-2 * _LARGEST, 2 * _LARGEST, out=values)
        return ParsedColumn(values, found.units, is_missing)

    def _are_listed(self, kind: ColumnParser, column: int, values: Floats) -> Mask:
        """Tell which numbers the user has listed as missing. They may be written under either convention."""
        listed = bulk.read_numbers(pa.array(self.spellings, typed.TEXT)).values[0]
        matches = np.isin(values, listed)
        doubtful = matches.any(0) & (np.abs(values[0] - values[1]) > 0)
        if not doubtful.any():
            return np.asarray(matches.any(0))
        whole = type(self)(self.table)
        whole.readings(kind, column)
        return np.where(doubtful, matches[whole._convention(kind, column, None) or 0], matches.any(0))

    def _convention(self, kind: ColumnParser, column: int, trained: int | None) -> int | None:
        shown = self._evidence[kind, column] or self._in_table(kind)
        if not shown:
            if trained is None and kind is not DATES:
                has_comma = pc.any(pc.match_substring(self.table.texts(column), ",")).as_py()
                if self.table.delimiter == ";" or (has_comma and self.table.delimiter in ("\t", "|")):
                    return None
                return 0
            return trained
        if len(shown) != 1:
            return None
        return next(iter(shown))

    def values(self, kind: ColumnParser, column: int, trained: int | None = None) -> Floats:
        """Return the values, with NaN where one is missing. Raise for a cell that is unreadable or ambiguous."""
        if (kind, column, trained) not in self._values:
            self._values[kind, column, trained] = self._decide(kind, column, trained)
        return self._values[kind, column, trained]

    def _decide(self, kind: ColumnParser, column: int, trained: int | None) -> Floats:
        readings = self.readings(kind, column)
        first, second = readings.values
        self.refuse(column, readings.unreadable, f"is not {kind.name}", "correct it, or empty the cell")
        values: Floats = np.where(np.isnan(first), second, first)
        doubtful = np.abs(first - second) > 0
        if doubtful.any():
            row = int(doubtful.argmax())
            example = self.table.cell(row, column)
            convention = self._convention(kind, column, trained)
            if convention is None:
                raise self.table.cell_error(row, column, kind.doubt.format(example), kind.remedy)
            values[doubtful] = readings.values[convention, doubtful]
            if "," in example and not self._evidence[kind, column] and kind is not DATES:
                mark = ("thousands", "decimals")[convention]
                self.notes[f"In the column {self.table.names[column]!r}, commas were taken to mark {mark}."] = None
        self.refuse(column, np.abs(values) > _LARGEST, "is too large for float32", "correct it, or empty the cell")
        return values

    def refuse(self, column: int, wrong: Mask, problem: str, remedy: str) -> None:
        """Raise if any cell is `wrong`, and name the first few."""
        rows = np.flatnonzero(wrong)
        if len(rows):
            more = ", ".join(map(str, self.table.lines[rows[1:_MOST_EXAMPLES]]))
            if len(rows) > _MOST_EXAMPLES:
                more += f" and {len(rows) - _MOST_EXAMPLES:,} more"
            cell = self.table.cell(rows[0], column)[:40]
            also = f" (likewise row {more})" if more else ""
            raise self.table.cell_error(rows[0], column, f"{cell!r} {problem}", remedy + also)

    def _in_table(self, kind: ColumnParser) -> set[int]:
        if kind not in self._of_table:
            columns = range(len(self.table.names)) if self.table.delimiter else ()
            for column in columns:
                self.readings(kind, column)
            self._of_table[kind] = set().union(*(self._evidence[kind, column] for column in columns))
        return self._of_table[kind]


def is_among(texts: Texts, spellings: Collection[str]) -> Mask:
    """Compare without regard to case. Most cells are too long to be any of the spellings."""
    lowered = pa.array([spelling.lower() for spelling in spellings], typed.TEXT)
    found = pc.binary_length(texts).to_numpy() <= max(len(spelling.encode()) for spelling in spellings)
    found[found] = as_mask(pc.is_in(pc.utf8_lower(texts.filter(found)), lowered))
    return np.asarray(found)
