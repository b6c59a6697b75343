"""This module finds the header among the first rows of a file, which may have a title above it."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from sgc.files.names import name_key, tidy
from sgc.files.values.parsed import Texts

Row = tuple[int, list[str]]
"""A row is a line number, and the cells that start on that line."""

_HEADER_WITHIN_ROWS = 50
_FIGURES = re.compile(r"[\d.,eE+-]*")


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
