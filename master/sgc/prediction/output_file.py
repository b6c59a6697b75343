"""This module writes the rows of `sgc predict`, as CSV or as Parquet."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sgc.data.cells.column_parser import Cells
from sgc.data.dataset import Array
from sgc.data.preprocessing import prediction_cells
from sgc.data.preprocessing.target_coding import TargetCoding
from sgc.data.tables.table import Table
from sgc.errors import InputError
from sgc.prediction.input_batches import InputBatch


class OutputBatch(NamedTuple):
    """These are some rows of the output. The columns that are copied from the input come first."""

    copied: Table | None
    predictions: Array
    header: list[str]


def output_batch(batch: InputBatch, predictions: Array, target: TargetCoding, included: Sequence[str]) -> OutputBatch:
    header = prediction_cells.header(target, predictions)
    files = batch.file_names()
    copied = None
    if included and not isinstance(batch.samples, Cells):
        raise InputError(f"--include copies a column, and {batch.source} is no table", remedy="leave it out")
    if files:
        names = pa.array([name.encode(errors="replace").decode() for name in files], pa.large_string())
        copied = Table(batch.source, ["file"], [names], np.arange(len(files)))
    elif included and isinstance(batch.samples, Cells):
        table = batch.samples.table
        places = list(dict.fromkeys(map(table.column, included)))
        names = [table.names[place] for place in places]
        copied = Table(
            table.source, names, [table.columns[place] for place in places], table.lines, is_typed=table.is_typed
        )
        for name in (name for name in names if name in header):
            raise InputError(f"--include {name} has the name of a column of the predictions", remedy="rename it")
    return OutputBatch(copied, predictions, [*(copied.names if copied else ()), *header])


def write_csv(path: Path, target: TargetCoding, batches: Iterable[OutputBatch]) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        for number, (copied, predictions, header) in enumerate(batches):
            if not number:
                writer.writerow(map(prediction_cells.as_text, header))
            texts = [copied.texts(place).to_pylist() for place in range(len(copied.names))] if copied else []
            columns = [list(map(prediction_cells.as_text, column)) for column in texts]
            writer.writerows(zip(*columns, *prediction_cells.columns(target, predictions), strict=True))


def write_parquet(path: Path, target: TargetCoding, classes: Array | None, batches: Iterator[OutputBatch]) -> None:
    """Numbers and classes keep their types. So do the columns that are copied from a Parquet file."""
    import pyarrow.parquet as pq

    def as_table(batch: OutputBatch) -> Any:
        return pa.table([*_copied_columns(batch.copied), *_typed(target, classes, batch.predictions)], batch.header)

    first = as_table(next(batches))
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in map(as_table, batches):
            try:
                writer.write_table(table.cast(first.schema))
            except pa.ArrowException:
                raise InputError(
                    "a column of --include changes its type within the data", remedy="write a .csv file"
                ) from None


def _copied_columns(table: Table | None) -> list[Any]:
    """A column of mixed values, as a workbook may have, becomes text."""
    if table is None:
        return []
    return [table.texts(place) if pa.types.is_struct(each.type) else each for place, each in enumerate(table.columns)]


def _typed(target: TargetCoding, classes: Array | None, predictions: Array) -> list[Any]:
    if classes is None:
        return list(predictions.reshape(len(predictions), -1).T)
    chosen = target.choose(predictions)
    probabilities = list(predictions.T) if predictions.ndim == 2 else []
    if predictions.ndim > 2 and target.kind == "labels":
        return [chosen.reshape(len(chosen), -1).tolist()]
    try:
        labels = pa.array(classes.tolist())
    except pa.ArrowException:  # The labels have several types.
        labels = pa.array(target.labels)
    if target.kind == "classes" and chosen.ndim == 1:
        return [labels.take(chosen), *probabilities]
    values = labels.to_numpy(zero_copy_only=False)
    rows = [values[row.reshape(-1)].tolist() for row in chosen]
    return [pa.array(rows, pa.list_(labels.type)), *probabilities]
