"""`PredictionGraph` is the module that is exported. It does in tensors what a prediction does in arrays.

Each fold fits its own medians and categories, and an ensemble of folds needs one input that serves them all.
That input has every category of any model, and NaN for a missing number. Each model then fills and selects its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sgc.data.dataset import Array
from sgc.data.preprocessing.columns.encoders import Category, Column, Date, loosely, matcher
from sgc.data.preprocessing.input_coding import Inputs, TableInputs
from sgc.data.preprocessing.scaling import Scaling
from sgc.errors import InputError
from sgc.messages import Setting
from sgc.prediction.ensemble import Ensemble
from sgc.prediction.trained_models import LoadedModel
from sgc_worker.train.validator import as_predictions, required_scores

_FITTED = {"fill", "marks_gaps", "categories", "has_time"}
_WEEKDAYS = 7
_FLOAT32_SPREADS = 256
"""Float32 rounds a number that lies further from zero than this many standard deviations by over 1e-5 of one."""


class Selection(NamedTuple):
    """Each of one model's inputs has an entry in these arrays."""

    source: Array
    """The input is the joint input at this position, times `factor`."""
    factor: Array
    witness: Array
    """If the joint input is NaN at this position, the input is `if_missing` instead."""
    if_missing: Array

    def apply(self, joint: Array) -> Array:
        return np.where(np.isnan(joint[:, self.witness]), self.if_missing, joint[:, self.source] * self.factor)


def joint_table(tables: Sequence[TableInputs]) -> TableInputs | None:
    """Return None if the tables differ in more than what was fitted to their rows."""
    unfitted = [table.model_dump(exclude={"columns": {"__all__": _FITTED}}) for table in tables]
    if any(each != unfitted[0] for each in unfitted):
        return None
    columns = [_joint_column(same) for same in zip(*(table.columns for table in tables), strict=True)]
    return TableInputs.model_construct(
        **{name: getattr(tables[0], name) for name in TableInputs.model_fields} | {"columns": columns}
    )


def selection(joint: TableInputs, own: TableInputs) -> Selection:
    entries: list[tuple[int, float, int, float]] = []
    start = 0
    for shared, column, width in zip(joint.columns, own.columns, joint.widths, strict=True):
        if isinstance(shared, Category) and isinstance(column, Category):
            positions = map(matcher(shared.categories), column.categories)
            entries += [(start + position, 1.0, start + position, 0.0) for position in positions]
        elif not isinstance(column, Category):
            if_missing = np.column_stack(column.spread(np.full(1, np.nan)))[0].astype(float).tolist()
            offsets = list(range(len(if_missing) - column.marks_gaps))
            if isinstance(column, Date):  # The time of day, which the model may lack, comes before the weekdays.
                offsets[-_WEEKDAYS:] = range(width - _WEEKDAYS, width)
            entries += [(start + offset, 1.0, start, fill) for offset, fill in zip(offsets, if_missing, strict=False)]
            entries += [(start, 0.0, start, 1.0)] * column.marks_gaps
        start += width
    return Selection(*map(np.array, zip(*entries, strict=True)))


def _joint_column(same: Sequence[Column]) -> Column:
    first = same[0]
    if isinstance(first, Category):
        words = [word for column in same if isinstance(column, Category) for word in column.categories]
        distinct = {word if first.exact else loosely(word): word for word in reversed(words)}
        return first.model_copy(
            update={"categories": sorted(distinct.values(), key=lambda word: loosely(word).casefold())}
        )
    changes: dict[str, object] = {"fill": np.nan, "marks_gaps": False}
    if isinstance(first, Date):
        changes["has_time"] = any(isinstance(column, Date) and column.has_time for column in same)
    return first.model_copy(update=changes)


def needs_float64(scaling: Scaling | None) -> bool:
    if scaling is None:
        return False
    pairs = zip(scaling.shift, scaling.factor, strict=True)
    return any(abs(shift * factor) > _FLOAT32_SPREADS for shift, factor in pairs)


def takes_float64(ensemble: Ensemble) -> bool:
    return any(needs_float64(member.preprocessor.scaling) for member in ensemble.members)


def shared_inputs(ensemble: Ensemble) -> Inputs:
    if ensemble.by:
        raise InputError(
            f"the run has a model for each value of {ensemble.by!r}, and one file holds one of them",
            remedy="choose a segment's trial with " + Setting("model", "trial:N"),
        )
    first = ensemble.members[0]
    all_inputs = [member.preprocessor.inputs for member in ensemble.members]
    other = next((each for each in ensemble.members if each.preprocessor.inputs != all_inputs[0]), None)
    if other is None:
        return all_inputs[0]
    tables = [inputs for inputs in all_inputs if isinstance(inputs, TableInputs)]
    joint = joint_table(tables) if len(tables) == len(all_inputs) else None
    if joint is None:
        raise InputError(
            f"models {first.index} and {other.index} take different inputs, so no one file can hold both",
            remedy="choose one with " + Setting("model"),
        )
    return joint


def selection_for(shared: Inputs, own: Inputs) -> Selection | None:
    """Return how a model gets its own inputs from the exported ones, or None if those are its own."""
    if shared == own or not (isinstance(shared, TableInputs) and isinstance(own, TableInputs)):
        return None
    return selection(shared, own)


class PredictionGraph(nn.Module):
    """It takes one tensor for each of the model's arguments. With `keywords`, the model gets them by those names."""

    def __init__(self, ensemble: Ensemble, keywords: list[str] | None) -> None:
        super().__init__()
        self.training = False  # Each model's own `eval()` has run already.
        shared = shared_inputs(ensemble)
        self.members = nn.ModuleList(_Member(member, shared, keywords) for member in ensemble.members)
        self._weights = [member.weight for member in ensemble.members]

    def forward(self, *inputs: Tensor) -> Tensor:
        pairs = zip(self.members, self._weights, strict=True)
        first, *others = (member(*inputs) if weight == 1 else weight * member(*inputs) for member, weight in pairs)
        mean: Tensor = sum(others, first) / sum(self._weights) if others else first
        return mean.detach()


class _Standardiser(nn.Module):
    shift: Tensor
    factor: Tensor

    def __init__(self, scaling: Scaling) -> None:
        super().__init__()
        dtype = torch.float64 if needs_float64(scaling) else torch.float32
        self.register_buffer("shift", torch.tensor(scaling.shift, dtype=dtype))
        self.register_buffer("factor", torch.tensor(scaling.factor, dtype=dtype))
        self._order = scaling.order

    def forward(self, values: Tensor) -> Tensor:
        scaled = (self._rows_of(values) - self.shift) * self.factor
        if self._order:
            scaled = scaled[:, self._order]
        return scaled.float().reshape(values.shape)

    def undo(self, values: Tensor) -> Tensor:
        return (self._rows_of(values) / self.factor + self.shift).reshape(values.shape)

    def _rows_of(self, values: Tensor) -> Tensor:
        return values.reshape(values.shape[0], -1).to(self.shift.dtype)


class _Selector(nn.Module):
    source: Tensor
    factor: Tensor
    witness: Tensor
    if_missing: Tensor

    def __init__(self, chosen: Selection) -> None:
        super().__init__()
        for name, values in chosen._asdict().items():
            self.register_buffer(name, torch.from_numpy(values))

    def forward(self, joint: Tensor) -> Tensor:
        present = joint[:, self.source] * self.factor.to(joint.dtype)
        return torch.where(joint[:, self.witness].isnan(), self.if_missing.to(joint.dtype), present)


class _Member(nn.Module):
    def __init__(self, member: LoadedModel, shared: Inputs, keywords: list[str] | None) -> None:
        super().__init__()
        preprocessor = member.preprocessor
        chosen = selection_for(shared, preprocessor.inputs)
        self.selector = chosen and _Selector(chosen)
        self.model = member.as_trained
        self.input_scaling = preprocessor.scaling and _Standardiser(preprocessor.scaling)
        self.target_scaling = preprocessor.target.scaling and _Standardiser(preprocessor.target.scaling)
        self._target = preprocessor.target
        self._keywords = keywords

    def forward(self, *inputs: Tensor) -> Tensor:
        target = self._target
        if self.selector:
            inputs = (self.selector(inputs[0]),)
        if self.input_scaling:
            inputs = (self.input_scaling(inputs[0]),)
        arguments = [each.float() if each.dtype is torch.float64 else each for each in inputs]
        if self._keywords:
            output = self.model(**dict(zip(self._keywords, arguments, strict=True)))
        else:
            output = self.model(*arguments)
        scores = required_scores(output).float()
        rows = scores.shape[0] if scores.ndim else 1
        predictions = as_predictions(scores, target.problem, rows)

        # This follows `Target.decode`.
        if target.kind == "classes" and target.codes != list(range(predictions.shape[-1])):
            labelled = predictions[..., target.codes] + torch.finfo(torch.float32).tiny
            return labelled / labelled.sum(-1, keepdim=True)
        if target.kind in ("amounts", "labels"):
            predictions = predictions.reshape(rows, *target.shape_of_prediction(predictions.shape[1:]))
        if self.target_scaling:
            return self.target_scaling.undo(predictions)
        return predictions
