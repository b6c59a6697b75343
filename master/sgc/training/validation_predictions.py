"""These functions predict the validation rows with the saved models, for two files in the run's folder.

`best-predictions.json` compares the best model's predictions with the truth, on a sample of its rows.
`out-of-fold.csv` has the best trial's prediction for each row, from the model that did not train on that row.
"""

import csv
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from sgc.activity import activity
from sgc.data.preprocessing import prediction_cells
from sgc.data.preprocessing.target_coding import TargetCoding
from sgc.engine.prepared_run import PreparedRun
from sgc.models.definition import ModelDefinition, ModelUnit
from sgc.models.fold_scaling import can_fold
from sgc.results import Training
from sgc.runs.best_predictions import BestPredictions, Series
from sgc.runs.folder import RunFolder
from sgc.runs.preparation_file import read_preparation_file
from sgc.runs.shared_weights import lacking_in
from sgc.sweeps import ranking
from sgc_worker.storage.atomic import replacing
from sgc_worker.train.batch_loader import call, micro_batches
from sgc_worker.train.metrics import Array
from sgc_worker.train.saved_model import read_state
from sgc_worker.train.validator import Validator, predictions_of
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure

_MOST_ROWS = 4096
_MOST_POINTS = 2000
_MOST_NAMES = 20
_MOST_SERIES = 4

_MOST_OUT_OF_FOLD_VALUES = 2**24
_ROWS_AT_ONCE = 2**14


def _predicted_batches(
    definition: ModelDefinition, validator: Validator, most_rows: int | None = None
) -> Iterator[tuple[Array, Array]]:
    """Yield the predictions and the truth of each micro-batch of the validation rows."""
    problem = definition.problem
    rows = validator.rows
    size = definition.settings.micro_batch
    if most_rows:
        rows = _spread(rows, most_rows)
    elif definition.collate and definition.collate.function:
        size = 1  # A `collate_fn` may reorder its batch, which matters only if every row's prediction is wanted.
    for start, stop in micro_batches(0, len(rows), size, pairs=size > 1):
        batch = np.resize(rows[start:stop], max(2, stop - start))
        inputs, targets = validator.loader.plain(batch)
        with torch.no_grad():
            predictions = predictions_of(call(validator.model, inputs), problem, len(batch))
        yield predictions[: stop - start], problem.truth(targets.numpy(), predictions)[: stop - start]


def predict_validation(definition: ModelDefinition, validator: Validator) -> BestPredictions | None:
    """Return None for a task that only the user's own loss defines."""
    problem = definition.problem
    if problem.kind == "other":
        return None

    truths = []
    guesses = []
    for predictions, truth in _predicted_batches(definition, validator, _MOST_ROWS):
        if problem.kind == "classes":
            truths.append(truth.reshape(-1))
            guesses.append(predictions.argmax(-1).reshape(-1))
        else:
            truths.append(_by_output(truth, definition))
            guesses.append(_by_output(predictions, definition))

    rows = min(_MOST_ROWS, len(definition.data.validation_rows))
    found = BestPredictions(model=definition.index, rows=rows, kind=problem.kind)
    actual = np.concatenate(truths)
    predicted = np.concatenate(guesses)
    if problem.kind == "classes":
        found.names, found.counts = _confusion(actual, predicted, definition.classes)
    elif problem.kind == "labels":
        found.names, found.counts = _outcomes(actual > 0.5, predicted > 0.5, definition.classes)
    else:
        found.series = _series(actual, predicted, definition.settings.target)
    return found


def _spread(values: Array, most: int) -> Array:
    return values.take(np.linspace(0, len(values) - 1, min(most, len(values))).astype(int), axis=0)


def _by_output(values: Array, definition: ModelDefinition) -> Array:
    """Return a column for each output, in the target's own units. An image or a sequence is pooled in one column."""
    scaling = definition.scalings.targets
    if scaling:
        values = scaling.undo(values)
    if values.ndim == 2:
        return values
    pooled = values.reshape(-1, 1)
    return pooled if definition.problem.kind == "labels" else _spread(pooled, _MOST_POINTS)


def _name_of(position: int, names: list[str] | None) -> str:
    return names[position] if names and position < len(names) else str(position)


def _confusion(actual: Array, predicted: Array, classes: list[str] | None) -> tuple[list[str], list[list[int]]]:
    """Of many classes, the most common ones are counted separately, and the rest together."""
    counted = actual >= 0
    pairs = np.stack([actual[counted], predicted[counted]])
    present, places, sizes = np.unique(pairs, return_inverse=True, return_counts=True)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_NAMES])
    names = [_name_of(int(position), classes) for position in present[shown]]
    if len(present) > len(shown):
        names.append(f"({len(present) - len(shown):,} others)")
    line_of = np.full(len(present), len(shown))
    line_of[shown] = np.arange(len(shown))
    counts = np.zeros((len(names), len(names)), int)
    np.add.at(counts, tuple(line_of[places.reshape(2, -1)]), 1)
    return names, counts.tolist()


def _outcomes(actual: Array, predicted: Array, labels: list[str] | None) -> tuple[list[str], list[list[int]]]:
    shown = np.sort(np.argsort(-actual.sum(0), kind="stable")[:_MOST_NAMES])
    outcomes = (actual & predicted, actual & ~predicted, ~actual & predicted, ~actual & ~predicted)
    counts = np.stack([outcome.sum(0) for outcome in outcomes], axis=1)
    return [_name_of(int(position), labels) for position in shown], counts[shown].tolist()


def _series(actual: Array, predicted: Array, target: str | None) -> list[Series]:
    pairs = np.stack([actual, predicted], axis=-1)
    outputs = pairs.shape[1]
    names = [target or "the target"]
    if outputs > _MOST_SERIES:
        pairs = pairs.reshape(-1, 1, 2)
        names = ["all outputs"]
    elif outputs > 1:
        names = [name.strip() for name in (target or "").split(",")]
        if len(names) != outputs:
            names = [f"output {position}" for position in range(outputs)]
    pairs = _spread(pairs, _MOST_POINTS)
    pairs = pairs[np.isfinite(pairs).all((1, 2))]
    return [Series(name=name, points=pairs[:, place].tolist()) for place, name in enumerate(names)]


def validator_from_file(unit: ModelUnit, folder: RunFolder) -> Validator:
    """Return a validator whose model is the one that `sgc predict` would load."""
    definition = unit.definition
    path = folder.weights_of(unit.index, scaled=can_fold(definition.architecture, definition.scalings))
    return definition.validator(unit.plan, read_state(path) | lacking_in(path))


class _UnwritableError(Exception):
    pass


def save_out_of_fold(run: PreparedRun[ModelUnit], folder: RunFolder, result: Training) -> list[str]:
    """Return a note on the file. With repeats, a row gets the mean of its fold's models."""
    if not run.plan.settings.folds:
        return []
    folder.out_of_fold.unlink(missing_ok=True)
    best = ranking.trials_of(result)[0].models
    scored = [unit for unit in run.units if unit.index in best and unit.saved_evaluation]
    if not scored:
        return []
    stored = read_preparation_file(folder.preprocessors, len(run.units))
    by_fold = defaultdict[int, list[Array]](list)
    rows = {}
    try:
        with activity("Predicting each fold's validation rows"):
            for unit in scored:
                definition = unit.definition
                fields = stored.preparations[stored.position_of(unit.index)]["target"]
                target = TargetCoding(**{name: fields[name] for name in fields.keys() & TargetCoding.model_fields})
                validator = validator_from_file(unit, folder)
                fold = definition.place.fold or 0
                by_fold[fold].append(_decoded(definition, target, _predicted_batches(definition, validator)))
                rows[fold] = _positions_in_data(definition)
    except _UnwritableError as error:
        return [f"No out-of-fold predictions were saved, because {error}."]
    except USER_ERRORS as error:
        return [f"No out-of-fold predictions were saved, because the model failed: {Failure.of(error)}"]

    positions = np.concatenate(list(rows.values()))
    folds = np.concatenate([np.full(len(each), fold) for fold, each in rows.items()])
    predictions = np.concatenate([np.mean(by_fold[fold], axis=0) for fold in rows])
    order = positions.argsort()
    with (
        replacing(folder.out_of_fold) as partial,
        partial.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(["row", "fold", *prediction_cells.header(target, predictions)])
        for start in range(0, len(order), _ROWS_AT_ONCE):
            chosen = order[start : start + _ROWS_AT_ONCE]
            cells = prediction_cells.columns(target, predictions[chosen])
            writer.writerows(zip(positions[chosen].tolist(), folds[chosen].tolist(), *cells, strict=True))
    return [f"The best trial's out-of-fold predictions are in {folder.out_of_fold.name}, in the run's folder."]


def _decoded(definition: ModelDefinition, target: TargetCoding, batches: Iterator[tuple[Array, Array]]) -> Array:
    if target.kind == "other":
        raise _UnwritableError("only the loss knows what the model's output means")
    pieces: list[Array] = []
    for predictions, _ in batches:
        pieces.append(target.decode(predictions))
        if pieces[-1][0].size * len(definition.data.train) > _MOST_OUT_OF_FOLD_VALUES:
            raise _UnwritableError(f"they would be over {_MOST_OUT_OF_FOLD_VALUES:,} numbers")
        if definition.collate and pieces[-1].ndim > 2:
            raise _UnwritableError("the model predicts sequences of several lengths")
    return np.concatenate(pieces)


def _positions_in_data(definition: ModelDefinition) -> Array:
    """Count the rows that have no target too, so that a position is that of the row in the user's data."""
    skipped: Sequence[int] = definition.skipped_rows
    kept = np.delete(np.arange(len(definition.data.train) + len(skipped)), np.array(skipped, np.int64))
    return np.asarray(kept[definition.data.validation_rows])
