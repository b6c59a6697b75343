"""These functions read what decides a row's side of the split: its group, its time, and whether it is a copy.

Rows that are copies of each other belong together too, because a copy on each side of a split would be a free answer.
Rows with few possible values also repeat by chance. New data will repeat them too, so those are no copies.
"""

import functools
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash

from sgc.config.handles import is_handle
from sgc.data.cells.column_parser import Cells
from sgc.data.dataset import Array, Dataset, blocks, fields_of
from sgc.data.formats import arrays
from sgc.data.preprocessing.columns.encoders import Category, Number
from sgc.data.preprocessing.columns.time_columns import times_in
from sgc.data.preprocessing.columns.training_table import TrainingTable
from sgc.data.preprocessing.raw_dataset import RawDataset, named_indexes
from sgc.data.readers import reading_path
from sgc.data.splits import Rows
from sgc.errors import InputError
from sgc.messages import Setting, counted, suggestion

_MOST_COLUMNS = 64
"""This many of an array's columns show whether its rows repeat by chance."""
_WHOLE_NUMBER = re.compile(r"\+?(?P<sign>-?)(?P<digits>[0-9]{1,3}(,[0-9]{3})+|[0-9]+)([.,]0+)?")
_SEPARATORS = re.compile(r"(?<=[^\W\d])[ _-]+|[ _-]+(?=[^\W\d])")
"""Between two digits, a separator counts: 1-23 is not 12-3."""
_LEADING_ZEROS = re.compile(r"(?<![0-9.,])0+(?=[0-9])")
_FEWEST_DISTINCT = 10
_MOST_COPIES_OF_A_ROW = 32
_TIMES_CHANCE = 5
_MOST_DISAGREEING = 1 / 3
"""If more of the repeated inputs than this have several targets, they are separate observations."""
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Groups(NamedTuple):
    of_rows: Rows
    """The groups are numbered in the order of their first rows."""
    warnings: list[str]


def groups_of(raw: RawDataset) -> Groups | None:
    """A row whose group is missing is a group of its own.

    Spellings such as 17 and 17.0 stay together. If they are two groups after all, that leaks nothing.
    """
    if raw.data_spec.group is None:
        return None
    cells, column = _column(raw, "group", raw.data_spec.group)
    words = cells.words(column)
    is_missing = words.each(cells.missing_words(column).__contains__)
    warnings = []
    if is_missing.any():
        warnings.append(
            f"Warning: the group is missing in {counted(int(is_missing.sum()), 'row')}, and each counts as a group of "
            "its own. If some belong together, fill their group in."
        )

    group_of_word = np.arange(len(words.distinct))
    if cells.checks_groups_and_times and cells.table.holds_text(column):
        first: dict[str, int] = {}
        group_of_word = np.array([first.setdefault(_group_key(word), code) for code, word in enumerate(words.distinct)])
    respelt = np.flatnonzero(group_of_word != np.arange(len(words.distinct)))
    if len(respelt):
        pair = " and ".join(repr(words.distinct[code]) for code in (group_of_word[respelt[0]], respelt[0]))
        warnings.append(f"Groups that are spelt almost alike, such as {pair}, stay on one side of the split together.")

    codes = np.where(is_missing, -1 - np.arange(len(words.codes)), group_of_word[words.codes])
    _, first_rows, numbers = np.unique(codes, return_index=True, return_inverse=True)
    return Groups(np.asarray(first_rows.argsort().argsort()[numbers]), warnings)


def _group_key(word: str) -> str:
    """Return a key that ignores case, spacing, zeros before a number, and a fraction of zero."""
    whole = _WHOLE_NUMBER.fullmatch(word)
    if whole:
        return whole["sign"] + (re.sub(r"\D", "", whole["digits"]).lstrip("0") or "0")
    return _LEADING_ZEROS.sub("", _SEPARATORS.sub("", word.casefold()))


def times_of(raw: RawDataset) -> Array | None:
    if raw.data_spec.time is None:
        return None
    return times_in(*_column(raw, "time", raw.data_spec.time))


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

    hashes = hash_rows(read.train.inputs) if isinstance(read, Dataset) else hash_columns(columns())
    return find_copies(hashes, columns, raw.labels.parts[0])


def _some_columns(inputs: Array) -> Iterator[Array]:
    for field in fields_of(inputs):
        places = np.unique(np.linspace(0, field[0].size - 1, _MOST_COLUMNS).astype(int))
        pieces = [block.reshape(len(block), -1)[:, places] for _, block in blocks(field)]
        yield from np.concatenate(pieces).T


def _column(raw: RawDataset, setting: str, name: str) -> tuple[Cells, int]:
    """Return a table that has the values, and their column in it."""
    read = raw.read
    indexes = named_indexes(raw.objects.get(raw.data_spec.data))
    names_values = is_handle(name) or name in indexes
    if isinstance(read, TrainingTable) and (read.cells.table.all_named(name) or not names_values):
        column = read.cells.table.column(name)
        if read.cells.table.names[column] in raw.labels.columns:
            raise InputError(Setting(setting) + f" {name!r} is the target", remedy="choose another column")
        return read.cells, column

    if raw.whole:
        cells, column = _column(raw.whole[0], setting, name)
        return raw.reader.cells(cells.table.take(raw.whole[1])), column

    values: Any = raw.objects[name] if is_handle(name) else indexes.get(name)
    if values is None:
        values = _stored_array(raw, setting, name)
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    shape = getattr(values, "shape", (len(values),) if hasattr(values, "__len__") else ())
    rows = len(raw.labels.parts[0])
    skipped: tuple[int, ...] = ()
    if isinstance(read, TrainingTable):  # The values may or may not count the file's empty rows.
        skipped = read.unlabelled_rows if shape[:1] == (rows + len(read.unlabelled_rows),) else read.skipped_rows
    rows += len(skipped)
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


def hash_rows(array: Array) -> Array:
    hashes: list[int] = []
    for _, block in blocks(array):
        rows = np.ascontiguousarray(block).reshape(len(block), -1).view(np.uint8)
        hashes += (xxhash.xxh3_64_intdigest(row.data) for row in rows)
    return np.array(hashes, np.uint64)


def hash_columns(columns: Iterable[Array]) -> Array:
    """Return a hash of each row of these numeric columns."""
    hashes = np.zeros(1, np.uint64)
    for column in columns:
        bits = np.nan_to_num(column.astype(np.float64) + 0.0, nan=np.inf).view(np.uint64)
        hashes = (hashes ^ bits ^ (bits >> np.uint64(32))) * _MIXER
        hashes ^= hashes >> np.uint64(29)
    return hashes


def find_copies(hashes: Array, columns: Callable[[], Iterable[Array]], targets: Array) -> Rows | None:
    """Number the rows so that copies share a number, or return None if there are none.

    `hashes` stand for the rows' inputs, and `columns` yields some or all of those inputs.
    """
    _, first_rows, numbers, sizes = np.unique(hashes, return_index=True, return_inverse=True, return_counts=True)
    rows = len(hashes)
    if not max(_FEWEST_DISTINCT, rows / _MOST_COPIES_OF_A_ROW) <= len(sizes) < rows:
        return None
    chance = 1.0
    for column in columns():
        chance *= _chance_of_a_match(np.unique(column, return_counts=True)[1])
    if _chance_of_a_match(sizes) < _TIMES_CHANCE * chance:
        return None

    repeated = np.flatnonzero(sizes[numbers] > 1)
    differs = hash_rows(targets[repeated]) != hash_rows(targets[first_rows[numbers[repeated]]])
    if sizes[np.unique(numbers[repeated[differs]])].sum() > _MOST_DISAGREEING * len(repeated):
        return None
    # Numbers that follow the rows' order do not depend on the hash function.
    return np.asarray(first_rows.argsort().argsort()[numbers])


def _chance_of_a_match(counts: Array) -> float:
    """Return the chance that two different rows have the same value."""
    total = float(counts.sum())
    return float((counts * (counts - 1.0)).sum() / (total * (total - 1)))
