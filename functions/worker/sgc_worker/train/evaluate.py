"""These functions compute a model's predictions, and its metrics on the validation data."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.dropout import _DropoutNd

from sgc_worker.train.batch_loader import micro_batches
from sgc_worker.train.losses import scores_of
from sgc_worker.train.metrics import Array, MetricAccumulator, Problem
from sgc_worker.train.progress import Evaluation
from sgc_worker.train.sampler import Rows

CHECKED_ROWS = 16
_CHECKED_VALUES = 32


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
        self._outputs: tuple[float, ...] | None = None

    def add_output(self, output: object, targets: Tensor) -> None:
        if self._outputs is None:
            self._outputs = some_outputs(output, len(targets))
        if self._problem.kind != "other":
            predictions = predictions_of(output, self._problem, len(targets))
            self._accumulator.add(predictions, self._problem.truth(targets.numpy(), predictions))

    def add_loss(self, total: Tensor, weight: Tensor | float) -> None:
        self._total += float(total)
        self._weight += float(weight)

    def evaluation(self, step: int) -> Evaluation:
        metrics = self._accumulator.metrics()
        if self._weight and self._problem.scales and self._problem.squared_error:
            metrics = {"loss": metrics["rmse"] ** 2} | metrics
        elif self._weight:
            metrics = {"loss": self._total / self._weight} | metrics
        return Evaluation(step, metrics, self._outputs or ())


def some_outputs(output: object, rows: int) -> tuple[float, ...]:
    """Return a few of the numbers that the model gives the first rows of a batch."""
    scores = scores_of(output)
    if scores is None or scores.shape[:1] != (rows,):
        return ()
    values = scores[:CHECKED_ROWS].reshape(-1)
    places = np.linspace(0, len(values) - 1, min(len(values), _CHECKED_VALUES)).astype(int)
    return tuple(float(f"{value:.7g}") for value in values[places].float().nan_to_num().tolist())


def in_own_units(problem: Problem, output: Any, targets: Tensor) -> tuple[Any, Tensor]:
    """Return the output and the targets with their scaling undone, for a regression loss.

    Such a loss depends only on their difference, so the mean need not be added back.
    """
    if problem.loss_power is None:
        return output, targets
    scales = torch.tensor(problem.scales)
    scores, targets = (
        (each.reshape(len(targets), -1) * scales).reshape(each.shape) for each in (required_scores(output), targets)
    )
    return scores, targets


def validation_batches(rows: Rows, micro_batch: int) -> list[Rows]:
    """A lone row is doubled, because `squeeze` would drop its batch axis."""
    if len(rows) == 1:
        rows = np.repeat(rows, 2)
    return [rows[start:stop] for start, stop in micro_batches(0, len(rows), micro_batch, pairs=True)]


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
