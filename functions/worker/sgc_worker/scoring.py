"""A model's answers, and its metrics on held-out data."""

import numpy as np
import torch
from torch import nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.dropout import _DropoutNd

from sgc_worker.batches import Rows
from sgc_worker.blame import USER_ERRORS
from sgc_worker.feed import call, pieces, take, take_inputs
from sgc_worker.losses import Loss, scores_of
from sgc_worker.metrics import Array, Tally, Task


def calm(model: nn.Module) -> None:
    """Turns off the layers that draw random numbers or use a batch's statistics, and leaves the other modes alone."""
    for module in model.modules():
        if isinstance(module, _DropoutNd | _NormBase | nn.MultiheadAttention | nn.RNNBase):
            module.eval()


@torch.no_grad()
def score(
    model: nn.Module, loss: Loss, task: Task, data: tuple[Array, Array, Rows], micro_batch: int
) -> dict[str, float]:
    """By name, and in the targets' own units."""
    inputs, all_targets, held_out = data
    total = weight = 0.0
    tally = Tally(task.kind, task.scales)
    held_out = np.repeat(held_out, 2) if len(held_out) == 1 else held_out
    for start, stop in pieces(0, len(held_out), micro_batch, pairs=True):
        rows = held_out[start:stop]
        output, targets = call(model.eval(), take_inputs(inputs, rows)), take(all_targets, rows)
        if task.kind != "other":
            answers = answers_of(output, task, len(rows))
            tally.add(answers, task.truth(targets.numpy(), answers))
        try:
            piece_loss, piece_weight = loss(output, targets)
        except USER_ERRORS:  # It may need an output that the model gives only in training, such as a second head's.
            calm(model.train())
            piece_loss, piece_weight = loss(call(model, take_inputs(inputs, rows)), targets)
        total, weight = total + float(piece_loss), weight + float(piece_weight)
    metrics = tally.metrics()
    if not weight:
        return metrics
    return {"loss": metrics["rmse"] ** 2 if task.scales else total / weight} | metrics


def answers_of(output: object, task: Task, rows: int) -> Array:
    """In float64 where that is cheap, so that a confident model's probabilities do not tie at 1."""
    if (scores := scores_of(output)) is None:
        raise TypeError(f"the model returned {type(output).__name__}, with no tensor that is first or named logits")
    scores = scores.detach().double() if scores.ndim <= 2 else scores.detach().float()
    scores = scores.reshape(rows, -1) if scores.ndim < 2 else scores
    if task.kind == "classes" and task.axis is not None:
        scores = scores.movedim(task.axis, -1)
        scores = scores if task.probabilities else scores.softmax(-1)
    elif task.kind in ("classes", "labels"):
        scores = scores if task.probabilities else scores.sigmoid()
        if task.kind == "classes":
            scores = torch.stack([1 - scores.reshape(rows), scores.reshape(rows)], 1)
    return scores.numpy()
