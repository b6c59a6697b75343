"""An exported file may fix the length of a sequence, although the model takes any. The user is then told so."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch

from sgc.errors import InputError
from sgc.prediction.ensemble import Ensemble
from sgc.prediction.export.inputs import Example
from sgc.preparation.inputs import TableInputs

Shapes = Sequence[Sequence[int | None]]
"""Each input of the file has its shape here. A free axis has no size."""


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
