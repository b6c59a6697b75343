"""A `TableReader` opens a table of any format, whole or in pieces. A format's library is loaded only when needed."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sgc.data.tables import parts
from sgc.errors import InputError, NoRowsError
from sgc.files.names import tidy
from sgc.files.text import PACKED_SUFFIXES, Limit
from sgc.messages import listed

if TYPE_CHECKING:
    from sgc.data.cells.column_parser import Cells
    from sgc.data.tables.raw_rows import Grid, RawRows
    from sgc.data.tables.table import Table

_PARQUET = (".parquet", ".pq")
_WORKBOOK = (".xlsx", ".xlsm")
SUFFIXES = (".csv", ".tsv", ".tab", ".txt", *PACKED_SUFFIXES, *_PARQUET, *_WORKBOOK)
PART_SUFFIXES = (".csv", ".tsv", *PACKED_SUFFIXES, *_PARQUET)

_LIMIT = Limit(256 * 2**20, "use fewer rows, or convert it to .npy or .npz")
_PANDAS_INDEX = "__index_level_0__"


class TableReader:
    """A run stores the `version` of its reader. `sgc.legacy` has the reader of each earlier version."""

    version = 3
    keeps_types = True

    def __init__(self, column_names: Sequence[list[str]] | None = None) -> None:
        """With `column_names`, files have no header. Their columns get the list of names that is as long as a row.

        If there is no list at all, the columns are named by their positions.
        """
        self._column_names = column_names

    def read(self, path: Path, wanted: Sequence[str]) -> "Table":
        """`wanted` names the columns by which to tell the header from a title."""
        (table,) = self._tables(path, wanted, _LIMIT, whole=True)
        return table

    def pieces(self, path: Path, wanted: Sequence[str]) -> Iterator["Table"]:
        """Yield the rows that `read` would give, a piece at a time."""
        return self._tables(path, wanted, _LIMIT, whole=False)

    def stream(self, path: Path, wanted: Sequence[str]) -> Iterator["Table"]:
        """Yield a table of any length in pieces, without a row of totals. The last piece has all the notes."""
        pieces = self._tables(path, wanted, None, whole=False)
        last = next(pieces)
        for piece in pieces:
            yield last
            last = piece
        yield last.without_totals()

    def from_object(self, data: Any, source: str = "the data") -> "Table | None":
        """Convert a data frame, a mapping of columns, a row mapping or a list of rows. Return None for other data."""
        import pyarrow as pa

        if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
            names = dict.fromkeys(key for row in data for key in row)
            data = {name: [row.get(name) for row in data] for name in names}
        if hasattr(data, "items"):
            pairs = [(str(name), cells if _is_column(cells) else [cells]) for name, cells in data.items()]
            return self.from_columns(source, [name for name, _ in pairs], [cells for _, cells in pairs])
        if hasattr(data, "__arrow_c_stream__"):
            table = pa.table(data)
            return self.from_columns(source, table.column_names, table.columns)
        return None

    def from_columns(
        self,
        source: str,
        names: Sequence[str],
        columns: Sequence[Any],
        rows_before: int = 0,
        categorical: Collection[str] = (),
    ) -> "Table":
        from sgc.data.tables.table import Table

        lengths = set(map(len, columns))
        if len(lengths) != 1:
            raise InputError(f"{source} needs columns of one length, and has {sorted(lengths) or 'none'}")
        named = zip(names, columns, strict=True)
        converted = [(name, self._column(column, categorical=name in categorical)) for name, column in named]
        kept = [(name, column) for name, column in converted if column is not None]
        unread = [name for name, column in converted if column is None]
        notes = []
        if unread:
            notes = [f"Left out, as their cells are lists, records or bytes: {listed(unread, len(unread))}."]
        return Table(
            source,
            ["" if name == _PANDAS_INDEX else tidy(name) for name, _ in kept],
            [column for _, column in kept],
            rows_before + 1 + np.arange(lengths.pop()),
            notes=notes,
            is_typed=self.keeps_types,
            has_nulls=self.keeps_types,
        )

    def as_column(self, values: Any) -> Any:
        """Return targets that were given apart from their table, in the form that `from_object` should get."""
        return values

    def cells(self, table: "Table", earlier: "Cells | None" = None, spellings: Sequence[str] | None = None) -> "Cells":
        from sgc.data.cells.column_parser import Cells

        return Cells(table, earlier, spellings)

    def _column(self, column: Any, *, categorical: bool) -> Any:
        from sgc.data.cells import typed

        array = typed.to_arrow(column)
        if categorical and array is not None and not typed.is_categorical(array):
            return array.dictionary_encode()
        return array

    def _rows(self, grid: "Grid") -> "RawRows":
        from sgc.data.tables.raw_rows import RawRows

        return RawRows(grid, has_footnotes=True)

    def _tables(self, path: Path, wanted: Sequence[str], limit: Limit | None, *, whole: bool) -> Iterator["Table"]:
        """With no limit the table is for predicting, so it keeps an empty row that stands among others."""
        header = wanted if self._column_names is None else None
        if path.is_dir():
            yield from self._of_parts(path, wanted, limit, whole=whole)
        elif path.suffix.lower() in _PARQUET:
            from sgc.data.tables.parquet import categorical_columns, read_parquet

            done = 0
            for piece in read_parquet(path, whole=whole, limited=limit is not None):
                declared = categorical_columns(piece.schema)
                yield self.from_columns(str(path), piece.column_names, piece.columns, done, declared)
                done += len(piece)
        elif path.suffix.lower() in _WORKBOOK:
            from sgc.data.tables.workbooks import open_workbook

            with open_workbook(path, header, limit) as grid:
                yield from self._rows(self._named(grid)).tables(whole=whole, keep_empty_rows=not limit)
        else:
            from sgc.data.tables.delimited import open_delimited

            grid = self._named(open_delimited(path, header, limit))
            yield from self._rows(grid).tables(whole=whole, keep_empty_rows=not limit)

    def _of_parts(self, folder: Path, wanted: Sequence[str], limit: Limit | None, *, whole: bool) -> Iterator["Table"]:
        from sgc.data.tables.parquet import MAX_CELLS

        def pieces() -> Iterator[tuple[Path, "Table"]]:
            cells = 0
            for path in parts.parts_in(folder, PART_SUFFIXES):
                with suppress(NoRowsError):  # Spark writes a part for each task, even for one with no rows.
                    for piece in self._tables(path, wanted, limit, whole=whole) if path.stat().st_size else ():
                        cells += len(piece) * len(piece.names)
                        if limit and cells > MAX_CELLS:
                            raise InputError(f"{folder} has over {MAX_CELLS:,} cells", remedy="use fewer parts")
                        yield path, piece
            if not cells:
                raise InputError(f"the parts in {folder} have no rows", remedy="add some")

        tables = parts.aligned(folder, pieces())
        yield from [parts.joined(folder, list(tables))] if whole else tables

    def _named(self, grid: "Grid") -> "Grid":
        return grid if self._column_names is None else grid.with_names(self._column_names)


def _is_column(cells: object) -> bool:
    return hasattr(cells, "__len__") and not isinstance(cells, str | bytes | Mapping) and getattr(cells, "ndim", 1) > 0
