"""This module reads new data of any kind in batches, with its targets if it has any."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sgc.activity import tracked
from sgc.data.cells.column_parser import Cells
from sgc.data.conversion import as_inputs, differ_in_shape
from sgc.data.dataset import Array, blocks, release
from sgc.data.formats import arrays, image_folders, pixels
from sgc.data.in_memory import is_pair
from sgc.data.preprocessing.input_coding import (
    ArrayInputs,
    Features,
    Inputs,
    ItemInputs,
    SeveralInputs,
    TableInputs,
    has_channels_last,
)
from sgc.data.preprocessing.preprocessor import Preprocessor
from sgc.data.readers import inside, is_table, locate, read_standard, reading_path, require_numbers, unknown_kind
from sgc.data.tables.table import Table, piece_rows
from sgc.errors import InputError
from sgc.files.names import VALIDATION_SPLITS
from sgc.legacy.frozen_readers import reader_of
from sgc.messages import listed
from sgc.prediction.item_batches import BATCH_SIZE, Collated, as_arrays, collated_batches, comes_as_items
from sgc_worker.train.batch_loader import take_inputs

_IMAGES_PER_BATCH = 64
_SAMPLES_PER_BATCH = 2**16


class InputBatch(NamedTuple):
    source: str
    samples: Cells | Array | list[Path] | Collated
    targets: Array | None = None
    """These are an array's targets, or the names of the images' folders. A table holds its own targets."""
    first_row: int = 0

    def file_names(self) -> list[str]:
        """Return the paths of a batch's images, below the folder that was given. Other data has none."""
        root = Path(self.source)
        paths = self.samples if isinstance(self.samples, list) else []
        return [path.name if path == root else str(path.relative_to(root)) for path in paths]

    def features(self, inputs: Inputs) -> Features:
        samples = self.samples
        if isinstance(samples, Collated) or isinstance(inputs, ItemInputs):
            raise InputError(
                f"{self.source} has other inputs than the model was trained on", remedy="give data like its own"
            )
        if isinstance(inputs, TableInputs):
            if isinstance(samples, list):
                raise InputError(
                    f"{self.source} holds images, and the model was trained on a table", remedy="give a table"
                )
            return inputs.features(samples if isinstance(samples, Cells) else _as_cells(self.source, samples, inputs))
        if isinstance(samples, Cells):
            raise InputError(
                f"{self.source} is a table, and the model was trained on arrays or images", remedy="give those"
            )
        if isinstance(samples, list) and not isinstance(inputs, SeveralInputs):
            samples = _decoded(self.source, samples, inputs)
        if isinstance(samples, list) or (samples.dtype.names and not isinstance(inputs, SeveralInputs)):
            raise InputError(
                f"{self.source} has other inputs than the model was trained on", remedy="give data like its own"
            )
        require_numbers(self.source, "input", samples, self.first_row)
        return inputs.features(inputs.conformed(self.source, samples))


def input_batches(
    data: Any, preprocessors: Sequence[Preprocessor], notes: dict[str, None], training_data: object = None
) -> Iterator[InputBatch]:
    """Yield batches of `data`, which is a path or data in memory. Anything that is skipped is described in `notes`."""
    inputs = preprocessors[0].inputs
    data = _without_targets(data, inputs)
    if comes_as_items(data, inputs):
        for batch in collated_batches(data, inputs, training_data, notes):
            if isinstance(inputs, ItemInputs):
                yield InputBatch("the data", batch)
            else:
                yield from _of_arrays("the data", as_inputs("the data", as_arrays(batch)), None)
    elif isinstance(inputs, ItemInputs):
        for given in _batches(data, preprocessors, notes):
            yield from _as_collated(given)
    else:
        yield from _batches(data, preprocessors, notes)


def _without_targets(data: Any, inputs: Inputs) -> Any:
    """Data that training took as a pair, or as a mapping of `x` and `y`, can be predicted as it is."""
    if isinstance(data, Mapping) and isinstance(inputs, ArrayInputs):
        return data.get(arrays.roles_of({str(key): None for key in data}).get(("train", "x")), data)
    if not is_pair(data):
        return data
    first = data[0]
    if isinstance(inputs, TableInputs):
        holds_inputs = hasattr(first, "columns")
    elif isinstance(inputs, ArrayInputs):
        holds_inputs = getattr(first, "ndim", 0) > len(inputs.given) and len(first) > 1
    else:
        holds_inputs = isinstance(first, tuple | Mapping) or differ_in_shape(first)
    return first if holds_inputs else data


def _as_collated(batch: InputBatch) -> Iterator[InputBatch]:
    """Arrays are taken for what a `collate_fn` would have returned."""
    samples = batch.samples
    if not isinstance(samples, np.ndarray):
        yield batch
        return
    for start, block in blocks(samples, most_rows=BATCH_SIZE):
        rows = np.resize(np.arange(len(block)), max(2, len(block)))
        targets = None if batch.targets is None else batch.targets[start : start + len(block)]
        yield InputBatch(batch.source, Collated(take_inputs(block, rows), len(rows), len(block)), targets)


def _takes_several(preprocessors: Sequence[Preprocessor]) -> bool:
    return any(isinstance(preprocessor.inputs, SeveralInputs | ItemInputs) for preprocessor in preprocessors)


def _batches(data: Any, preprocessors: Sequence[Preprocessor], notes: dict[str, None]) -> Iterator[InputBatch]:
    if isinstance(data, str | os.PathLike):
        with reading_path(data):
            yield from _of_path(locate(os.fspath(data), "the data"), preprocessors, notes)
    elif _takes_several(preprocessors):
        yield from _of_arrays("the data", as_inputs("the data", data), None)
    else:
        table = reader_of(_inputs_of(preprocessors)).from_object(data)
        if table is None:
            yield from _of_arrays("the data", _as_array(data), None)
        else:
            yield from _of_tables(_cut(table), preprocessors, notes)


def _of_path(path: Path, preprocessors: Sequence[Preprocessor], notes: dict[str, None]) -> Iterator[InputBatch]:
    several = _takes_several(preprocessors)
    if is_table(path):
        tables = _inputs_of(preprocessors)
        names = [column.name for table in tables for column in table.columns]
        return _of_tables(reader_of(tables).stream(path, names), preprocessors, notes)
    if path.is_dir():
        dataset = read_standard(path)
        if dataset:
            notes |= dict.fromkeys(dataset.notes)
            if dataset.test is not None:
                notes["Predicted the data's test part."] = None
            return _of_arrays(str(path), dataset.parts[-1].inputs, dataset.parts[-1].targets)
        folder = inside(path, arrays.is_npy_folder)
        if folder:
            return _of_array_file(folder, notes, several=several)
    if path.is_file() and path.suffix.lower() in arrays.SUFFIXES:
        return _of_array_file(path, notes, several=several)
    if path.is_dir():
        return _of_images(path, notes)
    if not pixels.is_image(path):
        raise unknown_kind(path)
    return iter([InputBatch(str(path), [path])])


def _of_images(folder: Path, notes: dict[str, None]) -> Iterator[InputBatch]:
    found, skipped = image_folders.find_images(folder)
    notes |= dict.fromkeys(skipped)
    if not found:
        raise InputError(f"{folder} holds no images, and no other data that sgc reads", remedy="check the path")
    for start in tracked(f"Reading the images in {folder.name}", range(0, len(found), _IMAGES_PER_BATCH)):
        paths = found[start : start + _IMAGES_PER_BATCH]
        yield InputBatch(str(folder), paths, np.array([path.relative_to(folder).parent.as_posix() for path in paths]))


def _inputs_of(preprocessors: Sequence[Preprocessor]) -> list[TableInputs]:
    return [preprocessor.inputs for preprocessor in preprocessors if isinstance(preprocessor.inputs, TableInputs)]


def _of_tables(
    tables: Iterator[Table], preprocessors: Sequence[Preprocessor], notes: dict[str, None]
) -> Iterator[InputBatch]:
    trained = _inputs_of(preprocessors)
    reader = reader_of(trained)
    cells = None
    for table in tables:
        cells = reader.cells(table, cells, trained[0].spellings if trained else None)
        yield InputBatch(table.source, cells)
    notes |= dict.fromkeys((*cells.table.notes, *cells.notes) if cells else ())


def _cut(table: Table) -> Iterator[Table]:
    if not len(table):
        raise InputError(f"{table.source} has no rows", remedy="add some")
    size = piece_rows(len(table.names))
    return (table.rows(start, start + size) for start in range(0, len(table), size))


def _of_array_file(path: Path, notes: dict[str, None], *, several: bool) -> Iterator[InputBatch]:
    """Read an array file. The inputs are `x`, or else a validation split's, or else the only array.

    A single `.npy` file has no targets.
    """
    lazy_arrays = arrays.open_arrays(path)
    if path.suffix.lower() == ".npy" and path.stem.lower() != "x":
        lazy_arrays.pop("y", None)
    roles = arrays.roles_of(lazy_arrays)
    inputs = arrays.inputs_of(lazy_arrays)
    part = next((part for part in ("train", *VALIDATION_SPLITS) if part in inputs), None)
    if part is None and len(lazy_arrays) != 1:
        raise InputError(f"{path} has no array 'x', only {sorted(lazy_arrays)[:10]}", remedy="name the inputs x")
    if part:
        x = inputs[part]
        y = roles.get((part, "y"))
    else:
        x = {"": next(iter(lazy_arrays))}
        y = None
    if not several and len(x) == 1:  # The only array may have a name such as `x_new`.
        x = {"": next(iter(x.values()))}
    unused = [name for name in lazy_arrays if name not in (*x.values(), y)]
    if unused:
        notes[f"Predicted {listed(x.values())} of {path.name}, and set aside {listed(unused)}."] = None
    return _of_arrays(str(path), arrays.read_inputs(str(path), lazy_arrays, x), lazy_arrays[y]() if y else None)


def _of_arrays(source: str, inputs: Array, targets: Array | None) -> Iterator[InputBatch]:
    if not (inputs.ndim and inputs.size):
        raise InputError(f"{source} has no samples", remedy="give an array whose first axis counts them")
    if targets is not None and targets.shape[:1] != inputs.shape[:1]:
        raise InputError(
            f"{source} has {len(inputs):,} inputs and {targets.size:,} targets", remedy="give one for each, or none"
        )
    for start, block in blocks(inputs, most_rows=_SAMPLES_PER_BATCH):
        yield InputBatch(source, block, None if targets is None else targets[start : start + len(block)], start)
        release(inputs)


def _as_array(data: Any) -> Array:
    try:
        if hasattr(data, "detach"):
            return np.asarray(data.detach().cpu())
        return np.asarray(data, object if _has_words(data) else None)
    except (ValueError, TypeError):
        raise InputError(
            "the data is no path, table or array with samples of one shape", remedy="give one of those"
        ) from None


def _has_words(data: Any) -> bool:
    rows = data if isinstance(data, list | tuple) else ()
    return any(isinstance(cell, str) for row in rows if isinstance(row, list | tuple) for cell in row)


def _as_cells(source: str, array: Array, inputs: TableInputs) -> Cells:
    """Return an array as a table. An array has no column names, so it gets the training file's, in their order."""
    for columns in (inputs.columns, inputs.needed):
        if array.shape[1:] == (len(columns),):
            reader = reader_of([inputs])
            return reader.cells(reader.from_columns(source, [column.name for column in columns], list(array.T)))
    names = listed(column.name for column in inputs.columns)
    raise InputError(
        f"{source} has shape {array.shape}, and the model takes rows of {names}",
        remedy="give those, or a table with names",
    )


def _decoded(source: str, paths: list[Path], inputs: ArrayInputs) -> Array:
    shape = inputs.given
    if has_channels_last(shape):
        shape = (shape[-1], *shape[:-1])
    elif len(shape) == 2:
        shape = (1, *shape)
    if inputs.form != "pixels" or len(shape) != 3 or shape[0] not in (1, 3):
        raise InputError(
            f"{source} holds images, and the model was trained on arrays of shape {inputs.given}",
            remedy="give such arrays",
        )
    size = shape[2], shape[1]
    return np.stack([pixels.decode(path, grey=shape[0] == 1, levels=inputs.levels, size=size) for path in paths])
