"""This module writes each model's final weights to the run's folder, and describes its result."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from sgc.activity import activity
from sgc.engine.checkpoints.files import write_tensors
from sgc.errors import InputError
from sgc.messages import Say
from sgc.models.definition import ModelDefinition, ModelUnit
from sgc.models.fold_scaling import can_fold, folded
from sgc.results import TrainedModel
from sgc.runs.best_predictions import write_predictions
from sgc.runs.folder import RunFolder
from sgc.runs.run_unit import Evaluations, curve_of
from sgc.scheduling.unit import UnitPlan
from sgc.training.validation_predictions import predict_validation, validator_from_file
from sgc.usercode.running import user_code
from sgc_worker.storage.atomic import replacing
from sgc_worker.train.batch_loader import call
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.progress import Evaluation, Progress
from sgc_worker.train.saved_model import EXTRA, State, file_contents
from sgc_worker.train.seeds import seed_generators
from sgc_worker.train.trainer import Trainer
from sgc_worker.train.validator import CHECKED_ROWS, Validator, some_outputs, validation_batches
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure

_TOLERANCE = 1e-3
_ROUNDING = 1e-5
_CAUSES = (
    "In evaluation mode, it may draw random numbers, depend on the other rows of its batch, "
    "or read something that is no part of the model"
)


def save_model(unit: ModelUnit, checkpoint: Checkpoint | None, folder: RunFolder, say: Say) -> TrainedModel:
    if unit.definition.failure:
        return unit.so_far()

    trainer = unit.trainer(checkpoint)
    state = trainer.state(whole=True)
    last, problem = _last_evaluation(trainer, unit.plan, state, unit.progress)
    evaluations = Evaluations.of(unit.progress, last, unit.plan.eval_schedule)
    if checkpoint and evaluations.saved is not last:
        state.pop(EXTRA, None)
        state |= checkpoint.part("best")

    path = _write_weights(unit.definition, state, folder)
    model = unit.describe(evaluations, str(path), curve_of(unit.progress, last))
    unit.saved_evaluation = evaluations.saved if model.metrics else None
    if problem:
        say(f"Model {unit.index} is saved, but {problem}")
        return replace(model, error=problem)
    return model


def _last_evaluation(
    trainer: Trainer, unit_plan: UnitPlan, state: State, progress: Progress
) -> tuple[Evaluation | None, str | None]:
    """Return the score of the final weights, or why they have none. The master computes it only if no worker has."""
    if progress.stopped in ("diverged", "error") or not unit_plan.validation_rows:
        return None, None
    if progress.score and progress.score.step == progress.steps:
        return progress.score, None
    try:
        with user_code("on the validation data it"):
            return trainer.score(state), None
    except InputError as error:
        return None, str(error)


def _write_weights(definition: ModelDefinition, state: State, folder: RunFolder) -> Path:
    weights, metadata = file_contents(state)
    path = folder.weights_of(definition.index)
    if can_fold(definition.architecture, definition.scalings):
        # Predictions use the weights as trained. Once folded in float32, they would lose a feature such as 10⁹ ± 1.
        with replacing(folder.weights_of(definition.index, scaled=True)) as partial:
            write_tensors(partial, weights, metadata)
        weights = folded(weights, definition.scalings)
    with replacing(path) as partial:
        write_tensors(partial, weights, metadata)
    return path


def check_winner(unit: ModelUnit, folder: RunFolder) -> list[str]:
    """Return a warning if the saved model's outputs are not those that were scored. Save its predictions too."""
    folder.predictions.unlink(missing_ok=True)
    scored = unit.saved_evaluation
    if scored is None:
        return []
    definition = unit.definition
    subject = f"Warning: the score of model {unit.index} may not hold when you predict."
    with activity("Predicting the validation data"):
        try:
            validator = validator_from_file(unit, folder)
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
    """Return the largest difference, or 0 if that is only rounding. A stored score may have no outputs."""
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
