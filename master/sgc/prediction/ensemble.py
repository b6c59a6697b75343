"""This module predicts with one model of a run, or with the mean of several, using the run's preprocessing."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sgc.data.cells.column_parser import Cells
from sgc.data.dataset import Array
from sgc.data.preprocessing.columns.column_notes import name_spellings
from sgc.data.preprocessing.columns.encoders import UNSEEN, Category
from sgc.data.preprocessing.input_coding import ArrayInputs, Features, Inputs, SeveralInputs, TableInputs, in_blocks
from sgc.data.preprocessing.preprocessor import model_inputs
from sgc.errors import InputError
from sgc.messages import Setting, listed
from sgc.prediction.input_batches import InputBatch, input_batches
from sgc.prediction.item_batches import Collated
from sgc.prediction.trained_models import LoadedModel

_FAR_OUT = 100
"""An input counts as far out of range beyond this many standard deviations."""


class Findings:
    """This counts what is unusual in the new data, over all of its batches."""

    def __init__(self) -> None:
        self.unseen = Counter[str]()
        self.spellings = defaultdict[str, dict[str, None]](dict)
        self.far_out = 0

    def notes(self) -> Iterator[str]:
        if self.spellings:
            yield name_spellings({name: list(words) for name, words in self.spellings.items()})
        names = [f"{name} ({count:,})" for name, count in self.unseen.items() if count]
        if names:
            yield f"Cells with a category that training did not learn count as none: {listed(names)}."
        if self.far_out:
            how = f"over {_FAR_OUT} standard deviations from the training data's mean"
            yield f"Rows with a number {how}: {self.far_out:,}. Check the units."


class Ensemble:
    """An ensemble's models predict together. A single model is an ensemble of one."""

    by: str | None = None
    """If this names a column, that chooses each row's models."""

    def __init__(self, members: Sequence[LoadedModel], training_data: object = None) -> None:
        """`training_data` is the Python object that the run trained on, if this process has it."""
        self.training_data = training_data
        self.target = members[0].preprocessor.target
        self.members = members
        self.total_weight = sum(member.weight for member in members)
        self._groups: defaultdict[int, list[LoadedModel]] = defaultdict(list)
        for member in members:
            if not self.target.means_the_same_as(member.preprocessor.target):
                raise InputError(
                    f"models {members[0].index} and {member.index} predict different things, so they make no ensemble",
                    remedy="choose one with " + Setting("model"),
                )
            self._groups[id(member.preprocessor)].append(member)

    def batches(self, data: Any, notes: dict[str, None]) -> Iterator[InputBatch]:
        preprocessors = [group[0].preprocessor for group in self._groups.values()]
        return input_batches(data, preprocessors, notes, self.training_data)

    def features(self, batch: InputBatch, inputs: Inputs, notes: dict[str, None]) -> Features:
        """Only the user's model knows whether it takes samples of another length. So it is tried on one of them."""
        try:
            return batch.features(inputs)
        except InputError:
            may_differ = all(member.may_take_other_lengths for member in self.members)
            if may_differ and isinstance(inputs, ArrayInputs | SeveralInputs) and isinstance(batch.samples, np.ndarray):
                with suppress(InputError):
                    features = batch.features(inputs.resized_for(batch.samples))
                    self.predict_rows(lambda _: features, np.arange(1))
                    notes[f"The samples of {batch.source} have another size than the training samples."] = None
                    return features
            raise

    def predict_rows(self, features_of: Callable[[Inputs], Features], rows: Array) -> Array:
        """Return the mean prediction for a few rows."""
        found = []
        for member in self.members:
            preprocessor = member.preprocessor
            features = features_of(preprocessor.inputs)
            found.append(
                member.predictions(model_inputs(features, preprocessor.scaling, preprocessor.inputs.shape, rows))
            )
        return self.mean_of(found)

    def mean_of(self, predictions: Sequence[Array]) -> Array:
        """Each member has one of `predictions`."""
        weighted = (member.weight * each for member, each in zip(self.members, predictions, strict=True))
        return np.asarray(sum(weighted) / self.total_weight)

    def predictions(self, data: Any, notes: dict[str, None]) -> Iterator[tuple[InputBatch, Array]]:
        """Yield each batch of the data with the mean of the models' predictions. `notes` is complete at the end."""
        findings = Findings()
        for batch in self.batches(data, notes):
            yield batch, self.predict_batch(batch, findings, notes)
        notes |= dict.fromkeys(findings.notes())

    def predict_batch(self, batch: InputBatch, findings: Findings, notes: dict[str, None]) -> Array:
        total: Any = 0
        far_out = 0
        for group in self._groups.values():
            inputs = group[0].preprocessor.inputs
            if isinstance(batch.samples, Collated):
                total += sum(member.weight * member.predict_batch(*batch.samples) for member in group)
            else:
                predictions, far_out = _sum_of(group, self.features(batch, inputs, notes))
                total += predictions
        findings.far_out += far_out
        if isinstance(batch.samples, Cells) and isinstance(inputs, TableInputs):
            findings.unseen.update(_unseen(batch.samples, inputs))
            for name, words in inputs.new_spellings(batch.samples).items():
                findings.spellings[name] |= dict.fromkeys(words)
        return np.asarray(total / self.total_weight)


def _sum_of(members: Sequence[LoadedModel], features: Features) -> tuple[Array, int]:
    preprocessor = members[0].preprocessor
    sums = []
    far_out = 0
    shape = preprocessor.inputs.shape
    for rows in in_blocks(np.arange(features.rows), shape):
        inputs = model_inputs(features, preprocessor.scaling, shape, rows)
        sums.append(sum(member.weight * member.predictions(inputs) for member in members))
        if preprocessor.scaling and not preprocessor.knots:  # The `tabular` model clips such numbers.
            far_out += int((np.abs(inputs).reshape(len(rows), -1).max(1) > _FAR_OUT).sum())
    return np.concatenate(sums), far_out


def _unseen(cells: Cells, inputs: TableInputs) -> dict[str, int]:
    cells = cells.with_spellings(inputs.spellings)
    categories = (column for column in inputs.columns if isinstance(column, Category))
    return {column.name: int((column.values(cells) == UNSEEN).sum()) for column in categories}
