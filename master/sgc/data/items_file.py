"""This module reads the items of `sgc map`: the lines of a JSON Lines file, or the rows of a table as dicts."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from sgc.data.cells.column_parser import NUMBERS, Cells
from sgc.data.readers import is_table
from sgc.data.tables.table_reader import TableReader
from sgc.errors import InputError, require_local
from sgc.files.text import Limit, TextFile

_JSON_LINES = (".jsonl", ".ndjson")
_LIMIT = Limit(256 * 2**20, "split it, or call sgc.map from Python")
_LOOKS_LIKE_A_FLOAT = re.compile(r"[eE]|[.,][0-9]{0,2}$")
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_PADDED = re.compile(r"0[0-9]+")
_FLAGS = {"true": True, "false": False, "": None}


def read_items(path: Path) -> list[Any]:
    require_local("the file of items", path)
    if not (path.is_file() or is_table(path)):
        raise InputError(f"{path} is no file", remedy="give a JSON Lines file or a table")
    if path.is_file() and {suffix.lower() for suffix in path.suffixes[-2:]}.intersection(_JSON_LINES):
        items = _lines(path)
    elif is_table(path):
        items = _rows(path)
    else:
        raise InputError(f"{path} is neither JSON Lines nor a table", remedy="name it .jsonl, .csv, .parquet or .xlsx")
    if not items:
        raise InputError(f"{path} has no items", remedy="write one on each line")
    return items


def _lines(path: Path) -> list[Any]:
    items = []
    for number, line in enumerate(TextFile(path, _LIMIT).lines(), 1):
        try:
            if line.strip():
                items.append(json.loads(line))
        except (ValueError, RecursionError) as error:
            problem = f"{path}, line {number} is not JSON ({getattr(error, 'msg', 'it is too large')})"
            raise InputError(problem, remedy="write one whole value on each line") from None
    return items


def _rows(path: Path) -> list[dict[str, Any]]:
    table = TableReader().read(path, ())
    for name in table.names:
        if table.names.count(name) > 1:
            raise InputError(f"{path} has two columns named {name!r}", remedy="rename one")
    cells = Cells(table)
    columns = [_column(cells, index) for index in range(len(table.names))]
    return [dict(zip(table.names, row, strict=True)) for row in zip(*columns, strict=True)]


def _column(cells: Cells, index: int) -> list[Any]:
    """A column of text becomes booleans, whole numbers or floats if all its cells are such. An empty cell is None.

    Digits with leading zeros are codes, and stay text.
    """
    table = cells.table
    if table.has_nulls:
        return list(table.columns[index].to_pylist())
    texts: list[str] = table.texts(index).to_pylist()
    if {text.lower() for text in texts} <= _FLAGS.keys():
        return [_FLAGS[text.lower()] for text in texts]
    readings = cells.readings(NUMBERS, index)
    has_units = readings.units.each(bool)[readings.read].any()
    if has_units or readings.unreadable.any() or not readings.read.any() or any(map(_PADDED.fullmatch, texts)):
        return [text or None for text in texts]
    values = cells.values(NUMBERS, index)
    is_whole = not ((values % 1 > 0).any() or any(map(_LOOKS_LIKE_A_FLOAT.search, texts)))

    def number(text: str, value: float) -> float | None:
        if _INFINITY.fullmatch(text):  # In data to train on, that counts as a missing value.
            return float(text)
        if np.isnan(value):
            return None
        if not is_whole:
            return value
        return int(text) if text.lstrip("+-").isdecimal() else int(value)  # A float would round a long number.

    return list(map(number, texts, values.tolist()))
