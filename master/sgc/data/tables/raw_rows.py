"""`RawRows` turns rows of cells into a table. It skips a title above the header, blank rows and repeated headers."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sgc.data.cells import typed
from sgc.data.cells.parsed import Texts
from sgc.data.tables.header import Block, Row, is_blank, without_footnotes
from sgc.data.tables.table import Table, piece_rows, tidy_all
from sgc.errors import InputError, NoRowsError
from sgc.files.names import tidy

_MARKDOWN_FENCE = ["```"]


class Grid(NamedTuple):
    """A grid is all the rows of a text file or a sheet."""

    source: str
    rows: Iterator[Row | Block]
    header_line: int
    notes: list[str]
    delimiter: str = ""
    typed_column: Callable[[Sequence[str]], typed.TypedColumn] | None = None
    """This makes a column of cells that know their types."""
    has_header: bool = True

    def with_names(self, choices: Sequence[list[str]]) -> "Grid":
        """Put a header above a grid that has none. Of any `choices`, it is the one that fits the first row."""
        if not self.header_line:
            return self
        rows = itertools.dropwhile(lambda row: row[0] < self.header_line, self.rows)
        first = next(rows)
        width = len(first[1])
        by_width = {len(names): names for names in choices or [[str(position) for position in range(width)]]}
        if width not in by_width:
            raise InputError(
                f"{self.source} has {width:,} columns, and the training table had no header and {max(by_width):,}",
                remedy="give the same columns in the same order, with or without the target",
            )
        if list(map(tidy, first[1])) == by_width[width]:
            self.notes.append(f"Row {self.header_line} looks like a header, and was read as data.")
        return self._replace(rows=itertools.chain([(self.header_line, by_width[width]), first], rows), has_header=False)


class _Piece(NamedTuple):
    lines: NDArray[np.int64]
    columns: list[Any]


class RawRows:
    def __init__(self, grid: Grid, *, has_footnotes: bool) -> None:
        if not grid.header_line:
            raise InputError(f"{grid.source} is empty", remedy="it needs a header row and data")
        self._grid = grid
        self._notes = grid.notes
        self._empty_lines: list[int] = []
        rows = itertools.dropwhile(lambda row: row[0] < grid.header_line, grid.rows)
        self._header: list[str] = next(rows)[1]
        self._names = list(map(tidy, self._header))
        self._rows: Iterator[Row | Block] = rows
        if has_footnotes:
            self._rows = without_footnotes(rows, len(self._names), self._notes)

    def tables(self, *, whole: bool, keep_empty_rows: bool) -> Iterator[Table]:
        """Yield the whole table, or one piece at a time."""
        # A typed column gets its type from all of its cells, so it is not joined from pieces.
        size = None if whole and self._grid.typed_column else piece_rows(len(self._names))
        pieces = self._pieces(self._filled_rows(keep_empty_rows=keep_empty_rows), size)
        first = next(pieces, None)
        if first is None:
            raise NoRowsError(f"{self._grid.source} has a header and no rows", remedy="add some")
        if whole:
            first = _joined([first, *pieces])
        for piece in itertools.chain([first], pieces):
            yield self._table(piece)

    def _filled_rows(self, *, keep_empty_rows: bool) -> Iterator[Row | Block]:
        width = len(self._names)
        empty = list[int]()
        waiting = list[int]()
        for row in self._in_plain_blocks():
            line, cells = row
            is_block = isinstance(row, Block)
            if not is_block and is_blank(cells) and not (keep_empty_rows and len(cells) == width == 1):
                if len(cells) <= 1 and width != 1:
                    continue  # A blank line is no row with empty cells, so it gets no note.
                is_row = self._grid.delimiter and len(cells) >= width
                if is_row and keep_empty_rows:
                    waiting.append(line)
                    continue
                empty.append(line)
                if is_row:
                    self._empty_lines.append(line)
            elif is_block or not self._is_decoration(cells):
                yield from ((each, [""] * width) for each in waiting)
                waiting.clear()
                yield row
        empty = sorted(empty + waiting)
        if empty:
            self._notes.append(f"Rows with every cell empty were passed over: {len(empty):,}, from row {empty[0]}.")

    def _is_decoration(self, cells: list[str]) -> bool:
        may_be_header = self._grid.has_header and cells[-1] == self._header[-1]
        return cells == _MARKDOWN_FENCE or (may_be_header and [*map(tidy, cells)] == self._names)

    def _in_plain_blocks(self) -> Iterator[Row | Block]:
        """Tidy each block. One that has a blank row, a header or another width is split into its rows."""
        for row in self._rows:
            if not isinstance(row, Block):
                yield row
                continue
            columns = list(map(tidy_all, row.columns))
            if len(columns) != len(self._names) or _has_row(columns, self._names) or _has_row(columns, None):
                yield from row.rows()
            else:
                yield row._replace(columns=columns)

    def _pieces(self, rows: Iterator[Row | Block], size: int | None) -> Iterator[_Piece]:
        width = len(self._names)
        short = list[int]()
        gathered = list[Row]()
        for row in rows:
            if gathered and (isinstance(row, Block) or len(gathered) == size):
                yield self._piece_of(gathered)
                gathered = []
            if isinstance(row, Block):
                yield _Piece(row.first_line + np.arange(len(row.columns[0])), row.columns)
                continue
            line, cells = row
            if len(cells) != width:
                if not is_blank(cells[width:]):
                    raise self._nameless(line)
                if self._grid.delimiter and any(self._names[len(cells) :]):
                    short.append(line)
                cells = (cells + [""] * width)[:width]
            gathered.append((line, cells))
        if short:
            self._notes.append(f"Short rows were filled with missing values: {len(short):,}, from row {short[0]}.")
        if gathered:
            yield self._piece_of(gathered)

    def _piece_of(self, rows: list[Row]) -> _Piece:
        columns = zip(*(cells for _, cells in rows), strict=True)
        return _Piece(np.array([line for line, _ in rows]), list(map(self._grid.typed_column or _tidy_texts, columns)))

    def _table(self, piece: _Piece) -> Table:
        """pandas and R write the names of rows as a first column with no name, so that one may have cells."""
        grid = self._grid
        names = []
        columns = []
        for index, (name, column) in enumerate(zip(self._names, piece.columns, strict=True)):
            filled = -1
            if not name:
                filled = pc.index(pc.not_equal(tidy_all(typed.as_text(column)), ""), True).as_py()
            if filled >= 0 and index:
                raise self._nameless(piece.lines[filled])
            if name or filled >= 0:
                names.append(name)
                columns.append(column)
        is_typed = grid.typed_column is not None
        return Table(
            grid.source,
            names,
            columns,
            piece.lines,
            grid.delimiter,
            self._notes,
            is_typed,
            empty_lines=self._empty_lines,
        )

    def _nameless(self, line: int) -> InputError:
        remedy = "name the column"
        if self._grid.delimiter:
            remedy += f", or put quotes around any cell that holds a {self._grid.delimiter!r}"
        return InputError(f"{self._grid.source}, row {line}: a cell stands in a column with no name", remedy=remedy)


def _tidy_texts(cells: Sequence[str]) -> Texts:
    return tidy_all(pa.array(cells, typed.TEXT))


def _has_row(columns: list[Texts], cells: list[str] | None) -> bool:
    """Tell whether some row has exactly these cells. None stands for a blank row."""
    matches = True
    for column, cell in zip(columns, cells or [""] * len(columns), strict=True):
        matches = pc.and_(matches, pc.equal(column, cell))
        if not pc.any(matches).as_py():
            return False
    return True


def _joined(pieces: list[_Piece]) -> _Piece:
    """Join one column at a time, and let go of its parts, so that the table is never held twice."""
    if len(pieces) == 1:
        return pieces[0]
    width = len(pieces[0].columns)
    columns = [pa.concat_arrays([piece.columns.pop() for piece in pieces]) for _ in range(width)]
    return _Piece(np.concatenate([piece.lines for piece in pieces]), columns[::-1])
