"""These functions say what an exported model takes and returns, for the JSON file beside it."""

import math
from collections.abc import Sequence
from typing import Any

from sgc.data.cells.typed_labels import decode_labels
from sgc.data.dataset import Array
from sgc.data.preprocessing.columns.encoders import Category, Column, Date
from sgc.data.preprocessing.input_coding import ArrayInputs, Inputs, ItemInputs, TableInputs
from sgc.data.preprocessing.table_target import Target
from sgc.prediction.export.formats import BATCH

FORMAT = 1
_WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")
_OF_ARRAYS = {
    "pixels": "The training data's bytes, divided by 255.",
    "flags": "The training data's zeros and ones.",
    "floats": "The numbers as the training data has them.",
    "whole": "The whole numbers as the training data has them.",
}


def input_names(count: int, keywords: list[str] | None) -> list[str]:
    return keywords or (["x"] if count == 1 else [f"x_{position}" for position in range(count)])


def output_name(target: Target, taken: Sequence[str]) -> str:
    name = "probabilities" if target.kind in ("classes", "labels") else "predictions"
    return f"output_{name}" if name in taken else name


def described(name: str, example: Array, sizes: Sequence[int | None]) -> dict[str, Any]:
    shape = [size if size is not None else "any" if axis else BATCH for axis, size in enumerate(sizes)]
    return {"name": name, "dtype": example.dtype.name, "shape": shape}


def meaning_of_inputs(inputs: Inputs) -> dict[str, Any]:
    if isinstance(inputs, TableInputs):
        features = [{"column": column.name, **each} for column in inputs.columns for each in _features_of(column)]
        return {
            "meaning": "A table's rows, with one number for each of the features. None is scaled.",
            "features": features,
        }
    if isinstance(inputs, ArrayInputs):
        return {"meaning": _OF_ARRAYS[inputs.form] + " The channels come first." * inputs.moves_channels}
    if isinstance(inputs, ItemInputs):
        return {"meaning": "A part of a padded or collated batch, as in training."}
    return {"meaning": "The training data's array of this name. Images of bytes are divided by 255."}


def meaning_of_output(target: Target) -> dict[str, Any]:
    if target.kind == "amounts":
        return {"meaning": "The predicted values, in the target's own units.", "columns": target.columns}
    if target.kind == "other":
        return {"meaning": "The model's own output."}
    classes: list[Any] = list(target.labels)
    if target.typed_labels:
        typed = decode_labels(target.typed_labels).tolist()
        if all(type(label) in (bool, int, float, str) for label in typed):
            classes = typed
    if target.kind == "labels":
        return {"meaning": "The last axis has the probability that each of the classes applies.", "classes": classes}
    return {"meaning": "The last axis has the probability of each of the classes.", "classes": classes}


def _features_of(column: Column) -> list[dict[str, Any]]:
    """This follows the order of the encoders' `spread`."""
    if isinstance(column, Category):
        return [{"value": "1 if the cell is this category, else 0", "category": each} for each in column.categories]
    features: list[dict[str, Any]]
    if_missing = "NaN" if math.isnan(column.fill) else column.fill
    if isinstance(column, Date):
        periods = ["days / 365.2425", "days"][: 1 + column.has_time]
        features = [{"value": "days since 1970-01-01, in UTC if there is a zone", "if_missing": if_missing}]
        features += [{"value": f"{wave}(2 pi {period})"} for period in periods for wave in ("sin", "cos")]
        features += [{"value": f"1 on a {weekday}, else 0"} for weekday in _WEEKDAYS]
    elif column.idle:
        features = [{"value": "0"}]
    else:
        features = [{"value": "the number", "unit": column.unit, "if_missing": if_missing}]
    return features + [{"value": "1 if the cell is missing, else 0"}] * column.marks_gaps
