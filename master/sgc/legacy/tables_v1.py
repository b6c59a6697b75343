"""This module reads tables as preparation 1 did, bugs included. So an old run resumes and predicts as it began.

That reader turned every column into text. The behaviour of this module must never change.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sgc.files.formats.raw_rows import Grid, RawRows
from sgc.files.reading import TableReader
from sgc.files.tables import Table, tidy_all
from sgc.files.values.bulk import with_plain_numbers
from sgc.files.values.columns import DATES, NUMBERS, Cells, ColumnParser
from sgc.files.values.dates import split_date
from sgc.files.values.missing import is_missing
from sgc.files.values.numbers import Reading, split_number
from sgc.files.values.parsed import Readings, Texts
from sgc.legacy.tables_v2 import CellsV2, TableReaderV2
from sgc.preparation.inputs import Inputs, TableInputs


def _read_number(cell: str) -> Reading | None:
    """Whatever followed an amount of money was dropped."""
    parts = split_number(cell)
    if parts is None:
        return None
    return parts.reading._replace(unit=parts.currency or parts.reading.unit)


def _read_date(cell: str) -> Reading | None:
    """A time's zone was dropped."""
    found = split_date(cell)
    return found[0] if found else None


class _Cells(CellsV2):
    def missing_words(self, column: int) -> set[str]:
        return set(filter(is_missing, self.words(column).distinct))

    def holds_codes(self, column: int) -> bool:
        return False

    def loses_digits(self, column: int) -> bool:
        return False

    def number_parser(self, column: int) -> ColumnParser:
        return NUMBERS

    def _read_text(self, kind: ColumnParser, texts: Texts) -> Readings:
        if kind is DATES:
            return Readings.of_each(texts, _read_date)
        return with_plain_numbers(texts, lambda others: Readings.of_each(others, _read_number))


class TableReaderV1(TableReader):
    version = 1
    keeps_types = False

    def cells(self, table: Table, earlier: Cells | None = None, spellings: Sequence[str] | None = None) -> Cells:
        return _Cells(table, earlier)

    def as_column(self, values: Any) -> Any:
        return np.asarray(values)

    def _rows(self, grid: Grid) -> RawRows:
        return RawRows(grid._replace(typed_column=None), has_footnotes=False)

    def _column(self, column: Any, *, categorical: bool) -> Texts | None:
        try:
            if isinstance(column, pa.Array | pa.ChunkedArray):
                array = column
            else:
                array = pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):  # The cells have several types.
            array = pa.array(["" if cell is None else str(cell) for cell in column])
        if pa.types.is_boolean(array.type):
            array = pc.if_else(array, "True", "False")
        try:
            texts = pc.fill_null(pc.cast(array, pa.large_string()), "")
        except pa.ArrowException:
            return None
        return tidy_all(texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts)


def reader_of(inputs: Iterable[Inputs], version: int = TableReader.version) -> TableReader:
    """Return the reader that a stored run began with. A run without a table had the reader of this `version`."""
    tables = [each for each in inputs if isinstance(each, TableInputs)]
    version = min((table.reader for table in tables), default=version)
    earlier = {reader.version: reader for reader in (TableReaderV1, TableReaderV2)}
    return earlier.get(version, TableReader)(next((table.column_names for table in tables), None))
