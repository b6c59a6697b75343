"""This module makes the inputs of an exported model: from the user's data, or at random in order to check it."""

import functools
import inspect
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgc.data.batches import arguments_of
from sgc.data.dataset import Array
from sgc.data.preprocessing.input_coding import ArrayInputs, Features, Inputs, ItemInputs, SeveralInputs, TableInputs
from sgc.errors import InputError
from sgc.prediction.ensemble import Ensemble
from sgc.prediction.export.graph import selection_for, shared_inputs, takes_float64
from sgc.prediction.item_batches import Collated
from sgc_worker.train.batch_loader import take_inputs

CHECKED_ROWS = 37
_CHECKED_BATCHES = 3
Shapes = Sequence[Sequence[int | None]]
"""Each input of the file has its shape here. A free axis has no size."""


class Example(NamedTuple):
    inputs: tuple[Array, ...]
    expected: Array
    """`sgc predict` gives this."""
    keywords: list[str] | None = None


def transform(ensemble: Ensemble, data: Any, notes: dict[str, None]) -> tuple[Array, ...]:
    """Return one array for each input of the exported model."""
    inputs = shared_inputs(ensemble)
    if isinstance(inputs, ItemInputs):
        raise InputError(
            "this model takes padded or collated batches, which transform does not make",
            remedy="give the exported model what your collate_fn returns, without the targets",
        )
    all_features = (ensemble.features(batch, inputs, notes) for batch in ensemble.batches(data, notes))
    pieces = [_arrays(ensemble, features, np.arange(features.rows)) for features in all_features]
    return tuple(map(np.concatenate, zip(*pieces, strict=True)))


def examples_from(ensemble: Ensemble, data: Any) -> list[Example]:
    """The first example has several samples, so that its batch size is not taken for a constant."""
    inputs = shared_inputs(ensemble)
    batches = ensemble.batches(data, {})
    if isinstance(inputs, ItemInputs):
        collated = (batch.samples for batch in itertools.islice(batches, _CHECKED_BATCHES))
        return [_of_collated(ensemble, batch) for batch in collated if isinstance(batch, Collated)]
    return list(_of_features(ensemble, functools.partial(ensemble.features, next(batches), notes={})))


def random_examples(ensemble: Ensemble) -> list[Example]:
    """Whole numbers are all 1, which is a valid index and a valid mask."""
    inputs = shared_inputs(ensemble)
    generator = np.random.default_rng(0)

    def drawn(dtype: str, shape: tuple[int, ...]) -> Array:
        if dtype == "uint8":
            return generator.integers(0, 256, (CHECKED_ROWS, *shape), np.uint8)
        if np.dtype(dtype).kind != "f":
            return np.ones((CHECKED_ROWS, *shape), dtype)
        values = generator.standard_normal((CHECKED_ROWS, *shape))
        scaling = ensemble.members[0].preprocessor.scaling
        if scaling:
            spreads = [1 / factor if factor else 0 for factor in scaling.factor]
            return np.asarray(values.reshape(CHECKED_ROWS, -1) * spreads + scaling.shift).reshape(values.shape)
        return values

    if isinstance(inputs, TableInputs):
        first = ensemble.members[0].preprocessor.inputs
        return list(_of_features(ensemble, _of_random_table(inputs, first, drawn("float64", first.shape))))
    if isinstance(inputs, ArrayInputs):
        dtype = {"pixels": "uint8", "floats": "float64"}.get(inputs.form, "int64")
        features = inputs.features(drawn(dtype, inputs.given))
    elif isinstance(inputs, SeveralInputs):
        array = np.zeros(CHECKED_ROWS, [(name, *field) for name, field in inputs.fields.items()])
        for name, field in inputs.fields.items():
            array[name] = drawn(*field)
        features = inputs.features(array)
    else:
        raise InputError(
            "this model takes padded or collated batches, and exporting it needs an example",
            remedy="call sgc.load(run).export(path, loader), with a DataLoader like the one of training",
        )
    return list(_of_features(ensemble, lambda _: features))


def _of_random_table(shared: TableInputs, first: Inputs, drawn: Array) -> Callable[[Inputs], Features]:
    """`drawn` holds the first model's inputs."""
    rows = drawn
    of_first = selection_for(shared, first)
    if of_first:
        rows = np.zeros((len(drawn), *shared.shape))
        rows[:, of_first.source[of_first.factor > 0]] = drawn[:, of_first.factor > 0]

    def features_of(inputs: Inputs) -> Features:
        chosen = selection_for(shared, inputs)
        return Features(len(rows), (chosen.apply(rows) if chosen else rows).__getitem__)

    return features_of


def _of_features(ensemble: Ensemble, features_of: Callable[[Inputs], Features]) -> Iterator[Example]:
    features = features_of(shared_inputs(ensemble))
    names = features.array.dtype.names if features.array is not None else None
    keywords = _as_forward_takes(ensemble, names) if names and names[0] != "0" else None
    for size in (CHECKED_ROWS, 1):
        rows = np.arange(size) % features.rows
        yield Example(_arrays(ensemble, features, rows), ensemble.predict_rows(features_of, rows), keywords)


def _of_collated(ensemble: Ensemble, batch: Collated) -> Example:
    arguments = _arguments(ensemble, batch.inputs)
    if not all(isinstance(each, Tensor) for each in arguments):
        raise InputError("an exported model takes only tensors, and this one's collate_fn returns other objects")
    predictions = [member.predict_batch(batch.inputs, batch.samples, batch.samples) for member in ensemble.members]
    keywords = _as_forward_takes(ensemble, batch.inputs) if isinstance(batch.inputs, dict) else None
    return Example(tuple(each.contiguous().numpy() for each in arguments), ensemble.mean_of(predictions), keywords)


def _arrays(ensemble: Ensemble, features: Features, rows: Array) -> tuple[Array, ...]:
    inputs = ensemble.members[0].preprocessor.inputs
    is_whole = isinstance(inputs, ArrayInputs) and inputs.form == "whole"
    if features.array is None or (takes_float64(ensemble) and not is_whole):
        return (np.ascontiguousarray(features.take(rows), np.float64 if takes_float64(ensemble) else np.float32),)
    arrays = tuple(each.contiguous().numpy() for each in _arguments(ensemble, take_inputs(features.array, rows)))
    if is_whole and arrays[0].dtype.kind == "f":
        raise InputError("the data has fractions, and the model was trained on whole numbers", remedy="round them")
    return arrays


def _arguments(ensemble: Ensemble, inputs: Any) -> list[Any]:
    if isinstance(inputs, dict):
        return [inputs[name] for name in _as_forward_takes(ensemble, inputs)]
    return arguments_of(inputs)


def _as_forward_takes(ensemble: Ensemble, names: Collection[str]) -> list[str]:
    """Return the inputs' names in the order of the arguments of `forward`. Those that it does not name come last."""
    order: list[str] = []
    with suppress(TypeError, ValueError):  # A scripted module has no signature.
        order = list(inspect.signature(ensemble.members[0].as_trained.forward).parameters)
    return [name for name in dict.fromkeys([*order, *names]) if name in names]


def fixed_lengths(ensemble: Ensemble, example: Example, shapes: Shapes) -> list[str]:
    """Return a note for each axis that has one size in the file, and that the model also takes at twice that size."""
    member = ensemble.members[0]
    if not member.may_take_other_lengths or isinstance(member.preprocessor.inputs, TableInputs):
        return []
    fixed = {(axis, size) for shape in shapes for axis, size in enumerate(shape) if axis and size is not None}
    notes = []
    for axis, size in sorted(fixed):
        longer = [each.repeat(2, axis) if each.shape[axis : axis + 1] == (size,) else each for each in example.inputs]
        tensors = tuple(
            torch.from_numpy(each.astype(np.float32) if each.dtype.kind == "f" else each) for each in longer
        )
        rows = len(example.expected)
        with suppress(InputError):
            member.predict_batch(
                dict(zip(example.keywords, tensors, strict=True)) if example.keywords else tensors, rows, rows
            )
            notes.append(
                f"The length of axis {axis} is fixed at {size} in this file, although the model takes other lengths. "
                "For another length, export the model with data of that length."
            )
    return notes


def fits(example: Example, shapes: Shapes) -> bool:
    """Tell whether the example has the lengths that the file has fixed."""
    return all(
        size in (None, found)
        for each, shape in zip(example.inputs, shapes, strict=True)
        for found, size in zip(each.shape[1:], shape[1:], strict=True)
    )
