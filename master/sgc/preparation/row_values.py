"""These functions read what decides a row's side of the split: its group, its time, and whether it is a copy."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sgc.config.handles import is_handle
from sgc.data import copies
from sgc.data.dataset import Array, Dataset, blocks, fields_of
from sgc.data.formats import arrays
from sgc.data.readers import reading_path
from sgc.data.splits import Rows
from sgc.errors import InputError
from sgc.files.values.columns import Cells
from sgc.messages import Setting, suggestion
from sgc.preparation.raw_dataset import RawDataset
from sgc.preparation.tabular.encoders import Category, Number
from sgc.preparation.tabular.training_table import TrainingTable
from sgc.preparation.tabular.type_inference import as_date, as_number

_MOST_COLUMNS = 64
"""This many of an array's columns show whether its rows repeat by chance."""


def groups_of(raw: RawDataset) -> Rows | None:
    """Number the groups in the order of their first rows. A row whose group is missing is a group of its own."""
    if raw.data_spec.group is None:
        return None
    cells, column = _column(raw, "group", raw.data_spec.group)
    words = cells.words(column)
    is_missing = words.each(cells.missing_words(column).__contains__)
    codes = np.where(is_missing, -1 - np.arange(len(words.codes)), words.codes)
    _, first_rows, numbers = np.unique(codes, return_index=True, return_inverse=True)
    return np.asarray(first_rows.argsort().argsort()[numbers])


def times_of(raw: RawDataset) -> Array | None:
    if raw.data_spec.time is None:
        return None
    cells, column = _column(raw, "time", raw.data_spec.time)
    measure = as_number(cells, column) or as_date(cells, column)
    if measure is None:
        raise InputError(
            Setting("time") + f" {cells.table.names[column]!r} holds neither dates nor numbers",
            remedy="choose another column, or write the dates as year-month-day",
        )
    times = measure.values(cells)
    cells.refuse(column, np.isnan(times), "is no time", "fill it in, or remove the row")
    return times


def copies_of(raw: RawDataset) -> Rows | None:
    """A table's identifiers do not count, so rows that differ only in those are copies."""
    read = raw.read

    def columns() -> Iterator[Array]:
        if isinstance(read, Dataset):
            yield from _some_columns(read.train.inputs)
            return
        for column in read.columns:
            if isinstance(column, Category):
                yield read.cells.words(column.index_in(read.cells.table)).codes
            elif not (isinstance(column, Number) and column.idle):
                yield column.values(read.cells)

    hashes = copies.hash_rows(read.train.inputs) if isinstance(read, Dataset) else copies.hash_columns(columns())
    return copies.find_copies(hashes, columns, raw.labels.parts[0])


def _some_columns(inputs: Array) -> Iterator[Array]:
    for field in fields_of(inputs):
        places = np.unique(np.linspace(0, field[0].size - 1, _MOST_COLUMNS).astype(int))
        pieces = [block.reshape(len(block), -1)[:, places] for _, block in blocks(field)]
        yield from np.concatenate(pieces).T


def _column(raw: RawDataset, setting: str, name: str) -> tuple[Cells, int]:
    """Return a table that has the values, and their column in it."""
    read = raw.read
    if isinstance(read, TrainingTable) and not is_handle(name):
        column = read.cells.table.column(name)
        if read.cells.table.names[column] in raw.labels.columns:
            raise InputError(Setting(setting) + f" {name!r} is the target", remedy="choose another column")
        return read.cells, column

    values: Any = raw.objects[name] if is_handle(name) else _stored_array(raw, setting, name)
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    skipped = read.skipped_rows if isinstance(read, TrainingTable) else ()
    rows = len(raw.labels.parts[0]) + len(skipped)
    shape = getattr(values, "shape", (len(values),) if hasattr(values, "__len__") else ())
    if tuple(shape) not in ((rows,), (rows, 1)):
        raise InputError(
            Setting(setting) + f" {name} has the shape {tuple(shape)}, and {raw.name} has {rows:,} training rows",
            remedy="give one value for each",
        )
    table = raw.reader.from_columns(str(Setting(setting)), [setting], [np.ravel(values) if shape[1:] else values])
    if not table.columns:
        raise InputError(Setting(setting) + f" {name} holds lists or records", remedy="give one value for each row")
    return raw.reader.cells(table.where(~np.isin(np.arange(rows), skipped))), 0


def _stored_array(raw: RawDataset, setting: str, name: str) -> Any:
    """The name is that of an array beside the inputs, or of a `.npy` file."""
    data = raw.data_spec.data
    path = Path(data).expanduser()
    with reading_path(name):
        if name.lower().endswith(".npy"):
            return arrays.open_arrays(Path(name).expanduser())["x"]()
        if is_handle(data):
            given: Any = raw.objects[data]
            keys = given if isinstance(given, dict) else ()
            beside: arrays.LazyArrays = {key: functools.partial(given.get, key) for key in keys}
        elif path.suffix.lower() == ".npy":
            beside = arrays.open_arrays(path.parent)
        else:
            beside = arrays.open_arrays(path) if path.exists() else {}
        if name in beside:
            return beside[name]()
    remedy = (
        suggestion(name, beside) if beside else "give a .npy file, or from Python an array, with a value for each row"
    )
    raise InputError(Setting(setting) + f" {name!r} is no array of {raw.name}", remedy=remedy)
