"""A trained model's weights file, and its result on the held-out data."""

import math
from pathlib import Path

import torch
from torch import Tensor

from sgc.errors import InputError
from sgc.reporting.progress import Display
from sgc.results import TrainedModel
from sgc.training.checkpoints import write_tensors
from sgc.training.learner import Learner, copy_of
from sgc.training.trial import blaming
from sgc_worker import building
from sgc_worker.stores import replacing


def finish(learner: Learner, folder: Path, display: Display) -> TrainedModel:
    path = folder / f"model-{learner.index}.safetensors"
    state = {name: copy_of(value) for name, value in learner.model.state_dict().items() if torch.is_tensor(value)}
    with replacing(path) as partial:
        write_tensors(partial, state)
    progress, loss, accuracy = learner.progress, None, None
    try:
        with blaming(learner.recipe, f"Model {learner.index} is saved, but on the held-out data it"):
            loss, accuracy = (None, None) if progress.diverged else _evaluate(learner)
        loss = progress.last_loss if loss is None else loss
    except InputError as error:
        display.say(str(error))
    diverged = progress.diverged or not math.isfinite(loss or 0)
    return TrainedModel(
        name=learner.recipe.settings.name or "",
        steps=progress.steps,
        loss=None if diverged else loss,
        train_loss=progress.last_loss,
        accuracy=None if diverged else accuracy,
        diverged=diverged,
        weights=str(path),
        classes=learner.recipe.classes,
    )


@torch.no_grad()
def _evaluate(learner: Learner) -> tuple[float | None, float | None]:
    """Loss and accuracy on the held-out data. Accuracy needs one score for each class of each label."""
    settings, data = learner.recipe.settings, learner.recipe.data
    ignored = settings.loss_args.get("ignore_index", -100)
    loss = weight = right = labels = 0.0
    learner.model.eval()
    for start in range(0, len(data.held_out_rows), settings.micro_batch):
        rows = data.held_out_rows[start : start + settings.micro_batch]
        output = learner.model(building.take(data.held_out.inputs, rows, pixels=True))
        targets = building.take(data.held_out.targets, rows, pixels=False)
        piece_loss, piece_weight = learner.loss(output, targets)
        loss, weight = loss + float(piece_loss), weight + float(piece_weight)
        if settings.loss != "mse" and (guesses := _guesses(output, targets)) is not None:
            counted = (targets != ignored) & (targets >= 0)
            right, labels = right + float((guesses == targets)[counted].sum()), labels + float(counted.sum())
    return loss / weight if weight else None, right / labels if labels else None


def _guesses(output: object, targets: Tensor) -> Tensor | None:
    if not isinstance(output, Tensor) or targets.is_floating_point() or output.ndim != targets.ndim + 1:
        return None
    for axis in (1, output.ndim - 1):
        if output.shape[axis] > 1 and output.shape[:axis] + output.shape[axis + 1 :] == targets.shape:
            return output.argmax(axis)
    return None
