"""This module writes the lines that open a run: what was read, the task, the loss, and the preprocessing."""

import math

from sgc.data.preprocessing.columns.encoders import UNSEEN, Category, Number
from sgc.data.preprocessing.columns.training_table import TrainingTable
from sgc.data.preprocessing.columns.type_inference import is_coded
from sgc.data.preprocessing.holdout import SplitIndices, SplitSpec, Splitter
from sgc.data.preprocessing.input_coding import ArrayInputs, Inputs, ItemInputs, SeveralInputs, TableInputs
from sgc.data.preprocessing.preprocessor import Preprocessor
from sgc.data.preprocessing.problem_types import BINARY, CROSS_ENTROPY, MSE, REGRESSION_LOSSES
from sgc.data.preprocessing.raw_dataset import RawDataset
from sgc.data.preprocessing.scaling import PIXEL_SCALING
from sgc.data.preprocessing.table_target import Target
from sgc.messages import counted, listed


def summarise_data(
    raw: RawDataset, preprocessor: Preprocessor, splitter: Splitter, split: SplitSpec, loss: str
) -> list[str]:
    indices = splitter.split(split)
    inputs = preprocessor.inputs
    target = preprocessor.target
    if isinstance(inputs, TableInputs):
        samples = f"rows of {counted(len(inputs.columns), 'feature')}, as {counted(inputs.shape[0], 'input')}"
    elif isinstance(inputs, ItemInputs):
        samples = "samples"
    elif isinstance(inputs, SeveralInputs):
        samples = f"samples of {inputs}"
    else:
        samples = f"samples of shape {'x'.join(map(str, inputs.shape)) or 1}"
    rows = sum(map(len, raw.labels.parts[: 1 + indices.validation_part]))
    division = f"in {split.folds} folds" if split.folds else f"with {len(indices.validation_rows):,} for validation"
    read = f"Read {raw.name}: {rows:,} {samples}, {division}."
    lines = [f"{read} Task: {_task(target)}. Loss: {loss}; {_overruling(raw, target, loss)}.", *raw.read.notes]
    lines += splitter.notes(split)
    return lines + _identifiers(raw, inputs) + _rare_categories(raw, inputs, indices) + _scaling(preprocessor)


def data_warnings(raw: RawDataset, preprocessor: Preprocessor) -> list[str]:
    """Name what the user's own model gets in a form that the user may not expect."""
    inputs = preprocessor.inputs
    target = preprocessor.target
    if isinstance(inputs, TableInputs) and inputs.numeric_codes and isinstance(raw.read, TrainingTable):
        cells = raw.read.cells
        numbers = [column.index_in(cells.table) for column in inputs.needed if not isinstance(column, Category)]
        names = [cells.table.names[index] for index in numbers if is_coded(cells, index)]
        return [
            f"Warning: the model has too few inputs for the categories of {listed(names)}, so it gets each such column "
            "as one number. Give it an input for each category."
        ]
    if target.kind == "amounts" and not target.scaling and raw.has_pixel_targets:
        return [
            "Warning: the input images are divided by 255, and the target images are not. "
            "Give both as floats if they should have one scale."
        ]
    return []


def _rare_categories(raw: RawDataset, inputs: Inputs, indices: SplitIndices) -> list[str]:
    if not (isinstance(inputs, TableInputs) and isinstance(raw.read, TrainingTable)):
        return []
    cells = raw.read.cells
    categories = (column for column in inputs.columns if isinstance(column, Category))
    counts = {column.name: int((column.values(cells)[indices.train_rows] == UNSEEN).sum()) for column in categories}
    rare = [f"{name} ({count:,})" for name, count in counts.items() if count]
    if not rare:
        return []
    return [f"Training rows whose category is too rare to learn, and counts as none: {listed(rare)}."]


def _task(target: Target) -> str:
    if target.columns:
        of = f" of {listed(target.columns, 3)}"
    else:
        of = ""
    if target.kind == "classes":
        form = "one-hot " if target.one_hot else ""
        return (
            f"classification into {len(target.labels):,} {form}classes{'' if form else of} ({listed(target.labels, 4)})"
        )
    if target.kind == "labels":
        return f"multi-label classification{of or ', with ' + counted(math.prod(target.shape), 'label')}"
    if target.kind == "amounts":
        return f"regression{of or ' of ' + counted(math.prod(target.shape), 'number')}"
    return "whatever the loss defines, since the model's output fits no usual task"


def _overruling(raw: RawDataset, target: Target, loss: str) -> str:
    if raw.labels.names or raw.labels.values is None or loss not in (CROSS_ENTROPY, BINARY, *REGRESSION_LOSSES):
        return "--loss chooses another"
    if target.kind != "amounts":
        return f"for a regression, pass --loss {MSE}"
    return f"for classes, pass --loss {BINARY if raw.labels.nature == 'labels' else CROSS_ENTROPY}"


def _identifiers(raw: RawDataset, inputs: Inputs) -> list[str]:
    columns = raw.read.columns if isinstance(raw.read, TrainingTable) else []
    names = [column.name for column in columns if isinstance(column, Number) and column.idle]
    if not names:
        return []
    if isinstance(inputs, TableInputs) and len(inputs.needed) < len(inputs.columns):
        return [f"Left out as an identifier: {listed(names, len(names))}. --keep NAME keeps such a column."]
    return [
        f"The model gets every column as it is, though {listed(names)} looks like an identifier; --drop removes one."
    ]


def _scaling(preprocessor: Preprocessor) -> list[str]:
    inputs = preprocessor.inputs
    done = []
    if isinstance(inputs, ArrayInputs):
        if inputs.moves_channels:
            done.append("The channels were moved to the first axis.")
        if inputs.form == "pixels":
            done.append("Bytes are divided by 255, as pixels.")
        if inputs.form == "flags":
            done.append("The bytes are all 0 or 1, and are not scaled as pixels would be.")
    if isinstance(inputs, SeveralInputs):
        pixels = [name for name, (kind, shape) in inputs.fields.items() if kind == "uint8" and shape[1:]]
        done += [f"The bytes of {name} are divided by 255, as pixels." for name in pixels]
    scaled = ["the inputs"] if preprocessor.scaling else []
    if preprocessor.target.scaling == PIXEL_SCALING:
        done.append("So are the targets.")
    elif preprocessor.target.scaling:
        scaled.append("the target")
    if scaled:
        done.append(f"Standardised {' and '.join(scaled)} on the training rows; --no-scale turns that off.")
    elif isinstance(inputs, TableInputs):
        done.append("The numbers are not scaled; --scale standardises them.")
    if preprocessor.target.scaling and preprocessor.target.loss_power == 0:
        done.append("In training, a threshold of the loss, such as Huber's delta, counts standard deviations.")
    return [" ".join(done)] if done else []
