"""This module holds everything that was fitted to one model's data, and stores it in the run's folder."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from sgc.data.dataset import Array, gathered
from sgc.data.preprocessing.frozen_model import FrozenModel
from sgc.data.preprocessing.input_coding import Features, Inputs, in_blocks
from sgc.data.preprocessing.scaling import Scaling, Scalings
from sgc.data.preprocessing.table_target import Target
from sgc.data.splits import Rows
from sgc.files.stored import damaged
from sgc.runs.preparation_file import PreparationFile, read_preparation_file


class Preprocessor(FrozenModel):
    inputs: Inputs
    scaling: Scaling | None
    target: Target
    knots: list[list[float]] = []
    """Only the `tabular` model has these."""

    @property
    def scalings(self) -> Scalings:
        return Scalings(self.scaling, self.target.scaling)


def model_inputs(
    features: Features, scaling: Scaling | None, shape: tuple[int, ...], rows: Rows | None = None
) -> Array:
    """Return the inputs as they are stored for workers. An array that needs no change is not copied."""
    if features.array is not None and not scaling:
        if rows is None:
            return features.array
        return features.array[rows]
    if rows is None:
        rows = np.arange(features.rows)
    taken = map(features.take, in_blocks(rows, shape))
    return gathered((scaling.apply(each) if scaling else each.astype(np.float32) for each in taken), len(rows))


def unscaled_inputs(features: Features, shape: tuple[int, ...]) -> Array:
    """Return the inputs for workers that standardise each batch. They are float32 only if that loses nothing."""
    if features.array is not None:
        return features.array
    pieces = in_blocks(np.arange(features.rows), shape)
    with np.errstate(over="ignore"):
        is_narrow = all(np.array_equal(block, block.astype(np.float32)) for block in map(features.take, pieces))
    dtype = np.float32 if is_narrow else np.float64
    return gathered((features.take(rows).astype(dtype) for rows in pieces), features.rows)


def preparation_file(preprocessors: Sequence[Preprocessor]) -> PreparationFile:
    """Equal preprocessors share an entry."""
    distinct = {id(preprocessor): preprocessor for preprocessor in preprocessors}
    texts = {key: preprocessor.model_dump_json() for key, preprocessor in distinct.items()}
    entries = {texts[key]: preprocessor for key, preprocessor in distinct.items()}
    positions = {text: position for position, text in enumerate(entries)}
    return PreparationFile(
        preparations=[preprocessor.model_dump() for preprocessor in entries.values()],
        models=[positions[texts[id(preprocessor)]] for preprocessor in preprocessors],
    )


def read_preprocessors(path: Path, models: int) -> list[Preprocessor]:
    stored = read_preparation_file(path, models)
    try:
        preprocessors = list(map(Preprocessor.model_validate, stored.preparations))
    except ValidationError:
        raise damaged(path) from None
    return [preprocessors[position] for position in stored.models]
