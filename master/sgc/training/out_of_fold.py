"""`out-of-fold.csv` has the best trial's prediction for each row, from the model that did not train on that row."""

import csv
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from sgc.activity import activity
from sgc.data.dataset import Array
from sgc.data.preprocessing import prediction_cells
from sgc.data.preprocessing.target_coding import TargetCoding
from sgc.engine.prepared_run import PreparedRun
from sgc.models.definition import ModelDefinition, ModelUnit
from sgc.results import Training
from sgc.runs.folder import RunFolder
from sgc.runs.preparation_file import read_preparation_file
from sgc.sweeps import ranking
from sgc.training.error_analysis import validation_batches
from sgc.training.final_weights import validator_from_file
from sgc_worker.storage.atomic import replacing
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure

MOST_VALUES = 2**24
_ROWS_AT_ONCE = 2**14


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
                by_fold[fold].append(_decoded(definition, target, validation_batches(definition, validator)))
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
        if pieces[-1][0].size * len(definition.data.train) > MOST_VALUES:
            raise _UnwritableError(f"they would be over {MOST_VALUES:,} numbers")
        if definition.collate and pieces[-1].ndim > 2:
            raise _UnwritableError("the model predicts sequences of several lengths")
    return np.concatenate(pieces)


def _positions_in_data(definition: ModelDefinition) -> Array:
    """Count the rows that have no target too, so that a position is that of the row in the user's data."""
    skipped: Sequence[int] = definition.skipped_rows
    kept = np.delete(np.arange(len(definition.data.train) + len(skipped)), np.array(skipped, np.int64))
    return np.asarray(kept[definition.data.validation_rows])
