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


class ValidationTotals:
    """This adds up one model's validation loss and metrics, one micro-batch at a time."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._accumulator = MetricAccumulator(problem.kind, problem.scales)
        self._total = 0.0
        self._weight = 0.0

    def add_output(self, output: object, targets: Tensor) -> None:
        predictions = predictions_of(output, self._problem, len(targets))
        self._accumulator.add(predictions, self._problem.truth(targets.numpy(), predictions))

    def add_loss(self, total: float, weight: float) -> None:
        self._total += total
        self._weight += weight

    def metrics(self) -> dict[str, float]:
        metrics = self._accumulator.metrics()
        if not self._weight:
            return metrics
        if self._problem.rescales_loss:
            return {"loss": metrics["rmse"] ** 2} | metrics
        return {"loss": self._total / self._weight} | metrics


def validation_batches(rows: Rows, micro_batch: int) -> list[Rows]:
    """A lone row is doubled, because `squeeze` would drop its batch axis."""
    if len(rows) == 1:
        rows = np.repeat(rows, 2)
    return [rows[start:stop] for start, stop in micro_batches(0, len(rows), micro_batch, pairs=True)]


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
    totals = ValidationTotals(problem)
    for rows in validation_batches(validation, micro_batch):
        inputs, targets = loader.plain(rows)
        output = call(model.eval(), inputs)
        if custom:
            custom.add(output, targets)
        if problem.kind != "other":
            totals.add_output(output, targets)
        try:
            piece_loss, piece_weight = loss(output, targets)
        except USER_ERRORS:  # It may need an output that the model gives only in training, such as a second head's.
            disable_stochastic_layers(model.train())
            inputs, targets = loader.plain(rows)
            piece_loss, piece_weight = loss(call(model, inputs), targets)
        totals.add_loss(float(piece_loss), float(piece_weight))
    metrics = totals.metrics()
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
