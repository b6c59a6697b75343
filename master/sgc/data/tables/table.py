"""A `Table` holds Arrow columns. Those of a text file are strings, and those of any other source keep their types."""

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sgc.data.cells import typed
from sgc.data.cells.numbers import read_number
from sgc.data.cells.parsed import Texts
from sgc.errors import InputError
from sgc.files.names import name_key, tidy
from sgc.messages import Setting, Text, suggestion

_PIECE_CELLS = 2**18
_FEWEST_PIECE_ROWS = 256
_MOST_NAMES = 100
_SOME_ROWS = 1000
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum):?", re.IGNORECASE)


class TableError(InputError):
    """This error keeps its `detail` apart from the table's name, so that a list of errors names the table once."""

    def __init__(self, source: str, detail: str, *, joined_by: str = " ", remedy: Text = "") -> None:
        super().__init__(f"{source}{joined_by}{detail}", remedy=remedy)
        self.detail = detail

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args, vars(self)


def tidy_all(cells: Texts) -> Texts:
    mask = pc.invert(pc.string_is_ascii(cells))
    foreign = cells.filter(mask)
    if foreign:
        words = pc.dictionary_encode(foreign)
        tidied = pa.array(map(tidy, words.dictionary.to_pylist()), cells.type)
        if not tidied.equals(words.dictionary):
            cells = pc.replace_with_mask(cells, mask, tidied.take(words.indices))
    return pc.utf8_trim_whitespace(cells)


def piece_rows(width: int) -> int:
    """Tables are read, and long ones predicted on, in pieces of this many rows."""
    return max(_FEWEST_PIECE_ROWS, _PIECE_CELLS // max(1, width))


@dataclass(frozen=True)
class Table:
    source: str
    names: list[str]
    columns: list[typed.TypedColumn]
    lines: NDArray[np.int64]
    """Each row has its number here, as an editor or a spreadsheet shows it."""
    delimiter: str = ""
    """This is empty if the cells had types, in which case a point in them marks decimals."""
    notes: Sequence[str] = ()
    is_typed: bool = False
    """If this is false, the columns are tidy strings, and an empty cell is the empty string."""
    has_nulls: bool = False
    """The source marks a missing value itself, as a data frame does. So no word in it needs to stand for one."""
    empty_lines: Sequence[int] = ()
    """These lines have only delimiters. They are left out here, but pandas and a prediction count them as rows."""

    def __len__(self) -> int:
        return len(self.lines)

    def cell_error(self, row: int, column: int, problem: str, remedy: str) -> TableError:
        detail = f"row {self.lines[row]}, column {self.names[column]!r}: {problem}"
        return TableError(self.source, detail, joined_by=", ", remedy=remedy)

    def holds_text(self, column: int) -> bool:
        return typed.holds_text(self.columns[column])

    def texts(self, column: int) -> Texts:
        """Return a column as tidy text, whatever its type."""
        if column not in self._texts:
            self._texts[column] = self._as_text(self.columns[column])
        return self._texts[column]

    def cell(self, row: int, column: int) -> str:
        return str(self._as_text(self.columns[column].slice(int(row) % len(self), 1))[0].as_py())

    def _as_text(self, cells: typed.TypedColumn) -> Texts:
        if self.is_typed:
            return tidy_all(typed.as_text(cells))
        return cells

    @functools.cached_property
    def _texts(self) -> dict[int, Texts]:
        return {}

    def all_named(self, name: str) -> list[int]:
        alike = self._by_key.get(name_key(name), [])
        return [index for index in alike if self.names[index] == name] or alike

    def find(self, name: str) -> int | None:
        found = self.all_named(name)
        if len(found) > 1:
            raise TableError(self.source, f"has {len(found)} columns named {name!r}", remedy="rename all but one")
        return found[0] if found else None

    def column(self, name: str) -> int:
        index = self.find(name)
        if index is None:
            problem = f"has no column {name!r}"
            remedy: Text = suggestion(name, filter(None, self.names))
            has_no_letter = not (self.has_nulls or any(map(str.isalpha, "".join(self.names))))
            are_positions = self.names == [str(position) for position in range(len(self.names))]
            if not are_positions and (has_no_letter or self.names_like_data()):
                problem += ", and its first row looks like data"
                remedy += ". If it has no header, pass " + Setting("header", False) + ", and name columns 0, 1, 2"
            raise TableError(self.source, problem, remedy=remedy)
        return index

    def names_like_data(self) -> int:
        """Count the names that may be a row of data: numbers, and words that stand in their own column too.

        Numbers that rise from column to column, such as years or positions, make a header.
        """
        if self.has_nulls:
            return 0
        numbers = {index: reading for index, name in enumerate(self.names) if (reading := read_number(name))}
        values = [np.fmax(reading.first, reading.second) for reading in numbers.values() if not reading.unit]
        words = [(index, name) for index, name in enumerate(self.names[:_MOST_NAMES]) if name and index not in numbers]
        repeated = sum(pc.index(self.texts(index)[:_SOME_ROWS], name).as_py() >= 0 for index, name in words)
        is_rising = len(values) > 1 and bool((np.diff(values) > 0).all()) and not any(value % 1 for value in values)
        return int(repeated) + (0 if is_rising else len(values))

    def rows(self, start: int, stop: int) -> "Table":
        return replace(self, columns=[column[start:stop] for column in self.columns], lines=self.lines[start:stop])

    def without_totals(self) -> "Table":
        """Return the table without its last row, if that alone says Total in some column."""
        for index in range(len(self.columns) if len(self) > 1 else 0):
            word = self.cell(-1, index)
            if _TOTAL.fullmatch(word) and pc.index(self.texts(index), word).as_py() == len(self) - 1:
                note = f"Left out row {self.lines[-1]}, which holds totals."
                return replace(self.rows(0, len(self) - 1), notes=[*self.notes, note])
        return self

    def take(self, rows: NDArray[np.integer]) -> "Table":
        """Return these rows as a table of their own, without the whole table's notes."""
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows], notes=(), empty_lines=())

    def where(self, kept: NDArray[np.bool_]) -> "Table":
        if kept.all():
            return self
        return replace(self, columns=[column.filter(kept) for column in self.columns], lines=self.lines[kept])

    @functools.cached_property
    def _by_key(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for index, name in enumerate(self.names):
            found[name_key(name)].append(index)
        return found
