"""At the end of a run, the master loads the best model from its saved file, and predicts some validation rows."""

from contextlib import suppress

import numpy as np
import torch

from sgc.activity import activity
from sgc.models.definition import ModelDefinition
from sgc.runs.best_predictions import write_predictions
from sgc.runs.folder import RunFolder
from sgc.training.error_analysis import predict_validation
from sgc.training.final_weights import validator_from_file
from sgc.training.prepared_run import PreparedRun
from sgc_worker.train.batch_loader import call
from sgc_worker.train.evaluate import CHECKED_ROWS, some_outputs, validation_batches
from sgc_worker.train.progress import Evaluation
from sgc_worker.train.seeds import seed_generators
from sgc_worker.train.validator import Validator
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure

_TOLERANCE = 1e-3
_ROUNDING = 1e-5
_CAUSES = (
    "In evaluation mode, it may draw random numbers, depend on the other rows of its batch, "
    "or read something that is no part of the model"
)


def check_winner(run: PreparedRun, folder: RunFolder, index: int, scored: Evaluation | None) -> list[str]:
    """Return a warning if the saved model's outputs are not those that were scored. Save its predictions too."""
    folder.predictions.unlink(missing_ok=True)
    if scored is None:
        return []
    definition = run.definitions[index]
    subject = f"Warning: the score of model {index} may not hold when you predict."
    with activity("Predicting the validation data"):
        try:
            validator = validator_from_file(run, folder, index)
            difference = _difference(definition, validator, scored)
        except USER_ERRORS as error:
            return [f"{subject} Loaded from its saved file, it fails with {Failure.of(error)}."]
        predictions = None
        with suppress(*USER_ERRORS):  # The report does without them.
            predictions = predict_validation(definition, validator)
    if predictions:
        write_predictions(folder, predictions)
    if difference:
        return [f"{subject} Loaded from its saved file, its outputs differ by up to {difference:.2g}. {_CAUSES}."]
    return []


@torch.no_grad()
def _difference(definition: ModelDefinition, validator: Validator, scored: Evaluation) -> float:
    """Return the largest difference, or 0 if that is only rounding. Earlier releases have stored no outputs."""
    if not scored.outputs:
        return 0.0
    rows = validation_batches(validator.rows, definition.settings.micro_batch)[0]
    # A user predicts other batches. But padding, and outputs that only the loss understands, may depend on the batch.
    if not (definition.collate or definition.problem.kind == "other"):
        rows = rows[:CHECKED_ROWS]
    inputs, _ = validator.loader.plain(rows)
    seed_generators(definition.seed + 1)
    found = np.array(some_outputs(call(validator.model, inputs), len(rows)))
    expected = np.array(scored.outputs)
    difference = float(np.abs(found - expected).max())
    return difference if difference > _TOLERANCE * np.abs(expected).max() + _ROUNDING else 0.0
