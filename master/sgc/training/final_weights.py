"""This module writes each model's final weights to the run's folder, and describes its result."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from torch import Tensor

from sgc.activity import activity, tracked
from sgc.errors import InputError
from sgc.models.definition import ModelDefinition
from sgc.models.error_context import user_code
from sgc.models.fold_scaling import can_fold, folded
from sgc.results import TrainedModel
from sgc.runs.best_predictions import write_predictions
from sgc.runs.folder import RunFolder
from sgc.runs.model_results import Evaluations, curve_of
from sgc.training.checkpointing.files import write_tensors
from sgc.training.checkpointing.manager import CheckpointManager
from sgc.training.error_analysis import predict_validation
from sgc.training.prepared_run import PreparedRun
from sgc.training.reporter import Say
from sgc_worker.storage.atomic import replacing
from sgc_worker.train.checkpoint import weights_of
from sgc_worker.train.progress import Evaluation, Progress
from sgc_worker.train.trainer import Trainer
from sgc_worker.usercode.building import named_tensors
from sgc_worker.usercode.extra_state import overwrite
from sgc_worker.usercode.user_errors import USER_ERRORS


def save_models(
    run: PreparedRun, checkpoints: CheckpointManager, folder: RunFolder, say: Say, before_each: Callable[[], None]
) -> list[TrainedModel]:
    """`before_each` may raise an error, in order to end the saving between two models."""
    models = []
    definitions = tracked("Saving the models", run.definitions)
    for definition, model_plan, checkpoint in zip(
        definitions, run.plan.model_plans, checkpoints.read_all(), strict=True
    ):
        before_each()
        progress = checkpoints.progress[definition.index]
        facts = run.model_facts[definition.index]
        if definition.failure:
            models.append(facts.so_far(progress))
            continue
        trainer = definition.trainer(model_plan, checkpoint)
        weights = weights_of(trainer.model)

        last = None
        if model_plan.validation_rows:
            last = _last_evaluation(definition, trainer, progress, say)
        evaluations = Evaluations.of(progress, last, model_plan.eval_schedule)
        if checkpoint and evaluations.saved is not last:
            weights |= checkpoint.part("best")

        path = _write_weights(definition, weights, folder)
        models.append(facts.describe(progress, evaluations, str(path), curve_of(progress, last)))
    return models


def save_predictions(
    run: PreparedRun, checkpoints: CheckpointManager, folder: RunFolder, index: int, model: TrainedModel
) -> None:
    """Save what the model's saved weights predict on the validation data, if they could be evaluated."""
    folder.predictions.unlink(missing_ok=True)
    if not model.metrics:
        return
    found = None
    with activity("Predicting the validation data"), suppress(*USER_ERRORS):  # The report does without it.
        found = predict_validation(run.definitions[index], trainer_as_saved(run, checkpoints, index, model))
    if found:
        write_predictions(folder, found)


def trainer_as_saved(run: PreparedRun, checkpoints: CheckpointManager, index: int, model: TrainedModel) -> Trainer:
    """Return a trainer whose model has the saved weights. Under early stopping, those are the best ones."""
    model_plan = run.plan.model_plans[index]
    checkpoint = checkpoints.read(index)
    trainer = run.definitions[index].trainer(model_plan, checkpoint)
    if checkpoint and model_plan.eval_schedule.patience and model.best_step != model.steps:
        best = checkpoint.part("best")
        for name, tensor in named_tensors(trainer.model).items():
            if name in best:
                overwrite(tensor, best[name])
    return trainer


def _last_evaluation(definition: ModelDefinition, trainer: Trainer, progress: Progress, say: Say) -> Evaluation | None:
    """The master evaluates the final weights only if no worker has."""
    if progress.stopped in ("diverged", "error"):
        return None
    if progress.score and progress.score.step == progress.steps:
        return progress.score
    try:
        with user_code(f"Model {definition.index} is saved, but on the validation data it"):
            return Evaluation(progress.steps, trainer.validation_metrics())
    except InputError as error:
        say(str(error))
        return None


def _write_weights(definition: ModelDefinition, weights: dict[str, Tensor], folder: RunFolder) -> Path:
    path = folder.weights_of(definition.index)
    if can_fold(definition.architecture, definition.scalings):
        # Predictions use the weights as trained. Once folded in float32, they would lose a feature such as 10⁹ ± 1.
        with replacing(folder.weights_of(definition.index, scaled=True)) as partial:
            write_tensors(partial, weights)
        weights = folded(weights, definition.scalings)
    with replacing(path) as partial:
        write_tensors(partial, weights)
    return path
