"""CSV and TSV, with any common delimiter, decimal commas, blank rows and a title above the header."""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sgc.errors import InputError, suggestion
from sgc.files.text import read_text

MAX_BYTES = 256 * 2**20
_DELIMITERS = ",\t;|"
_HEADER_WITHIN_ROWS = 50
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_POINT = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""1,234 and 1.234 may be either about one or about a thousand."""

Row = tuple[int, list[str]]
"""A line number, and the cells that start on it."""


def _tidy(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).replace("\xa0", " ").replace("\u2212", "-").strip()


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", _tidy(name).casefold())


def is_number(cell: str) -> bool:
    return bool(_POINT.fullmatch(cell) or _COMMA.fullmatch(cell))


class Table:
    def __init__(self, path: Path, names: list[str], rows: list[Row], delimiter: str) -> None:
        self.path, self.names, self._rows, self._delimiter = path, names, rows, delimiter
        self._decimal_marks: set[str] | None = None

    def __len__(self) -> int:
        return len(self._rows)

    def place(self, row: int, column: int | None = None) -> str:
        """Rows are numbered as in an editor or a spreadsheet."""
        where = f"{self.path}, row {self._rows[row][0]}"
        return where if column is None else f"{where}, column {self.names[column]!r}"

    def find(self, name: str) -> int | None:
        found = [index for index, own in enumerate(self.names) if own == name]
        found = found or [index for index, own in enumerate(self.names) if _key(own) == _key(name)]
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns named {name!r}; rename all but one")
        return found[0] if found else None

    def column(self, name: str) -> int:
        if (index := self.find(name)) is None:
            raise InputError(f"{self.path} has no column {name!r}; {suggestion(name, self.names)}")
        return index

    def cells(self, column: int) -> list[str]:
        return [row[column] for _, row in self._rows]

    def texts(self, column: int) -> list[str]:
        cells = self.cells(column)
        if "" in cells:
            raise InputError(f"{self.place(cells.index(''), column)}: the cell is empty; fill it or remove the row")
        return cells

    def numbers(self, column: int) -> NDArray[np.float64]:
        return np.array([self._number(cell, row, column) for row, cell in enumerate(self.texts(column))])

    def _number(self, cell: str, row: int, column: int) -> float:
        if not is_number(cell) or math.isinf(value := float(cell.replace(",", "."))):
            raise InputError(f"{self.place(row, column)}: {cell[:40]!r} is not a plain number; correct or remove it")
        if _THOUSANDS.fullmatch(cell) and not self._is_decimal_mark(cell[-4]):
            raise InputError(
                f"{self.place(row, column)}: the {cell[-4]!r} in {cell!r} may mark decimals or thousands; "
                "save the table with decimal points and no thousands separators"
            )
        return value

    def _is_decimal_mark(self, mark: str) -> bool:
        """The cells that can be read in only one way decide. With none, the delimiter does."""
        if self._decimal_marks is None:
            cells = (cell for _, row in self._rows for cell in row)
            plain = (cell for cell in cells if is_number(cell) and not _THOUSANDS.fullmatch(cell))
            self._decimal_marks = {each for cell in plain for each in ".," if each in cell}
        usual = set() if self._delimiter == ";" else {"."}
        return (self._decimal_marks or usual) == {mark}


def _rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(tidy := list(map(_tidy, cells))):
                yield line, tidy
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {line}: {error}; look for a quote that is never closed") from None


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _find_header(path: Path, text: str, wanted: Sequence[str]) -> tuple[str, int]:
    """The delimiter and the header's line: the row with most of the wanted names, then most words."""
    keys, start = set(map(_key, wanted)), text[: 2**20]
    candidates = [
        ((len(keys.intersection(map(_key, cells))), sum(not is_number(cell) for cell in cells if cell)), -line, mark)
        for mark in _DELIMITERS
        for line, cells in itertools.islice(_rows(path, start, mark), _HEADER_WITHIN_ROWS)
        if not cells[0].lower().startswith("sep=")
    ]
    if not candidates:
        raise InputError(f"{path} is empty; it needs a header row and data")
    _, line, delimiter = max(candidates, key=lambda candidate: candidate[:2])
    return delimiter, -line


def read_table(path: Path, wanted: Sequence[str]) -> Table:
    """The table whose header has the `wanted` columns, in any letter case."""
    text = read_text(path, MAX_BYTES, "convert it to .npy or .npz")
    delimiter, header_line = _find_header(path, text, wanted)
    (_, names), *rows = itertools.dropwhile(lambda row: row[0] < header_line, _rows(path, text, delimiter))
    for name in wanted:
        Table(path, list(filter(None, names)), [], delimiter).column(name)
    rows = [row for row in rows if row[1] != names]  # Files that were joined repeat their header.
    if not rows:
        raise InputError(f"{path} has a header and no rows; add some")
    # pandas writes its row numbers as a first column with no name.
    counts_rows = not names[0] and len({cells[0] for _, cells in rows if cells[0].isdigit()}) == len(rows)
    kept = [index for index, name in enumerate(names) if name]
    for position, (line, cells) in enumerate(rows):
        cells += [""] * (len(names) - len(cells))
        named = [cells[index] for index in kept]
        if _filled(cells) > _filled(named) + counts_rows:
            raise InputError(
                f"{path}, row {line}: a cell stands in a column with no name; name the column, "
                f"or put quotes around any cell that holds a {delimiter!r}"
            )
        rows[position] = (line, named)
    return Table(path, [names[index] for index in kept], rows, delimiter)
