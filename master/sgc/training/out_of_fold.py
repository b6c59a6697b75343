"""An out-of-fold prediction comes from the model that did not train on that row. This module collects and saves them.

`out-of-fold.csv` has those of the best trial. `trials-out-of-fold.csv` has those of all trials.
"""

import csv
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from sgc.data.preprocessing import prediction_cells
from sgc.data.preprocessing.target_coding import TargetCoding
from sgc.models.definition import ModelDefinition, ModelUnit
from sgc.runs.folder import RunFolder
from sgc.runs.preparation_file import read_preparation_file
from sgc.training.validation_predictions import predicted_batches, validator_from_file
from sgc_worker.storage.atomic import replacing
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.metrics import Array
from sgc_worker.train.validator import predictions_of
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure

MOST_VALUES = 2**24
"""Each file has at most this many predicted numbers."""
_MOST_HELD_SCORES = 2**25
_ROWS_AT_ONCE = 2**14


class NoPredictionsError(Exception):
    """The message says why a trial has no out-of-fold predictions."""


class Returned:
    """This holds the outputs on the validation rows that workers have left in checkpoints, by model and step."""

    def __init__(self) -> None:
        self.scores: dict[tuple[int, int], Tensor] = {}
        self._room = _MOST_HELD_SCORES

    def add(self, unit: ModelUnit, checkpoint: Checkpoint) -> None:
        if unit.saved_evaluation is None:
            return
        by_step = checkpoint.part("scores")
        if unit.plan.eval_schedule.keeps_lucky_steps and unit.definition.returned_scores and not by_step:
            by_step = unit.trainer(checkpoint).validation_scores()  # No saved file has the last weights.
        for step, scores in by_step.items():
            if scores.numel() <= self._room:
                self._room -= scores.numel()
                self.scores[unit.index, int(step)] = scores.clone()  # A view would keep all of the checkpoint alive.


class OutOfFold:
    """All arrays have the validation rows of one fold after those of the other, in the order of `layout`."""

    def __init__(self, units: Sequence[ModelUnit], folder: RunFolder, returned: Returned) -> None:
        """The master computes the outputs that are not in `returned`."""
        self._units = units
        self._folder = folder
        self._returned = returned.scores
        self._computed: dict[int, Array] = {}
        self._stored = read_preparation_file(folder.preprocessors, len(units))
        self._targets: dict[int, TargetCoding] = {}

    def target_of(self, unit: ModelUnit) -> TargetCoding:
        position = self._stored.position_of(unit.index)
        if position not in self._targets:
            fields = self._stored.preparations[position]["target"]
            known = fields.keys() & TargetCoding.model_fields
            self._targets[position] = TargetCoding(**{name: fields[name] for name in known})
        return self._targets[position]

    def scored_by_fold(self, models: Iterable[int]) -> dict[int, list[ModelUnit]]:
        by_fold = defaultdict(list)
        for unit in (self._units[index] for index in models):
            if unit.saved_evaluation:
                by_fold[unit.definition.place.fold or 0].append(unit)
        return dict(sorted(by_fold.items()))

    def predictions(self, by_fold: Mapping[int, Sequence[ModelUnit]], *, unchosen: bool = False) -> Array:
        """With repeats, a row gets the mean of its fold's models.

        With `unchosen`, a model whose best step may be lucky for these rows predicts with its last weights.
        """

        def of_model(unit: ModelUnit) -> Array:
            assert unit.saved_evaluation is not None
            scores = self._returned.get((unit.index, unit.saved_evaluation.step))
            if unchosen and unit.plan.eval_schedule.keeps_lucky_steps:
                scores = self._returned.get((unit.index, unit.progress.steps), scores)
            if scores is not None:
                return self._decoded(unit, scores)
            if unit.index not in self._computed:
                self._computed[unit.index] = self._decoded(unit, None)
            return self._computed[unit.index]

        try:
            return np.concatenate([np.mean(list(map(of_model, units)), axis=0) for units in by_fold.values()])
        except NoPredictionsError:
            raise
        except USER_ERRORS as error:
            raise NoPredictionsError(f"the model failed: {Failure.of(error)}") from error

    def _decoded(self, unit: ModelUnit, scores: Tensor | None) -> Array:
        definition = unit.definition
        target = self.target_of(unit)
        if target.kind == "other":
            raise NoPredictionsError("only the loss knows what the model's output means")
        batches: Iterable[Array]
        if scores is None:
            validator = validator_from_file(unit, self._folder)
            batches = (predictions for predictions, _ in predicted_batches(definition, validator))
        else:
            batches = [predictions_of(scores, definition.problem, len(scores))]
        pieces = []
        for predictions in batches:
            pieces.append(target.decode(predictions))
            if pieces[-1][0].size * len(definition.data.train) > MOST_VALUES:
                raise NoPredictionsError(f"they would be over {MOST_VALUES:,} numbers")
            if definition.collate and pieces[-1].ndim > 2:
                raise NoPredictionsError("the model predicts sequences of several lengths")
        return np.concatenate(pieces)


def layout(by_fold: Mapping[int, Sequence[ModelUnit]]) -> tuple[Array, Array]:
    """Return each row's position in the user's data, and its fold."""
    rows = {fold: _positions_in_data(units[0].definition) for fold, units in by_fold.items()}
    return np.concatenate(list(rows.values())), np.repeat(list(rows), list(map(len, rows.values())))


def _positions_in_data(definition: ModelDefinition) -> Array:
    """Count the rows that have no target too, so that a position is that of the row in the user's data."""
    if definition.segment_rows:
        return np.asarray(np.array(definition.segment_rows)[definition.data.validation_rows])
    skipped: Sequence[int] = definition.skipped_rows
    kept = np.delete(np.arange(len(definition.data.train) + len(skipped)), np.array(skipped, np.int64))
    return np.asarray(kept[definition.data.validation_rows])


def write_table(path: Path, target: TargetCoding, parts: Iterable[tuple[Mapping[str, Array], Array]]) -> None:
    """Each part has its leading columns by name, and its predictions. It is sorted by the column `row`."""
    with replacing(path) as partial, partial.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        for number, (leading, predictions) in enumerate(parts):
            if not number:
                writer.writerow([*leading, *prediction_cells.header(target, predictions)])
            order = leading["row"].argsort()
            for start in range(0, len(order), _ROWS_AT_ONCE):
                chosen = order[start : start + _ROWS_AT_ONCE]
                cells = prediction_cells.columns(target, predictions[chosen])
                writer.writerows(zip(*(column[chosen].tolist() for column in leading.values()), *cells, strict=True))
