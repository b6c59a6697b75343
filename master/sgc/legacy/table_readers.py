"""This module reads tables as readers 1 and 2 did, bugs included. So an old run resumes and predicts as it began.

That reader turned every column into text. The behaviour of this module must never change.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sgc.data.cells import bulk, typed
from sgc.data.cells.bulk import with_plain_numbers
from sgc.data.cells.column_parser import DATES, NUMBERS, Cells, ColumnParser
from sgc.data.cells.dates import split_date
from sgc.data.cells.missing import is_missing
from sgc.data.cells.numbers import Reading, split_number
from sgc.data.cells.parsed import Floats, Mask, Readings, Texts
from sgc.data.preprocessing.input_coding import Inputs, TableInputs
from sgc.data.tables.raw_rows import Grid, RawRows
from sgc.data.tables.table import Table, tidy_all
from sgc.data.tables.table_reader import TableReader


class CellsV2(Cells):
    checks_groups_and_times = False

    def _are_listed(self, kind: ColumnParser, column: int, values: Floats) -> Mask:
        """A number with a decimal comma never matched."""
        return np.isin(values[0], bulk.read_numbers(pa.array(self.spellings, typed.TEXT)).values[0])


class TableReaderV2(TableReader):
    version = 2

    def cells(self, table: Table, earlier: Cells | None = None, spellings: Sequence[str] | None = None) -> Cells:
        return CellsV2(table, earlier, spellings)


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
