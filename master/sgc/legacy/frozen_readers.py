"""This module reads data as earlier releases did, bugs included. So an old run resumes and predicts as it began.

Readers 1 and 2 turned every column of a table into text. Run folder 1 also had its own readers of arrays and images.
The behaviour of this module must never change.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from PIL import Image, ImageOps

from sgc.data.cells import bulk, typed
from sgc.data.cells.bulk import with_plain_numbers
from sgc.data.cells.column_parser import DATES, NUMBERS, Cells, ColumnParser
from sgc.data.cells.dates import split_date
from sgc.data.cells.missing import is_missing
from sgc.data.cells.numbers import Reading, split_number
from sgc.data.cells.parsed import Floats, Mask, Readings, Texts
from sgc.data.dataset import Array, Dataset
from sgc.data.formats import arrays, image_folders, pixels
from sgc.data.preprocessing.columns import target_columns
from sgc.data.preprocessing.columns.encoders import Column, Number
from sgc.data.preprocessing.columns.training_table import TrainingTable, open_table
from sgc.data.preprocessing.columns.type_inference import as_number, identity
from sgc.data.preprocessing.input_coding import Inputs, TableInputs
from sgc.data.tables.raw_rows import Grid, RawRows
from sgc.data.tables.table import Table, tidy_all
from sgc.data.tables.table_reader import TableReader
from sgc.errors import InputError

_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|[0-9]*[.,][0-9]+)([eE][+-]?[0-9]+)?")
_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".tif", ".tiff", ".pgm", ".ppm")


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


def is_npy_folder(folder: Path) -> bool:
    return any(path.name.lower() in ("x.npy", "x_train.npy") for path in folder.iterdir())


def read_arrays(path: Path, target: str | None) -> Dataset:
    lazy_arrays = {name.lower().removesuffix("_train"): load for name, load in arrays.open_arrays(path, target).items()}
    pairs = [(x, y) for x, y in (("x", "y"), ("x_test", "y_test")) if x in lazy_arrays and y in lazy_arrays]
    if ("x", "y") not in pairs:
        raise InputError(f"{path} has lost its x or y since the run began", remedy="restore it")
    return arrays.assemble([(lazy_arrays[x](), lazy_arrays[y]()) for x, y in pairs])


def read_images(folder: Path, size: int | None) -> Dataset:
    named = {path.name.lower(): path for path in image_folders.visible(folder) if path.is_dir()}
    roots = [folder]
    if "train" in named and any(path.is_dir() for path in image_folders.visible(named["train"])):
        roots = [named["train"], *[named[name] for name in ("val", "valid", "validation", "test") if name in named][:1]]
    parts = [
        [(path, kind.name) for kind in image_folders.visible(root) if kind.is_dir() for path in _below(kind)]
        for root in roots
    ]
    if not all(parts):
        raise InputError(f"{folder} has lost its images since the run began", remedy="restore them")
    paths = [path for part in parts for path, _ in part]
    grey = all(map(_is_grey, paths))
    return image_folders.assemble(parts, (_decode(path, "L" if grey else "RGB", size) for path in paths))


def _below(folder: Path) -> Iterator[Path]:
    for path in image_folders.visible(folder):
        if path.is_dir():
            yield from _below(path)
        elif path.suffix.lower() in _SUFFIXES:
            yield path


def _is_grey(path: Path) -> bool:
    with pixels.opened(path) as image:
        return image.mode in ("1", "L", "LA", "I;16")


def _decode(path: Path, mode: str, size: int | None) -> Array:
    with pixels.opened(path) as original:
        image = ImageOps.exif_transpose(original)
        if image.mode == "I;16":
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        return pixels.channels_first(ImageOps.fit(image.convert(mode), (size, size)) if size else image.convert(mode))


def read_table(path: Path, target: str | None, drop: str | None) -> TrainingTable:
    """Read a table as run folder 1 did. Every column is a number. The target is a number too, if all its cells are."""
    table, ((label, *_), dropped, _) = open_table(path, TableReaderV1(), target, drop, None)
    cells = TableReaderV1().cells(table)
    names = [table.names[label]]
    features = [index for index, name in enumerate(table.names) if name and index not in {label, *dropped}]
    columns: list[Column] = [as_number(cells, index) or Number(**identity(cells, index)) for index in features]
    words = cells.words(label)
    if not all(map(_PLAIN_NUMBER.fullmatch, words.distinct)):
        return TrainingTable(cells=cells, columns=columns, labels=target_columns.from_words(words, names))
    labels, numbers = target_columns.read_labels([target_columns.TargetColumn(cells, label)])
    parts = [part.astype(np.float32) if labels.floats else part for part in labels.parts]
    return TrainingTable(cells=cells, columns=columns, labels=replace(labels, parts=parts), target_numbers=numbers)
