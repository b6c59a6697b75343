"""This module reads Parquet files."""

from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from sgc.activity import activity
from sgc.data.tables.table import piece_rows
from sgc.errors import InputError, NoRowsError

MAX_CELLS = 2**26


def read_parquet(path: Path, *, whole: bool, limited: bool) -> Iterator[Any]:
    """Yield the file as one Arrow table, or in batches."""
    try:
        with path.open("rb") as opened:
            file = _open(opened)
            rows = file.metadata.num_rows
            width = max(1, file.metadata.num_columns)
            if not rows:
                raise NoRowsError(f"{path} has no rows", remedy="add some")
            if limited and rows * width > MAX_CELLS:
                raise InputError(
                    f"{path} has {rows * width:,} cells and the limit is {MAX_CELLS:,}", remedy="use fewer rows"
                )
            with activity(f"Reading {path.name}", None if whole else rows) as progress:
                for piece in [file.read()] if whole else file.iter_batches(piece_rows(width)):
                    yield piece
                    progress.done += len(piece)
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, FileNotFoundError | PermissionError):
            raise
        raise InputError(
            f"{path} is cut off, damaged or not Parquet ({str(error)[:80]})", remedy="save it again"
        ) from None


def categorical_columns(schema: Any) -> set[str]:
    """Parquet keeps only categories that are strings. pandas notes the others in the file's metadata."""
    with suppress(ValueError, KeyError, TypeError):
        columns = schema.pandas_metadata["columns"]
        return {column["field_name"] for column in columns if column["pandas_type"] == "categorical"}
    return set()


def _open(opened: Any) -> Any:
    """Arrow knows the periods and intervals of pandas only once pandas has told it of them."""
    names = [(field.metadata or {}).get(b"ARROW:extension:name", b"") for field in pq.read_schema(opened)]
    if any(name.startswith(b"pandas.") for name in names):
        with suppress(ImportError):
            import_module("pandas.core.arrays.arrow.extension_types")
    return pq.ParquetFile(opened, pre_buffer=False, buffer_size=2**20)
