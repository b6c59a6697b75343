"""This module finds a table's header and its last row. A file may have a title above them, and notes below."""

import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from sgc.data.cells.dates import read_date
from sgc.data.cells.missing import AMONG_NUMBERS
from sgc.data.cells.numbers import read_number
from sgc.data.cells.parsed import Texts
from sgc.files.names import name_key, tidy
from sgc.messages import counted, shortened

Row = tuple[int, list[str]]
"""A row is a line number, and the cells that start on that line."""

_HEADER_WITHIN_ROWS = 50
_FIGURES = re.compile(r"[\d.,eE+-]*")
_MOST_NOTE_ROWS = 40
_SAMPLE_ROWS = 50


class Block(NamedTuple):
    """A block is many rows of one width on consecutive lines, as columns."""

    first_line: int
    columns: list[Texts]

    def rows(self) -> Iterator[Row]:
        cells = zip(*(column.to_pylist() for column in self.columns), strict=True)
        return enumerate(map(list, cells), self.first_line)


def best_header(rows: Iterable[Row], wanted: Sequence[str] | None) -> tuple[int, int, int]:
    """Find the row with most of the wanted names, and then most words.

    Return those two counts and its negated line number, or zeros if there is no row.
    `wanted` is None for a file with no header. The row is then the first with several cells,
    and the second count is that of the rows which are as wide.
    """
    filled = itertools.islice((row for row in rows if not is_blank(row[1])), _HEADER_WITHIN_ROWS)
    candidates = [(line, cells) for line, cells in filled if not tidy(cells[0]).lower().startswith("sep=")]
    if wanted is None and candidates:
        line, first = next((row for row in candidates if len(row[1]) > 1), candidates[0])
        return 0, sum(len(cells) == len(first) > 1 for _, cells in candidates), -line
    keys = set(map(name_key, wanted or ()))
    best = (-1, 0, 0)
    for line, cells in candidates:
        words = sum(not _FIGURES.fullmatch(tidy(cell)) for cell in cells)
        best = max(best, (len(keys.intersection(map(name_key, cells))), words, -line))
    return best if best[2] else (0, 0, 0)


def is_blank(cells: list[str]) -> bool:
    return not any(map(tidy, cells))


def without_footnotes(rows: Iterator[Row | Block], width: int, notes: list[str]) -> Iterator[Row | Block]:
    """Yield the rows below the header, up to the notes. `notes` gets a line that counts those."""
    last = deque[Row]()
    sample = list[list[str]]()
    for row in rows:
        if isinstance(row, Block):
            yield from last
            last.clear()
            yield row
            continue
        last.append(row)
        if len(last) > _MOST_NOTE_ROWS:
            yield last.popleft()
        if len(sample) < _SAMPLE_ROWS and not is_blank(row[1]):
            sample.append(row[1])
    ending = list(last)
    start = _first_footnote([cells for _, cells in ending], _measured_columns(sample, width), width)
    footnotes = [(line, cells) for line, cells in ending[start:] if not is_blank(cells)]
    if not footnotes:
        yield from ending
        return
    yield from ending[:start]
    line, cells = footnotes[0]
    first = shortened(next(filter(None, map(tidy, cells))), 40)
    notes.append(f"Left out {counted(len(footnotes), 'row')} of notes below the table, from row {line}: {first}.")


def _first_footnote(rows: Sequence[list[str]], measured: set[int], width: int) -> int:
    """Notes follow a blank row, or begin with a caption such as `Source:`. A row of data must stand above them."""
    start = len(rows)
    for index in reversed(range(len(rows))):
        cells = [tidy(cell) for cell in rows[index]]
        filled = [cell for cell in cells if cell]
        is_sparse_prose = 2 * len(filled) <= width and any(" " in cell or ":" in cell for cell in filled)
        if not filled or (is_sparse_prose and len(filled) == 1 and ": " in f"{filled[0]} "):
            start = index
        elif not (is_sparse_prose or any(_is_word(cells[column]) for column in measured if column < len(cells))):
            return start
    return len(rows)


def _measured_columns(sample: Sequence[list[str]], width: int) -> set[int]:
    """Return the columns that hold mostly numbers or dates."""
    words = (sum(_is_word(tidy(cells[column])) for cells in sample if column < len(cells)) for column in range(width))
    return {column for column, count in enumerate(words) if 2 * count < len(sample)}


def _is_word(cell: str) -> bool:
    return not (cell.lower() in AMONG_NUMBERS or read_number(cell) or read_date(cell))
