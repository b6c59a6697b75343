"""This module reads CSV and TSV, with any common delimiter.

Python's reader copes with what people write by hand. Arrow's is ten times as fast, and reads the blocks of a long
file that are regular: one row on each line, all of one width, with quotes only around whole cells.
"""

import csv
import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sgc.data.tables.header import Block, Row, best_header
from sgc.data.tables.raw_rows import Grid
from sgc.errors import InputError
from sgc.files.text import Limit, TextFile, lines_of

_DELIMITERS = ",\t;|"
_START_LINES = 500


def open_delimited(path: Path, wanted: Sequence[str] | None, limit: Limit | None) -> Grid:
    file = TextFile(path, limit, code_page=True)
    start = "".join(itertools.islice(file.lines(), _START_LINES))
    # Without a header, commas are tried last. Beside another delimiter, they may mark decimals.
    marks = _DELIMITERS[::-1] if wanted is None else _DELIMITERS
    headers = {mark: best_header(_until_broken(_Parser(path, [start], mark)), wanted) for mark in marks}
    delimiter = max(headers, key=headers.__getitem__)
    return Grid(str(path), iter(_Parser(path, file.blocks(), delimiter)), -headers[delimiter][2], file.notes, delimiter)


def _until_broken(rows: Iterable[Row | Block]) -> Iterator[Row]:
    with suppress(InputError):
        yield from (row for row in rows if not isinstance(row, Block))


class _Parser:
    """The first and the last block are read row by row, because a title and notes may stand there."""

    def __init__(self, path: Path, blocks: Iterable[str], delimiter: str) -> None:
        self._path = path
        self._blocks = itertools.pairwise(itertools.chain(blocks, [""]))
        self._delimiter = delimiter
        self._waiting = deque[str]()
        self._lines_read = 0
        self._has_ended = False

    def __iter__(self) -> Iterator[Row | Block]:
        reader = csv.reader(self._lines(), delimiter=self._delimiter, skipinitialspace=True)
        width = 0
        for text, next_text in self._blocks:
            block = self._as_block(text, width) if next_text else None
            if block:
                yield block
                continue
            self._waiting += lines_of(text)
            while self._waiting:
                line = self._lines_read + 1
                try:
                    cells = next(reader)
                    if self._has_ended or (self._lines_read > line and self._swallows_rows(cells, width)):
                        raise csv.Error("a cell runs on into the rows below")
                except csv.Error as error:
                    problem = f"{self._path}, row {line}: {error}"
                    raise InputError(problem, remedy="look for a quote that is never closed") from None
                yield line, cells
                width = len(cells) or width

    def _lines(self) -> Iterator[str]:
        """The reader asks for a line past its block only if a quote is still open."""
        while True:
            while self._waiting:
                self._lines_read += 1
                yield self._waiting.popleft()
            text, _ = next(self._blocks, ("", ""))
            if not text:
                self._has_ended = True
                return
            self._waiting += lines_of(text)

    def _swallows_rows(self, cells: list[str], width: int) -> bool:
        """`width` is that of the row above."""
        inside = (part.count(self._delimiter) for cell in cells for part in cell.split("\n")[1:-1])
        return width > 2 and set(inside) == {width - 1}

    def _as_block(self, text: str, width: int) -> Block | None:
        if width < 2 or "\ufeff" in text or "\x1a" in text or "\n\n" in text or text[0] == "\n":
            return None
        content = text.encode()
        cell = rf'(?:"(?:[^"\n]|"")*"|[^"\n{self._delimiter}]*)'
        regular = rf"^(?:{cell}[\n{self._delimiter}])*$"
        if '"' in text and not pc.match_substring_regex(pa.scalar(content), regular).as_py():
            return None
        names = [str(index) for index in range(width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(content),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
            )
        except pa.ArrowInvalid:  # Some row has another width.
            return None
        block = Block(self._lines_read + 1, [column.combine_chunks() for column in table.columns])
        self._lines_read += len(table)
        return block
