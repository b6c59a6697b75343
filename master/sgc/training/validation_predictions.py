"""These functions predict the validation rows with the saved models.

`best-predictions.json` compares the best model's predictions with the truth, on a sample of its rows.
"""

from collections.abc import Iterator

import numpy as np
import torch

from sgc.models.definition import ModelDefinition, ModelUnit
from sgc.models.fold_scaling import can_fold
from sgc.runs.best_predictions import BestPredictions, Series
from sgc.runs.folder import RunFolder
from sgc.runs.shared_weights import lacking_in
from sgc_worker.train.batch_loader import call, micro_batches
from sgc_worker.train.metrics import Array
from sgc_worker.train.saved_model import read_state
from sgc_worker.train.validator import Validator, predictions_of

_MOST_ROWS = 4096
_MOST_POINTS = 2000
_MOST_NAMES = 20
_MOST_SERIES = 4


def predicted_batches(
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
    for predictions, truth in predicted_batches(definition, validator, _MOST_ROWS):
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
