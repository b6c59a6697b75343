"""`export_file` writes a model or an ensemble, and a JSON file that says what it takes and returns.

The file gets its name only once it predicts as sgc does.
"""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from sgc.activity import activity
from sgc.config.handles import is_handle
from sgc.data.cells.typed_labels import decode_labels
from sgc.data.dataset import Array
from sgc.data.preprocessing.columns.encoders import Category, Column, Date
from sgc.data.preprocessing.input_coding import ArrayInputs, Inputs, ItemInputs, TableInputs
from sgc.data.preprocessing.table_target import Target
from sgc.errors import InputError, writing
from sgc.files.stored import write_stored
from sgc.messages import Setting, in_bytes
from sgc.prediction.ensemble import Ensemble
from sgc.prediction.export import example_inputs, formats
from sgc.prediction.export.example_inputs import Example, examples_from, random_examples
from sgc.prediction.export.formats import BATCH
from sgc.prediction.export.graph import PredictionGraph, shared_inputs
from sgc.prediction.export.paths import description_of
from sgc.results import Export
from sgc.usercode.running import preserve_global_state
from sgc_worker.storage.atomic import replacing
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure

TOLERANCE = 1e-4
_MOST_MODELS = 128
_MOST_ONNX_BYTES = 2 * 10**9
_LONGEST_REASON = 200

DESCRIPTION_FORMAT = 1
_WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")
_OF_ARRAYS = {
    "pixels": "The training data's bytes, divided by 255.",
    "flags": "The training data's zeros and ones.",
    "floats": "The numbers as the training data has them.",
    "whole": "The whole numbers as the training data has them.",
}


def export_file(ensemble: Ensemble, out: Path, data: Any) -> Export:
    """The caller has checked the path. With no `data`, the check uses the training data, or else random inputs."""
    inputs = shared_inputs(ensemble)
    suffix = out.suffix.lower()
    _require_small(ensemble, suffix)
    examples, checked_on = _examples(ensemble, data)
    first = examples[0]
    names = input_names(len(first.inputs), first.keywords)
    output = output_name(ensemble.target, names)

    remedy = "give an " + Setting("out") + " in a folder that you may write to"
    with writing(out, remedy), replacing(out) as partial, activity("Exporting the model"), preserve_global_state():
        partial.touch()
        with _explaining("torch.export cannot trace the model", "see PyTorch's guide to torch.export"):
            graph = PredictionGraph(ensemble, first.keywords)
            program = formats.trace(graph, first.inputs, free_lengths=isinstance(inputs, ItemInputs))
            shapes = formats.input_shapes(program)
            output_shape = formats.output_shape(program)
        examples = [example for example in examples if example_inputs.fits(example, shapes)]
        other = "try a .pt2 file" if suffix == ".onnx" else "try an .onnx file"
        with _explaining(f"the model cannot be written as {suffix}", other):
            run = formats.WRITERS[suffix](program, partial, names, output)
        with _explaining("the exported model fails on another batch", "write it so that any batch size works"):
            found = [run(example.inputs) for example in examples]
        error = max(_error(predictions, example.expected) for predictions, example in zip(found, examples, strict=True))
        if not error <= TOLERANCE:
            raise InputError(
                f"the exported model differs from sgc predict by {error:.2g} on {checked_on}, so nothing was written",
                remedy="the model may draw random numbers in evaluation mode, or depend on the batch's size",
            )

        meaning = meaning_of_inputs(inputs)
        result = Export(
            out=str(out),
            description=str(description_of(out)),
            models=[member.index for member in ensemble.members],
            inputs=[described(*each) | meaning for each in zip(names, first.inputs, shapes, strict=True)],
            output=described(output, found[0], output_shape) | meaning_of_output(ensemble.target),
            checked_on=checked_on,
            largest_error=error,
            notes=tuple(example_inputs.fixed_lengths(ensemble, first, shapes)),
        )
        stored = ("models", "inputs", "output", "checked_on", "largest_error", "notes")
        fields = {name: getattr(result, name) for name in stored}
        write_stored(description_of(out), {"file": out.name, **fields}, DESCRIPTION_FORMAT)
    return result


def _require_small(ensemble: Ensemble, suffix: str) -> None:
    remedy = "choose one with " + Setting("model")
    if len(ensemble.members) > _MOST_MODELS:
        raise InputError(
            f"the ensemble has {len(ensemble.members):,} models, and a file may hold {_MOST_MODELS}", remedy=remedy
        )
    size = sum(tensor.nbytes for member in ensemble.members for tensor in member.as_trained.parameters())
    if suffix == ".onnx" and size > _MOST_ONNX_BYTES:
        problem = f"the weights take {in_bytes(size)}, and an ONNX file may hold {in_bytes(_MOST_ONNX_BYTES)}"
        raise InputError(problem, remedy="try a .pt2 file")


def _examples(ensemble: Ensemble, data: Any) -> tuple[Sequence[Example], str]:
    if data is not None:
        return examples_from(ensemble, data), "the data that you gave"
    trained_on: Any = ensemble.members[0].settings.data
    if is_handle(trained_on):
        trained_on = ensemble.training_data
    elif trained_on != "digits" and not os.path.exists(trained_on):
        trained_on = None
    if trained_on is not None:
        with suppress(InputError):  # It may have changed since.
            return examples_from(ensemble, trained_on), "the training data"
    return random_examples(ensemble), "random inputs"


def _error(found: Array, expected: Array) -> float:
    """The error of values above 1 is relative to the largest."""
    if found.shape != expected.shape:
        return np.inf
    return float(np.abs(found - expected).max() / max(1.0, np.abs(expected).max()))


@contextmanager
def _explaining(problem: str, remedy: str) -> Iterator[None]:
    try:
        with formats.silenced():
            yield
    except OSError:
        raise
    except USER_ERRORS as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        reason = str(Failure.of(cause))[:_LONGEST_REASON]
        raise InputError(f"{problem} ({reason})", remedy=remedy) from error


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
