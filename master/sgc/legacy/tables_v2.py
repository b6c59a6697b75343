"""This module reads tables as version 2 of the reader did. So a run keeps the rows and the split that it began with."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sgc.files.reading import TableReader
from sgc.files.tables import Table
from sgc.files.values import bulk, typed
from sgc.files.values.columns import Cells, ColumnParser
from sgc.files.values.parsed import Floats, Mask


class CellsV2(Cells):
    checks_groups_and_times = False

    def _are_listed(self, kind: ColumnParser, column: int, values: Floats) -> Mask:
        """A number with a decimal comma never matched."""
        return np.isin(values[0], bulk.read_numbers(pa.array(self.spellings, typed.TEXT)).values[0])


class TableReaderV2(TableReader):
    version = 2

    def cells(self, table: Table, earlier: Cells | None = None, spellings: Sequence[str] | None = None) -> Cells:
        return CellsV2(table, earlier, spellings)
