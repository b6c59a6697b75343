"""A model can learn from these types of column. Each type parses its cells, and encodes them as inputs."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from sgc.data.cells.column_parser import DATES, MULTIPLES, NUMBERS, Cells, ColumnParser
from sgc.data.cells.dates import UTC
from sgc.data.cells.numbers import CLOCK, FLAG, PERCENT, is_money, split_number
from sgc.data.cells.parsed import Mask, ParsedColumn
from sgc.data.dataset import Array
from sgc.data.preprocessing.frozen_model import FrozenModel
from sgc.data.splits import Rows
from sgc.data.tables.table import Table
from sgc.files.names import words_of

UNSEEN = -1
_FEW_CATEGORIES = 20
"""In a column with more categories than this, a category that appears only once counts as unseen."""
_MOST_CATEGORIES = 1000
_CELLS_OF_CATEGORIES = 2**26
_NAMES_TIMES = re.compile(r"(.* )?(t|time|timestamp|datetime|date|day|week|month|year|period|step)")
DAYS_PER_YEAR = 365.2425


def loosely(word: str) -> str:
    """Return a key that is equal for all spellings of one word or number.

    A word of one or two letters keeps its case, so Aa and aa differ.
    """
    parts = split_number(word) if word[:1].isdigit() else None
    if parts and not parts.reading.unit and len(word) < 16:
        number = parts.reading
        return repr(number.second if math.isnan(number.first) else number.first)
    plain = " ".join(unicodedata.normalize("NFKC", word).split())
    plain = plain.rstrip(".") or plain
    if len(plain) > 2:
        return plain.casefold()
    return plain


def matcher(known: Sequence[str]) -> Callable[[str], int]:
    """Return a function that finds a word among the known ones: exactly, or else loosely, or else in any case."""
    ways: tuple[Callable[[str], str], ...] = (str, loosely, lambda word: loosely(word).casefold())
    indexes = [{way(word): index for index, word in reversed(list(enumerate(known)))} for way in ways]

    def find(word: str) -> int:
        for way, index in zip(ways, indexes, strict=True):
            key = way(word)
            if key in index:
                return index[key]
        return UNSEEN

    return find


class _Column(FrozenModel):
    name: str
    repeat: int = 0
    """If several columns have this name, this says which one is meant, counted from 1."""

    def find(self, table: Table) -> int | None:
        if not self.repeat:
            return table.find(self.name)
        return next(iter(table.all_named(self.name)[self.repeat - 1 :]), None)

    def index_in(self, table: Table) -> int:
        index = self.find(table)
        if index is None:
            return table.column(self.name)
        return index


class _Measure(_Column):
    convention: Literal[0, 1] | None = None
    """This is the decimal mark or the order of a date's parts, if the training file showed one."""
    fill: float = 0.0
    """A missing value is filled with this median."""
    marks_gaps: bool = False
    """True if one more input says whether the value was missing."""

    def _fitted(self, values: Array, *, mark_missing: bool) -> Self:
        known = values[~np.isnan(values)]
        fill = float(np.median(known)) if len(known) else 0.0
        return self.model_copy(update={"fill": fill, "marks_gaps": mark_missing and len(known) < len(values)})

    def spread(self, values: Array) -> list[Array]:
        missing = np.isnan(values)
        inputs = self._inputs(np.where(missing, self.fill, values))
        if self.marks_gaps:
            inputs.append(missing)
        return inputs

    def _inputs(self, values: Array) -> list[Array]:
        return [values]


class Number(_Measure):
    kind: Literal["number"] = "number"
    unit: str = ""
    delimiter: str = ""
    """This is the training file's delimiter. A file with another delimiter may have another decimal mark."""
    idle: bool = False
    """True for an identifier that keeps its place among the inputs and is always zero there."""

    multiples: bool = False
    """True if K, M and the like multiply a number that has no currency."""

    @property
    def parser(self) -> ColumnParser:
        return MULTIPLES if self.multiples else NUMBERS

    def values(self, cells: Cells) -> Array:
        if self.idle:
            return np.zeros(len(cells.table))
        index = self.index_in(cells.table)
        convention = self.convention if cells.table.delimiter == self.delimiter else None
        values = cells.values(self.parser, index, convention)
        if self.unit not in ("", FLAG):
            unit = f"in {self.unit!r}"
        else:
            unit = "a plain number"
        odd = in_other_units(cells.readings(self.parser, index), self.unit)
        cells.refuse(index, odd, f"is not {unit}, as the column is", "write all of its cells alike")
        return values

    def fitted(self, cells: Cells, rows: Rows, *, mark_missing: bool) -> Self:
        return self._fitted(self.values(cells)[rows], mark_missing=mark_missing)


def in_other_units(readings: ParsedColumn, unit: str) -> Mask:
    """Return whether the cells are in another unit than in training.

    A bare number is accepted for money, for zero, and if no cell has a unit that would change its size.
    """
    units = readings.units
    if units.distinct == [""] and unit not in (PERCENT, CLOCK):
        return np.zeros(len(units.codes), bool)
    allowed = {unit} | ({""} if unit == FLAG or is_money(unit) else set())
    if not unit:
        monies = list(filter(is_money, units.distinct))
        if len(monies) == 1:
            allowed.update(monies)
    return np.asarray(
        readings.read & ~units.each(allowed.__contains__) & ((readings.values[0] != 0) | units.each(bool))
    )


class Date(_Measure):
    """A date becomes several inputs: itself, the season, the day of the week, and the time of day if it has one."""

    kind: Literal["date"] = "date"
    has_time: bool = False
    has_zone: bool = False
    """True if the training data gave its times a zone. They were then converted to UTC."""

    def values(self, cells: Cells) -> Array:
        index = self.index_in(cells.table)
        readings = cells.readings(DATES, index)
        if readings.read.any() and (UTC in readings.units.distinct) != self.has_zone:
            zoned = "in training, and have none here" if self.has_zone else "only here"
            cells.notes[f"The times in {self.name!r} had a zone {zoned}. Those without one count as UTC."] = None
        return cells.values(DATES, index, self.convention)

    def fitted(self, cells: Cells, rows: Rows, *, mark_missing: bool) -> Self:
        days = self.values(cells)[rows]
        return self._fitted(days, mark_missing=mark_missing).model_copy(update={"has_time": bool((days % 1 > 0).any())})

    def _inputs(self, values: Array) -> list[Array]:
        angles = [2 * np.pi * (values / period % 1) for period in (DAYS_PER_YEAR, 1)[: 1 + self.has_time]]
        # Machines differ in the last bit of a sine, and a resumed run checks its inputs. So the values are rounded.
        waves = [wave(angle).round(4) for angle in angles for wave in (np.sin, np.cos)]
        return [values, *waves, np.floor(values)[:, None] % 7 == np.arange(7)]


class Category(_Column):
    """The column is one-hot encoded. A missing value is the category ''. An unseen category sets all inputs to 0."""

    kind: Literal["category"] = "category"
    categories: list[str] = []
    exact: bool = False
    """True if the categories were declared, or are codes. Two spellings are then two categories."""

    def values(self, cells: Cells) -> Array:
        position = matcher(self.categories)
        known = set(self.categories)

        def place(word: str) -> int:
            return position("" if word not in known and cells.may_be_missing(word) else word)

        return cells.words(self.index_in(cells.table)).each(place, int)

    def fitted(self, cells: Cells, rows: Rows, *, mark_missing: bool) -> Self:
        index = self.index_in(cells.table)
        words = cells.words(index)
        missing = cells.missing_words(index)
        counts = Counter[str]()
        spellings = dict[str, str]()
        for written, count in zip(words.distinct, np.bincount(words.codes[rows]).tolist(), strict=False):
            if count:
                word = "" if written in missing else written
                key = self.key(word, cells)
                counts[key] += count
                spellings.setdefault(key, word)
        most = min(_MOST_CATEGORIES, max(_FEW_CATEGORIES, _CELLS_OF_CATEGORIES // len(rows)))
        is_few = len(counts) <= _FEW_CATEGORIES
        kept = [spellings[key] for key, count in counts.most_common(most) if count > 1 or is_few]
        return self.model_copy(update={"categories": sorted(kept, key=lambda word: loosely(word).casefold())})

    def key(self, word: str, cells: Cells) -> str:
        """Return a key that the spellings of one category share."""
        if self.exact or cells.may_be_missing(word):
            return word
        return loosely(word)

    def spread(self, values: Array) -> list[Array]:
        return [values[:, None] == np.arange(len(self.categories))]


Column = Annotated[Number | Date | Category, Field(discriminator="kind")]


def is_like_a_time(column: Column) -> bool:
    """Tell whether the column holds dates, or numbers under a name such as `year`."""
    is_named = _NAMES_TIMES.fullmatch(" ".join(words_of(column.name)))
    return isinstance(column, Date) or bool(isinstance(column, Number) and is_named)
