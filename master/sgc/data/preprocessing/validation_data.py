"""These functions join the data of `--validation PATH` to the training data, as its validation split."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sgc.data.cells.typed_labels import TypedLabel
from sgc.data.dataset import Array, Dataset, Samples, blocks, gathered, number_labels
from sgc.data.preprocessing.columns.encoders import UNSEEN, matcher
from sgc.data.preprocessing.columns.target_columns import TargetColumn, whole_if_possible
from sgc.data.preprocessing.columns.training_table import TableOptions, TrainingTable, labelled_rows
from sgc.data.preprocessing.labels import Labels
from sgc.data.readers import check_dataset
from sgc.data.tables.table import Table
from sgc.data.tables.table_reader import TableReader
from sgc.errors import InputError
from sgc.messages import Setting


def other_kind(name: str, wanted: str) -> InputError:
    return InputError(
        Setting("validation") + f" {name} is of another kind than the training data", remedy=f"give {wanted} too"
    )


def with_validation_table(
    training: TrainingTable, table: Table, options: TableOptions, reader: TableReader
) -> TrainingTable:
    """The table is read as new data for a prediction is: by the training table's column names and types."""
    first = training.labels
    indexes = [table.column(name) for name in first.columns]
    every_row = reader.cells(table.without_totals(), spellings=options.spellings)
    unlabelled = {index: TargetColumn(every_row, index).unlabelled() for index in indexes}
    table, notes = labelled_rows(every_row.table, unlabelled)
    cells = reader.cells(table, spellings=options.spellings)
    if training.target_numbers:
        values = np.stack([number.values(cells) for number in training.target_numbers], axis=1)
        both = whole_if_possible(np.concatenate([first.parts[0], values.reshape(len(values), *first.shape)]))
        labels = _with_numbers(first, np.split(both, [len(first.parts[0])]))
    else:
        labels = _with_words(first, TargetColumn(cells, indexes[0]).as_words())
    notes = [f"Of the validation data: {note}" for note in (*table.notes, *notes)]
    return replace(training, labels=labels, validation_cells=cells, notes=(*training.notes, *notes))


def with_validation_samples(training: Dataset, given: Dataset, name: str) -> Dataset:
    """If the validation data has a split of its own, its validation part counts."""
    train = training.train
    test = given.parts[-1]
    if bool(train.collation) != bool(test.collation):
        raise other_kind(name, "samples of several shapes or a collate_fn" if train.collation else "one array")
    if bool(training.classes) != bool(given.classes):
        raise other_kind(name, "names of classes" if training.classes else "numbers as targets")
    joined = replace(training, test=test, warnings=(*training.warnings, *given.warnings))
    if training.classes and given.classes:
        first = Labels(parts=[train.targets], names=training.classes, typed=training.typed_labels)
        labels = _with_words(first, Labels(parts=[test.targets], names=given.classes, typed=given.typed_labels))
        train, test = (replace(part, targets=y) for part, y in zip((train, test), labels.parts, strict=True))
        joined = replace(joined, train=train, test=test, classes=labels.names, typed_labels=labels.typed)
    if not train.collation:
        _require_alike(train, test, name)
        check_dataset(name, joined)
    return joined


def all_samples(parts: Sequence[Samples], name: str) -> Samples:
    """Return the training rows and then the validation rows, for a refit."""
    if parts[0].collation:
        raise InputError(
            Setting("refit") + f" cannot join {name} and its validation data, which are padded or collated",
            remedy="give them as one data set, with a share for " + Setting("validation"),
        )

    def joined(arrays: list[Array], dtype: np.dtype[Any]) -> Array:
        pieces = (block.astype(dtype) for array in arrays for _, block in blocks(array))
        return gathered(pieces, sum(map(len, arrays)))

    inputs = [part.inputs for part in parts]
    targets = [part.targets for part in parts]
    return Samples(joined(inputs, inputs[0].dtype), joined(targets, np.result_type(*targets)))


def _require_alike(train: Samples, test: Samples, name: str) -> None:
    if train.sample_shape != test.sample_shape:
        raise InputError(
            f"{name} has samples of shape {test.sample_shape}, and the training data {train.sample_shape}",
            remedy="make them alike, or for images give " + Setting("image_size"),
        )
    kinds = [
        part.inputs.dtype.name if part.inputs.dtype == np.uint8 else part.inputs.dtype.kind for part in (train, test)
    ]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"{name} holds {test.inputs.dtype}, and the training data {train.inputs.dtype}", remedy="give both one type"
        )


def _with_words(first: Labels, second: Labels) -> Labels:
    """Number the classes of both in one order. Another spelling of a training class counts as that class."""
    known = first.names or []
    position = matcher(known)
    spelt = [name if position(name) == UNSEEN else known[position(name)] for name in second.names or []]

    names, codes = number_labels(np.array(known, object), np.array(spelt, object))

    def typed(wanted: Array) -> list[TypedLabel]:
        found: dict[int, TypedLabel] = {}
        for labels, numbers in ((second, codes[1]), (first, codes[0])):
            assert labels.typed
            found |= zip(numbers.tolist(), labels.typed(np.arange(len(numbers))), strict=True)
        return [found[number] for number in wanted.tolist()]

    parts = [codes[0][first.parts[0]], codes[1][second.parts[0]]]
    return replace(first, parts=parts, names=names, typed=typed if first.typed and second.typed else None)


def _with_numbers(first: Labels, parts: list[Array]) -> Labels:
    """The training table spells the classes, unless some occur only in the validation table."""
    if first.single and not np.isin(parts[1], parts[0]).all():
        return replace(first, parts=parts, spell=Labels(parts=parts).spell, typed=None)
    return replace(first, parts=parts)
