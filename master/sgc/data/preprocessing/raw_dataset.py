"""This module reads a data set of any kind, once.

Its inputs, its scaling and its target are each fitted to the training rows.
"""

import copy
import functools
import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from sgc.config.handles import is_handle
from sgc.config.settings import ModelSettings
from sgc.data.dataset import Array, Collation, Dataset, blocks, fields_of
from sgc.data.in_memory import from_object, is_pair
from sgc.data.preprocessing import validation_data
from sgc.data.preprocessing.columns.encoders import UNSEEN, Category, Number, matcher
from sgc.data.preprocessing.columns.training_table import TableOptions, TrainingTable, read_training_table
from sgc.data.preprocessing.input_coding import (
    ArrayInputs,
    Features,
    Inputs,
    ItemInputs,
    SeveralInputs,
    TableInputs,
    in_blocks,
)
from sgc.data.preprocessing.labels import MOST_CLUES, Labels
from sgc.data.preprocessing.problem_types import REGRESSION_LOSSES
from sgc.data.preprocessing.scaling import Scaling, is_far_from_one
from sgc.data.preprocessing.segment_rows import rows_by_segment
from sgc.data.preprocessing.table_target import Target
from sgc.data.readers import is_table, load_dataset, locate, reading_path
from sgc.data.splits import Rows
from sgc.data.tables.table import Table
from sgc.data.tables.table_reader import TableReader
from sgc.errors import InputError
from sgc.messages import Setting, listed
from sgc_worker.train.sampler import is_pixels

_MOST_INPUTS = 2**30
_SAMPLE_BLOCKS = 2


class DataSpec(NamedTuple):
    """These settings say which data to read."""

    data: str
    image_size: int | None
    table: TableOptions
    validation: str | None = None
    group: str | None = None
    time: str | None = None
    segment: str | None = None

    @classmethod
    def of(cls, settings: ModelSettings, *, numeric_codes: bool = False) -> "DataSpec":
        expects_numbers = settings.has_own_model_or_loss or (settings.loss or "").lower() in REGRESSION_LOSSES
        table = TableOptions(
            settings.target,
            settings.drop,
            settings.keep,
            settings.categorical,
            settings.missing,
            wants_numbers=bool(settings.target) and expects_numbers,
            numeric_codes=numeric_codes,
            group=None if is_handle(settings.group) else settings.group,
            time=settings.time,
            header=settings.header,
            by=settings.by,
        )
        split = (settings.validation_data, settings.group, settings.time, settings.segment)
        return cls(settings.data, settings.image_size, table, *split)


class RawDataset:
    def __init__(self, data_spec: DataSpec, objects: Mapping[str, object], reader: TableReader) -> None:
        self.data_spec = data_spec
        self.objects = objects
        self.reader = type(reader)(None if data_spec.table.header else [])
        self.name = Path(data_spec.data).name or data_spec.data
        self.whole: tuple[RawDataset, Rows] | None = None
        """A segment has these rows of this data set."""
        self.read: TrainingTable | Dataset
        with reading_path(data_spec.data):
            if is_handle(data_spec.data):
                self.read = self._read_object(data_spec)
            elif is_table(locate(data_spec.data)):
                self.read = self._read_table(data_spec)
            else:
                self.read = self._read_arrays(data_spec)
        if data_spec.validation:
            with reading_path(data_spec.validation):
                self.read = self._with_validation(data_spec.validation)
        if isinstance(self.read, TrainingTable):
            self.labels = self.read.labels
        else:
            self.labels = _labels_of(self.read)

    @functools.cached_property
    def segment_rows(self) -> dict[str, Rows]:
        by = self.data_spec.table.by
        if not (by and isinstance(self.read, TrainingTable)):
            raise InputError(Setting("by") + f" names a column, and {self.name} is no table", remedy="leave it out")
        return rows_by_segment(self.read.cells, by)

    def of_segment(self, value: str) -> Self:
        """Return the data set that a file with only this segment's rows would give."""
        rows = self.segment_rows.get(value)
        if rows is None:
            raise self.changed()
        assert isinstance(self.read, TrainingTable)
        options = self.data_spec.table
        table = self.read.cells.table.take(rows)
        read = read_training_table(table, options._replace(target=",".join(self.labels.columns)), self.reader)
        if self.read.validation_cells:
            if value not in self._validation_rows:
                raise InputError("the validation data has none of its rows")
            given = self.read.validation_cells.table.take(self._validation_rows[value])
            read = validation_data.with_validation_table(read, given, options, self.reader)

        part = copy.copy(self)
        part.data_spec = self.data_spec._replace(segment=value)
        part.name = "the segment"
        part.read = read
        part.labels = read.labels
        part.whole = self, rows[np.isin(table.lines, read.cells.table.lines)]
        return part

    @functools.cached_property
    def _validation_rows(self) -> dict[str, Rows]:
        """The validation data may spell a value in another way, as new data may."""
        assert isinstance(self.read, TrainingTable)
        assert self.read.validation_cells is not None
        values = list(self.segment_rows)
        position = matcher(values)
        found: dict[str, Rows] = {}
        for word, rows in rows_by_segment(self.read.validation_cells, str(self.data_spec.table.by)).items():
            if position(word) != UNSEEN:
                value = values[position(word)]
                found[value] = np.union1d(found.get(value, rows), rows)
        return found

    @functools.cached_property
    def _positions(self) -> Rows:
        """Return each row's position in the user's data, which also counts the rows that were left out."""
        assert isinstance(self.read, TrainingTable)
        skipped = np.array(self.read.skipped_rows, np.int64)
        return np.delete(np.arange(len(self.read.cells.table) + len(skipped)), skipped)

    @property
    def positions_of_segment(self) -> tuple[int, ...]:
        return tuple(self.whole[0]._positions[self.whole[1]].tolist()) if self.whole else ()

    @property
    def strata(self) -> Array | None:
        return self.labels.strata

    @property
    def has_missing_numbers(self) -> bool:
        read = self.read
        if isinstance(read, Dataset):
            return False
        measures = (column for column in read.columns if not isinstance(column, Category))
        return any(np.isnan(column.values(read.cells)).any() for column in measures)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        if isinstance(self.read, TrainingTable):
            return ()
        return self.read.train.inputs.shape[1:]

    @property
    def has_several_inputs(self) -> bool:
        return isinstance(self.read, Dataset) and bool(self.read.train.inputs.dtype.names)

    @property
    def collation(self) -> Collation | None:
        return self.read.train.collation if isinstance(self.read, Dataset) else None

    @property
    def has_pixel_targets(self) -> bool:
        """Tell whether both the inputs and the targets are images of bytes."""
        if isinstance(self.read, TrainingTable):
            return False
        train = self.read.train
        return is_pixels(train.targets) and any(map(is_pixels, fields_of(train.inputs))) and train.targets.max() > 1

    @property
    def targets_are_inputs(self) -> bool:
        if isinstance(self.read, TrainingTable):
            return False
        targets = self.read.train.targets
        return any(
            inputs.size == targets.size
            and all(np.array_equal(block.flat, inputs[at : at + len(block)].flat) for at, block in blocks(targets))
            for inputs in fields_of(self.read.train.inputs)
        )

    def fit_inputs(self, rows: Rows, model: str | None, *, scaled: bool, fixed_width: bool = False) -> Inputs:
        """Fit the inputs. `model` is a built-in model's name.

        The user's own model gets no input that the user could not expect.
        With `fixed_width`, all the rows decide which inputs there are, so that every split has the same ones.
        """
        if isinstance(self.read, Dataset):
            if self.collation:
                return ItemInputs.of(self.collation, self.read.train.inputs)
            if self.has_several_inputs:
                return SeveralInputs.of(self.read.train.inputs)
            return self._fit_array_inputs(self.read, model)
        cells = self.read.cells
        columns = self.read.columns
        if not scaled:
            columns = [
                column.model_copy(update={"idle": False}) if isinstance(column, Number) else column
                for column in columns
            ]
        fitted = [column.fitted(cells, rows, mark_missing=model is not None) for column in columns]
        if fixed_width:
            every_row = np.arange(len(cells.table))
            whole = (column.fitted(cells, every_row, mark_missing=False) for column in columns)
            fitted = [
                column if isinstance(own, Category) else column.model_copy(update={"fill": own.fill})
                for column, own in zip(whole, fitted, strict=True)
            ]
        inputs = TableInputs(
            columns=fitted,
            reader=self.reader.version,
            spellings=self.data_spec.table.spellings,
            missing_spellings=self.read.missing_spellings,
            numeric_codes=self.data_spec.table.numeric_codes,
            column_names=self._column_names(self.read),
        )
        width = inputs.shape[0]
        if not width:
            raise InputError(
                f"{self.name}: no category occurs twice, so there is nothing to learn from", remedy="add features"
            )
        if len(cells.table) * width > _MOST_INPUTS:
            raise InputError(
                f"{self.name} makes {len(cells.table):,} rows of {width:,} inputs, and the limit is {_MOST_INPUTS:,} "
                "in all",
                remedy=Setting("drop") + " the columns with most categories",
            )
        return inputs

    def features(self, inputs: Inputs) -> list[Features]:
        """Return the features of each split."""
        if isinstance(self.read, TrainingTable) and isinstance(inputs, TableInputs):
            return [inputs.features(cells) for cells in (self.read.cells, self.read.validation_cells) if cells]
        if isinstance(self.read, Dataset) and isinstance(inputs, ArrayInputs) and inputs.given == self.sample_shape:
            return [inputs.features(part.inputs) for part in self.read.parts]
        if isinstance(self.read, Dataset) and isinstance(inputs, SeveralInputs) and self.has_several_inputs:
            return [inputs.features(part.inputs) for part in self.read.parts]
        if isinstance(self.read, Dataset) and isinstance(inputs, ItemInputs) and self.collation:
            return [inputs.features(part.inputs) for part in self.read.parts]
        raise self.changed()

    def changed(self) -> InputError:
        return InputError(
            f"the data {self.name} has changed since the run began", remedy="restore it, or start a new run"
        )

    def fit_scaling(self, features: Features, inputs: Inputs, rows: Rows, *, always: bool) -> Scaling | None:
        """Fit the scaling. Each number of a vector gets its own.

        Images and sequences share one, fitted to a sample of them.
        """
        shape = inputs.shape
        sample = in_blocks(np.random.default_rng(0).permutation(rows), shape)[:_SAMPLE_BLOCKS]
        width = shape[0] if len(shape) == 1 else 1
        if not (always or is_far_from_one(features.take(sample[0]).reshape(-1, width))):
            return None
        chosen = in_blocks(rows, shape) if len(shape) <= 1 else sample
        return Scaling.fit(lambda: (features.take(each).reshape(-1, width) for each in chosen), constant=0.0)

    def fit_target(self, target: Target, rows: Rows, *, scaled: bool | None) -> Target:
        """Fit the target. If `scaled` is None, a regression target is standardised if its scale is far from 1."""
        train = self.labels.parts[0]
        fitted = dict[str, object]()
        pieces = in_blocks(rows, target.shape)
        if target.kind == "classes":
            found = (target.truth(train[piece]).reshape(-1) + 1 for piece in pieces)
            counts = sum((np.bincount(each, minlength=len(target.labels) + 2) for each in found), np.zeros(1))[1:-1]
            fitted["usual"] = [float(counts.argmax()) if len(counts) else 0.0]
        elif target.kind != "other":
            scaling = Scaling.fit(lambda: (train[piece].reshape(len(piece), -1) for piece in pieces), constant=1.0)
            fitted["usual"] = scaling.shift
            if scaled or (scaled is None and is_far_from_one(train[pieces[0]].astype(np.float64))):
                fitted["scaling"] = scaling
        if isinstance(self.read, TrainingTable):
            fitted |= {"columns": list(self.labels.columns), "numbers": self.read.target_numbers}
        return target.model_copy(update=fitted)

    def _column_names(self, read: TrainingTable) -> list[list[str]] | None:
        if self.data_spec.table.header:
            return None
        names = read.cells.table.names
        return [names, [name for name in names if name not in read.labels.columns]]

    def _read_table(self, data_spec: DataSpec) -> TrainingTable:
        return read_training_table(locate(data_spec.data), data_spec.table, self.reader)

    def _read_arrays(self, data_spec: DataSpec) -> Dataset:
        return load_dataset(data_spec.data, data_spec.table.target, data_spec.image_size)

    def _read_object(self, data_spec: DataSpec) -> TrainingTable | Dataset:
        found = _table_of(data_spec.data, self.objects[data_spec.data], data_spec.table.target, self.reader)
        if found is None:
            return from_object(data_spec.data, self.objects[data_spec.data])
        table, target = found
        return read_training_table(table, data_spec.table._replace(target=target), self.reader)

    def _with_validation(self, name: str) -> TrainingTable | Dataset:
        options = self.data_spec.table
        path = None if is_handle(name) else locate(name, Setting("validation"))
        if isinstance(self.read, Dataset):
            if path is None and not hasattr(self.objects[name], "columns"):
                given = from_object(name, self.objects[name])
            elif path and not is_table(path):
                given = load_dataset(name, None, self.data_spec.image_size)
            else:
                raise validation_data.other_kind(name, "arrays or images")
            return validation_data.with_validation_samples(self.read, given, name)

        targets = self.read.labels.columns
        table = None
        if path is None:
            found = _table_of(name, self.objects[name], targets[0], self.reader, renames_targets=True)
            table = found and found[0]
        elif is_table(path):
            table = self.reader.read(path, targets)
        if table is None:
            raise validation_data.other_kind(name, "a table")
        return validation_data.with_validation_table(self.read, table, options, self.reader)

    def _fit_array_inputs(self, dataset: Dataset, model: str | None) -> ArrayInputs:
        return ArrayInputs.fit(dataset, convolves=model in ("cnn", "resnet18"))


def _table_of(
    name: str, data: Any, target: str | None, reader: TableReader, *, renames_targets: bool = False
) -> tuple[Table, str | None] | None:
    """Return data in memory as a table, with the name of its target, or None if it is no table.

    A data frame is a table, even if its targets are given separately. So is a mapping of columns that contains the
    target. With `renames_targets`, separate targets get the name `target` in place of their own.
    """
    notes = _index_notes(data)
    if is_pair(data) and hasattr(data[0], "columns") and np.ndim(data[1]) == 1:
        if not renames_targets:
            target = str(getattr(data[1], "name", None) or "target")
        if str(target) in map(str, data[0].columns):
            raise InputError(f"{name}: the inputs have the targets' column {target!r} too", remedy="drop it from them")
        data = {column: data[0][column] for column in data[0].columns} | {target: reader.as_column(data[1])}
    table = reader.from_object(data, name) if target or hasattr(data, "columns") else None
    if table is None:
        return None
    if not len(table):
        raise InputError(f"{name} has no rows", remedy="add some")
    return replace(table, notes=[*table.notes, *notes]), target


def named_indexes(data: Any) -> dict[str, Any]:
    """Return the values of each level of a frame's index that has a name. It holds more than the rows' numbers."""
    index: Any = getattr(data[0] if is_pair(data) else data, "index", None)
    levels = enumerate(getattr(index, "names", ()))
    return {str(name): index.get_level_values(level) for level, name in levels if name is not None}


def _index_notes(data: object) -> list[str]:
    names = named_indexes(data)
    if not names:
        return []
    return [f"Left out the frame's index {listed(names)}. reset_index() makes a column of it."]


def _labels_of(dataset: Dataset) -> Labels:
    inputs = dataset.train.inputs
    clues = (lambda: itertools.islice(inputs.T, MOST_CLUES)) if inputs.ndim == 2 else None
    return Labels(
        parts=[part.targets for part in dataset.parts],
        names=dataset.classes,
        typed=dataset.typed_labels,
        declared=dataset.declares_classes,
        clues=clues,
    )
