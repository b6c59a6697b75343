"""These functions compute a model's predictions, and its metrics on the validation data."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.dropout import _DropoutNd

from sgc_worker.train.batch_loader import BatchLoader, call, micro_batches
from sgc_worker.train.custom_metric import CustomMetric
from sgc_worker.train.losses import Loss, scores_of
from sgc_worker.train.metrics import Array, MetricAccumulator, Problem
from sgc_worker.train.sampler import Rows
from sgc_worker.usercode.user_errors import USER_ERRORS


def disable_stochastic_layers(model: nn.Module) -> None:
    """Turn off the layers that draw random numbers or use a batch's statistics. Other layers keep their modes."""
    for module in model.modules():
        if isinstance(module, _DropoutNd | _NormBase | nn.MultiheadAttention | nn.RNNBase):
            module.eval()


@torch.no_grad()
def evaluate(
    model: nn.Module,
    loss: Loss,
    problem: Problem,
    loader: BatchLoader,
    validation: Rows,
    micro_batch: int,
    custom: CustomMetric | None = None,
) -> dict[str, float]:
    """Return the metrics by name, in the targets' own units."""
    total = 0.0
    weight = 0.0
    tally = MetricAccumulator(problem.kind, problem.scales)
    if len(validation) == 1:
        validation = np.repeat(validation, 2)
    for start, stop in micro_batches(0, len(validation), micro_batch, pairs=True):
        rows = validation[start:stop]
        inputs, targets = loader.plain(rows)
        output = call(model.eval(), inputs)
        if custom:
            custom.add(output, targets)
        if problem.kind != "other":
            predictions = predictions_of(output, problem, len(rows))
            tally.add(predictions, problem.truth(targets.numpy(), predictions))
        try:
            piece_loss, piece_weight = loss(output, targets)
        except USER_ERRORS:  # It may need an output that the model gives only in training, such as a second head's.
            disable_stochastic_layers(model.train())
            inputs, targets = loader.plain(rows)
            piece_loss, piece_weight = loss(call(model, inputs), targets)
        total = total + float(piece_loss)
        weight = weight + float(piece_weight)
    metrics = tally.metrics()
    if weight:
        metrics = {"loss": metrics["rmse"] ** 2 if problem.rescales_loss else total / weight} | metrics
    if custom:
        metrics[custom.name] = custom.value()
    return metrics


def predictions_of(output: object, problem: Problem, rows: int) -> Array:
    """Return probabilities or values. They are float64 where that is cheap, so that confident ones do not tie at 1."""
    scores = required_scores(output).detach()
    return as_predictions(scores.double() if scores.ndim <= 2 else scores.float(), problem, rows).numpy()


def required_scores(output: object) -> Tensor:
    scores = scores_of(output)
    if scores is None:
        raise TypeError(f"the model returned {type(output).__name__}, with no tensor that is first or named logits")
    return scores


def as_predictions(scores: Tensor, problem: Problem, rows: int) -> Tensor:
    """Turn a model's scores into probabilities with the classes last, or into values with a row for each sample."""
    if scores.ndim < 2:
        scores = scores.reshape(rows, -1)
    if problem.kind == "classes" and problem.axis is not None:
        scores = scores.movedim(problem.axis, -1)
        if not problem.probabilities:
            scores = scores.softmax(-1)
    elif problem.kind in ("classes", "labels"):
        if not problem.probabilities:
            scores = scores.sigmoid()
        if problem.kind == "classes":
            scores = torch.stack([1 - scores.reshape(rows), scores.reshape(rows)], 1)
    return scores
