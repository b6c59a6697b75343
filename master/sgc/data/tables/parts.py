"""A folder of parts is one table, as Spark and pandas write it. A subfolder `NAME=VALUE` gives its parts a column."""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import numpy as np

from sgc.errors import InputError
from sgc.messages import Setting, listed

if TYPE_CHECKING:
    from sgc.data.tables.table import Table

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_NUMBER = re.compile(r"[0-9]+")
_NO_DATA = (".", "_")
"""Spark's marks and checksums begin so."""


def parts_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Return the parts in their order, or none if the folder holds anything else."""
    parts = []
    for root, subfolders, names in os.walk(folder):
        subfolders[:] = [name for name in subfolders if "=" in name or not name.startswith(_NO_DATA)]
        found = [Path(root, name) for name in names if not name.startswith(_NO_DATA)]
        if any("=" not in name for name in subfolders) or any(path.suffix.lower() not in suffixes for path in found):
            return []
        parts += found
    return sorted(parts, key=lambda path: _NUMBER.sub(lambda digits: digits[0].zfill(20), str(path)))


def aligned(folder: Path, pieces: Iterable[tuple[Path, "Table"]]) -> Iterator["Table"]:
    """Yield the pieces with the columns of their subfolders, and with all columns in the first piece's order."""
    import pyarrow as pa

    first: Table | None = None
    for path, read in pieces:
        pairs = [unquote(name).partition("=")[::2] for name in path.relative_to(folder).parent.parts]
        added = {name: value for name, value in pairs if name not in read.names}
        missing = None if read.is_typed else ""
        columns = [
            pa.array([missing if text == _NO_VALUE else text] * len(read), pa.string()) for text in added.values()
        ]
        piece = replace(read, names=[*read.names, *added], columns=[*read.columns, *columns])
        first = first or piece
        if sorted(piece.names) != sorted(first.names) or piece.is_typed != first.is_typed:
            differing = sorted(set(piece.names) ^ set(first.names))
            what = f"in the columns {listed(differing)}" if differing else "in its format"
            remedy = "give all parts the same columns. If they have no header, pass " + Setting("header", False)
            raise InputError(f"{piece.source} differs from {first.source} {what}", remedy=remedy)
        if piece.names != first.names:
            piece = replace(
                piece, names=first.names, columns=[piece.columns[piece.column(name)] for name in first.names]
            )
        yield piece


def joined(folder: Path, tables: list["Table"]) -> "Table":
    """The rows are numbered through all the parts. A column of whole numbers in one part may be floats in another."""
    import pyarrow as pa

    first = tables[0]
    if len({table.delimiter for table in tables}) > 1 and len(first.names) > 1:
        raise InputError(f"the parts in {folder} have different delimiters", remedy="save them alike")
    columns = []
    for index, name in enumerate(first.names):
        try:
            pieces = [pa.table({name: table.columns[index]}) for table in tables]
            columns.append(pa.concat_tables(pieces, promote_options="permissive").column(0).combine_chunks())
        except pa.ArrowException:
            types = {str(table.columns[index].type): table.source for table in reversed(tables)}
            found = " and ".join(f"{kind} in {source}" for kind, source in list(types.items())[:3])
            raise InputError(f"the column {name!r} is {found}", remedy="give it one type in all parts") from None
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    lines = 1 + np.arange(sum(map(len, tables)))
    return replace(first, source=str(folder), columns=columns, lines=lines, notes=notes, empty_lines=())
