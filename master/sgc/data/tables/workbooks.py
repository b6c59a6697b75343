"""This module reads Excel's `.xlsx`. A formula gives the value that was saved with it."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import openpyxl

from sgc.activity import activity
from sgc.data.cells import typed
from sgc.data.tables.header import Row, best_header
from sgc.data.tables.raw_rows import Grid
from sgc.errors import InputError
from sgc.files.text import Limit

_MOST_CELLS = 2**26
"""Empty cells count too, because a few bytes can place one at the far corner of a sheet."""


@contextmanager
def open_workbook(path: Path, wanted: Sequence[str] | None, limit: Limit | None) -> Iterator[Grid]:
    """Open the first sheet of those that have most of the wanted columns."""
    with _reading(path), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if limit:
        limit.check(path, size)
    with path.open("rb") as file, activity(f"Reading {path.name}"):
        with _reading(path), warnings.catch_warnings(action="ignore"):
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        headers = {index: best_header(_rows(path, sheet), wanted) for index, sheet in enumerate(sheets)}
        filled = [index for index, header in headers.items() if header[2]]
        if not filled:
            raise InputError(f"{path} is empty", remedy="it needs a header row and data")
        chosen = max(filled, key=lambda index: headers[index][0])
        others = ", ".join(repr(sheets[index].title) for index in filled if index != chosen)
        notes = []
        if others:
            notes = [f"Of {path.name}, the sheet {sheets[chosen].title!r} was read, and not {others}."]
        yield Grid(str(path), _rows(path, sheets[chosen]), -headers[chosen][2], notes, typed_column=_column)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # A damaged workbook can raise anything.
        raise InputError(
            f"{path} cannot be read as a workbook ({error})", remedy="save it again, with no password"
        ) from None


def _rows(path: Path, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs write wrong ones.
    count = 0
    with _reading(path):
        for line, cells in enumerate(sheet.iter_rows(), 1):
            count += max(1, len(cells))
            if count > _MOST_CELLS:
                raise InputError(f"{path} spans more than {_MOST_CELLS:,} cells", remedy="save its table as CSV")
            yield line, [*map(_text, cells)]


class _TypedCell(str):
    """This is a cell's text, by which the header and blank rows are found. It remembers the cell's value."""

    value: object


def _text(cell: Any) -> str:
    """A number's format counts where it changes the meaning: as a percentage, or as a code with leading zeros."""
    value = cell.value
    if value is None or isinstance(value, str):
        return value or ""
    shown = cell.number_format or ""
    if isinstance(value, int | float) and not isinstance(value, bool) and "%" in shown:
        return f"{100 * value:.15g}%"
    text = _TypedCell(value)
    text.value = value
    if type(value) is int and value >= 0 and len(shown) > 1 and not shown.strip("0"):
        text.value = text.zfill(len(shown))
    return text


def _column(cells: Sequence[str]) -> typed.TypedColumn:
    return typed.to_arrow([cell.value if isinstance(cell, _TypedCell) else cell or None for cell in cells])
